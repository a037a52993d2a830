"""The files that declare fleets and portfolios."""

from collections import defaultdict
from pathlib import Path

from galecast.errors import GalecastError
from galecast.ingest import cells
from galecast.ingest.files import read_tables
from galecast.ingest.table import bare_name


def read_groups(path: Path | None, column: str) -> dict[str, tuple[str, ...]]:
    """Each group's farms, sorted, from a table of `column` and farm_id."""
    if not path:
        return {}
    advice = f"{path}: it needs the columns {column} and farm_id, with one row for each member"
    try:
        [table, *_] = read_tables(path, None, lambda row: sum(bare_name(cell) == bare_name(column) for cell in row))
    except GalecastError as error:
        raise GalecastError(f"{advice}." if "header" in str(error) else f"{path}: {error}") from None
    group, farm, groups = table.find(column), table.find("farm_id"), defaultdict(set)
    if not (group and farm and len(table.frame)) or table.set_aside:
        raise GalecastError(f"{advice}.")
    for group_id, farm_id in zip(cells.ids(table, group), cells.ids(table, farm), strict=True):
        if not (group_id and farm_id):
            raise GalecastError(f"{advice}. Mend the row {group_id!r}, {farm_id!r}.")
        groups[group_id].add(farm_id)
    return {group_id: tuple(sorted(farms)) for group_id, farms in sorted(groups.items())}
