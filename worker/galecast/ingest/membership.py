"""The files that declare fleets and portfolios."""

import logging
import math
from collections import defaultdict
from pathlib import Path

import polars as pl

from galecast.errors import GalecastError
from galecast.fleet.membership import Membership, Shares
from galecast.ingest.layouts import checks, headers
from galecast.ingest.tables import cells
from galecast.ingest.tables.lists import read_list
from galecast.ingest.tables.table import Table, bare_name

SHARE_HEADERS = "share", "share_pct", "share_percent", "share_in_percent"

log = logging.getLogger(__name__)


def read_membership(fleets: Path | None, portfolios: Path | None) -> Membership:
    """The fleets and the portfolios in these two tables."""
    farms_by_fleet = {fleet_id: tuple(farms) for fleet_id, farms in read_shares(fleets, "fleet_id").items()}
    return Membership.of(farms_by_fleet, read_shares(portfolios, "portfolio_id"))


def read_shares(path: Path | None, column: str) -> dict[str, Shares]:
    """Each group's farms, sorted, from a table of `column` and farm_id. Only a portfolio's may have a share."""
    if not path:
        return {}
    advice = f"it needs the columns {column} and farm_id, with one row for each member"
    table, (group, farm) = read_list(path, None, advice, (column,), headers.LISTED_FARMS)
    if table.frame.is_empty():
        raise GalecastError(f"{path}: {advice}.")
    takes_shares = column == "portfolio_id"
    share = table.find(*SHARE_HEADERS) if takes_shares else None
    if unknown := [each for each in table.headers if each not in (group, farm, share) and table.frame[each].count()]:
        hint = " The part of a farm that is in a portfolio goes in a column named share." * takes_shares
        log.warning("%s: these columns are not used: %s.%s", path, ", ".join(map(repr, unknown)), hint)
    groups: dict[str, Shares] = defaultdict(dict)
    rows = zip(cells.ids(table, group), cells.ids(table, farm), _shares(path, table, share), strict=True)
    for group_id, farm_id, its_share in rows:
        if not (group_id and farm_id):
            lacking, other = ("farm_id", group_id) if group_id else (column, farm_id)
            row = f"the row of {other!r}" if other else "a row"
            raise GalecastError(f"{path}: {advice}. In {row}, {lacking} is empty or has a control character.")
        if groups[group_id].setdefault(farm_id, its_share) != its_share:
            raise GalecastError(f"{path}: {farm_id!r} has two shares in {group_id!r}. Give it one row, with their sum.")
    checks.check_ids(groups, column.removesuffix("_id"))
    return {group_id: dict(sorted(farms.items())) for group_id, farms in sorted(groups.items())}


def _shares(path: Path, table: Table, header: str | None) -> list[float]:
    if not header:
        return [1.0] * len(table.frame)
    is_in_percent = "%" in header or bare_name(header) != "share"
    return [share_in(cell, str(path), is_in_percent) for cell in table.frame[header].cast(pl.String)]


def share_in(cell: str | None, where: str, is_in_percent: bool = False) -> float:
    """A share that is written as 0.25, 0,25 or 25%. An empty cell is the whole farm."""
    if not (text := "".join((cell or "").split())):
        return 1.0
    try:
        share = float(text.removesuffix("%").replace(",", ".")) / (100 if is_in_percent or "%" in text else 1)
    except ValueError:
        share = math.nan
    if not 0 < share <= 1:
        raise GalecastError(
            f"{where}: the share {cell!r} is not above 0 and at most the whole farm. Write a quarter as 0.25 or 25%."
        )
    return round(share, 12)
