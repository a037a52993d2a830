"""The runs of outlooks that farms hold. Each has a row, so that saving one costs the same however many are held."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from sqlalchemy import Connection

from galecast.store.database import cursor

Sections = Mapping[tuple[str, int], bytes | None]  # One farm's, by source and time. None is a run to delete.


def load(
    connection: Connection, run: str, farm_ids: Collection[str], since: int = 0
) -> dict[str, dict[tuple[str, int], bytes]]:
    query = """
        SELECT farm_id, source, available_at, section FROM galecast.held_runs
        WHERE run = %s AND farm_id = ANY(%s) AND available_at >= %s
    """
    found: dict[str, dict[tuple[str, int], bytes]] = defaultdict(dict)
    for farm_id, source, available_at, section in cursor(connection).execute(query, (run, list(farm_ids), since)):
        found[farm_id][source, available_at] = section
    return found


def remove(connection: Connection, run: str, farm_ids: list[str]) -> None:
    if farm_ids:
        statement = "DELETE FROM galecast.held_runs WHERE run = %s AND farm_id = ANY(%s)"
        cursor(connection).execute(statement, (run, farm_ids))


def save(connection: Connection, run: str, changes: dict[str, Sections]) -> None:
    """Add, replace and delete some farms' runs."""
    rows = [(farm_id, *key, section) for farm_id, sections in changes.items() for key, section in sections.items()]
    if not rows:
        return
    # OFFSET 0 keeps each deletion an index scan, whatever the statistics say.
    statement = """
        WITH given AS (
            SELECT * FROM unnest(%(farms)b::text[], %(sources)b::text[], %(times)b::bigint[], %(sections)b::bytea[])
                AS given (farm, name, at, bytes)
        ), deleted AS (
            DELETE FROM galecast.held_runs WHERE ctid = ANY(ARRAY(
                SELECT found.ctid FROM given, LATERAL (
                    SELECT ctid FROM galecast.held_runs
                    WHERE run = %(run)s AND farm_id = farm AND source = name AND available_at = at OFFSET 0) found
                WHERE bytes IS NULL))
        )
        INSERT INTO galecast.held_runs SELECT %(run)s, * FROM given WHERE bytes IS NOT NULL
        ON CONFLICT (run, farm_id, source, available_at) DO UPDATE SET section = excluded.section
    """
    farms, sources, times, sections = map(list, zip(*rows, strict=True))
    columns = {"farms": farms, "sources": sources, "times": times, "sections": sections}
    cursor(connection).execute(statement, {"run": run, **columns})
