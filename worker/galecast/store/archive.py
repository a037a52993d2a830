"""The archive of current forecasts. Migrations 0014 and 0016 read it too, for the public view and functions."""

from collections.abc import Collection, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from psycopg.rows import namedtuple_row
from sqlalchemy import Connection

from galecast.farm import flags as flag_bits
from galecast.farm.events import CurrentDetails, Forecasts
from galecast.store.database import as_json, cursor
from galecast.wire.forecast_messages import ForecastMessages
from galecast_models.base import MASSES
from galecast_models.names import CURRENT

# A farm that was reset counts its revisions again, so a row may exist already.
_INSERT = """
    INSERT INTO galecast.archive
    SELECT %s, farm_id, to_timestamp(0) + issued_ms * interval '1 millisecond', revision, to_timestamp(origin), %s,
           capacity_mw, warming_up, %s, first_steps::integer[], labels::jsonb,
           translate(mean_mw, '[]', '{}')::float8[], rises, large_rises::jsonb, due_at
    FROM unnest(%b::text[], %b::bigint[], %b::integer[], %b::bigint[], %b::float8[], %b::boolean[],
                %b::text[], %b::text[], %b::text[], %b::bytea[], %b::text[], %b::bigint[])
         AS given (farm_id, issued_ms, revision, origin, capacity_mw, warming_up,
                   first_steps, labels, mean_mw, rises, large_rises, due_at)
    ON CONFLICT (run, farm_id, issued_at, revision) DO UPDATE SET
        capacity_mw = excluded.capacity_mw, warming_up = excluded.warming_up, levels = excluded.levels,
        first_steps = excluded.first_steps, labels = excluded.labels, mean_mw = excluded.mean_mw,
        rises = excluded.rises, large_rises = excluded.large_rises, outlook_due_at = excluded.outlook_due_at
"""
# OFFSET 0 keeps this an index scan for each farm, whatever the statistics say.
_EXPIRE = """
    DELETE FROM galecast.archive WHERE ctid = ANY(ARRAY(
        SELECT expired.ctid FROM unnest(%b::text[], %b::bigint[]) AS given (farm, before),
        LATERAL (SELECT ctid FROM galecast.archive
                 WHERE run = %s AND farm_id = farm AND issued_at < to_timestamp(before) OFFSET 0) AS expired))
"""
_STANDING = """
    SELECT farm_id, round(1000 * date_part('epoch', issued_at))::bigint AS issued_ms, revision,
           date_part('epoch', origin)::bigint / period_seconds AS origin, period_seconds, capacity_mw, warming_up,
           levels, first_steps, labels, mean_mw, rises, large_rises, outlook_due_at
    FROM unnest(%b::text[]) AS given (farm),
         LATERAL (SELECT * FROM galecast.archive WHERE run = 'live' AND farm_id = farm AND issued_at <= to_timestamp(%s)
                  ORDER BY issued_at DESC, revision DESC LIMIT 1) AS newest
"""


def save(connection: Connection, run: str, current: Sequence[ForecastMessages], retention_days: int) -> None:
    """Keep these current forecasts, and delete each farm's that are older than them by the retention."""
    if not current:
        return
    rows = {row[:3]: row for row in map(_row, current)}  # A portfolio that has just moved fleets may come twice.
    columns = map(list, zip(*rows.values(), strict=True))
    cursor(connection).execute(_INSERT, (run, current[0].period_seconds, list(current[0].levels), *columns))
    if retention_days:
        before = {each.farm_id: int(each.forecasts.issued_at[0]) // 1000 - retention_days * 86_400 for each in current}
        cursor(connection).execute(_EXPIRE, (list(before), list(before.values()), run))


def ids_in_service(connection: Connection) -> list[str]:
    """The live farms that have a reading and are not retired, and the portfolios."""
    return [name for (name,) in cursor(connection).execute("SELECT farm_id FROM galecast.ids_in_service ORDER BY 1")]


def standing(connection: Connection, farm_ids: Collection[str], time: float) -> Iterator[ForecastMessages]:
    """Each of these farms' live forecast that stood at a time, in seconds. The masses at its bounds are not kept."""
    reader = cursor(connection)
    reader.row_factory = namedtuple_row
    return map(_forecast_in, reader.execute(_STANDING, (list(farm_ids), time)))


def _forecast_in(row: Any) -> ForecastMessages:
    rises, steps = np.frombuffer(row.rises, "<u2").astype(np.int64), len(row.mean_mw)
    rises[list(map(int, row.large_rises))] = list(row.large_rises.values())
    values = np.pad(rises.reshape(steps, -1).cumsum(axis=1) / 1000, ((0, 0), (0, MASSES)))
    lengths = np.diff(row.first_steps, append=steps + 1)
    models = np.repeat([label["model"] for label in row.labels], lengths)
    flags = np.repeat([flag_bits.of_names(label["flags"]) for label in row.labels], lengths)
    shared = np.bitwise_and.reduce(flags) & ~flag_bits.OF_STEPS
    columns = row.origin, row.revision, row.issued_ms, row.capacity_mw, row.warming_up, shared, values
    forecast = Forecasts._make([CURRENT, *(np.array([each]) for each in columns)])
    details = CurrentDetails(row.mean_mw, models.tolist(), (flags & ~shared).tolist(), row.outlook_due_at)
    return ForecastMessages(row.farm_id, forecast, tuple(row.levels), row.period_seconds, details)


def _row(messages: ForecastMessages) -> tuple[object, ...]:
    forecast, details = messages.forecasts, messages.details
    assert details
    first_steps, labels, step = [], [], 1
    for (model, flags), alike in groupby(zip(details.models, details.flags, strict=True)):
        first_steps.append(str(step))
        labels.append({"model": model, "flags": flag_bits.names(flag_bits.of_step(int(forecast.flags[0]), flags))})
        step += len(list(alike))
    rises = np.diff(np.rint(forecast.values[0, :, :-MASSES] * 1000).astype(np.int64), prepend=0).ravel()
    [places] = (rises >= 2**16).nonzero()
    return (
        messages.farm_id,
        int(forecast.issued_at[0]),
        int(forecast.revision[0]),
        int(forecast.origin[0]) * messages.period_seconds,
        float(forecast.capacity[0]),
        bool(forecast.warming_up[0]),
        "{" + ",".join(first_steps) + "}",
        as_json(labels),
        as_json(details.mean),
        rises.astype("<u2").tobytes(),
        as_json(dict(zip(places.tolist(), rises[places].tolist(), strict=True))),
        details.outlook_due_at,
    )
