"""The files that declare fleets and portfolios."""

from collections import defaultdict
from pathlib import Path

from galecast.errors import GalecastError
from galecast.ingest.layouts import checks
from galecast.ingest.tables import cells
from galecast.ingest.tables.lists import read_list


def read_groups(path: Path | None, column: str) -> dict[str, tuple[str, ...]]:
    """Each group's farms, sorted, from a table of `column` and farm_id."""
    if not path:
        return {}
    advice = f"it needs the columns {column} and farm_id, with one row for each member"
    table, (group, farm) = read_list(path, None, advice, (column,), ("farm_id",))
    if table.frame.is_empty():
        raise GalecastError(f"{path}: {advice}.")
    groups = defaultdict(set)
    for group_id, farm_id in zip(cells.ids(table, group), cells.ids(table, farm), strict=True):
        if not (group_id and farm_id):
            raise GalecastError(f"{path}: {advice}. Mend the row {group_id!r}, {farm_id!r}.")
        groups[group_id].add(farm_id)
    checks.check_ids(groups, column.removesuffix("_id"))
    return {group_id: tuple(sorted(farms)) for group_id, farms in sorted(groups.items())}
