"""The archive of the live run's current forecasts. Migration 0014 reads it, for forecasts_as_of and its view."""

from collections.abc import Collection, Iterator, Sequence
from itertools import groupby

import msgspec
import numpy as np
from sqlalchemy import Connection

from galecast.farm import flags as flag_bits
from galecast.farm.events import CurrentDetails, CurrentForecast, Forecasts
from galecast.fleet.events import MemberForecast
from galecast.store.database import cursor
from galecast.wire.forecast_messages import ForecastMessages
from galecast_models.base import MASSES
from galecast_models.names import CURRENT

# A farm that was reset counts its revisions again, so a row may exist already.
_INSERT = """
    INSERT INTO galecast.archive
    SELECT farm_id, to_timestamp(0) + issued_ms * interval '1 millisecond', revision, to_timestamp(origin), %s,
           capacity_mw, warming_up, %s, first_steps::integer[], labels::jsonb,
           translate(mean_mw, '[]', '{}')::float8[], rises, large_rises::jsonb
    FROM unnest(%b::text[], %b::bigint[], %b::integer[], %b::bigint[], %b::float8[], %b::boolean[],
                %b::text[], %b::text[], %b::text[], %b::bytea[], %b::text[])
         AS given (farm_id, issued_ms, revision, origin, capacity_mw, warming_up,
                   first_steps, labels, mean_mw, rises, large_rises)
    ON CONFLICT (farm_id, issued_at, revision) DO UPDATE SET
        capacity_mw = excluded.capacity_mw, warming_up = excluded.warming_up, levels = excluded.levels,
        first_steps = excluded.first_steps, labels = excluded.labels, mean_mw = excluded.mean_mw,
        rises = excluded.rises, large_rises = excluded.large_rises
"""
# OFFSET 0 keeps this an index scan for each farm, whatever the statistics say.
_EXPIRE = """
    DELETE FROM galecast.archive WHERE ctid = ANY(ARRAY(
        SELECT expired.ctid FROM unnest(%b::text[], %b::bigint[]) AS given (farm, before),
        LATERAL (SELECT ctid FROM galecast.archive WHERE farm_id = farm AND issued_at < to_timestamp(before) OFFSET 0)
            AS expired))
"""
_NEWEST = """
    SELECT farm_id, round(1000 * date_part('epoch', issued_at))::bigint, revision,
           date_part('epoch', origin)::bigint / period_seconds, capacity_mw, warming_up,
           levels, first_steps, labels, mean_mw, rises, large_rises
    FROM unnest(%b::text[]) AS given (farm),
         LATERAL (SELECT * FROM galecast.archive WHERE farm_id = farm AND issued_at < to_timestamp(%s)
                  ORDER BY issued_at DESC, revision DESC LIMIT 1) AS newest
"""


def save(connection: Connection, current: Sequence[ForecastMessages], retention_days: int) -> None:
    """Keep these current forecasts, and delete each farm's that are older than them by the retention."""
    if not current:
        return
    rows = {row[:3]: row for row in map(_row, current)}  # A portfolio that has just moved fleets may come twice.
    columns = map(list, zip(*rows.values(), strict=True))
    cursor(connection).execute(_INSERT, (current[0].period_seconds, list(current[0].levels), *columns))
    if retention_days:
        before = {each.farm_id: int(each.forecasts.issued_at[0]) // 1000 - retention_days * 86_400 for each in current}
        cursor(connection).execute(_EXPIRE, (list(before), list(before.values())))


def newest(connection: Connection, farm_ids: Collection[str], before: int) -> Iterator[MemberForecast]:
    """Each farm's newest current forecast from before a time, in seconds, as its portfolios take it."""
    for row in cursor(connection).execute(_NEWEST, (list(farm_ids), before)):
        farm_id, issued_at, revision, origin, capacity, warming_up, levels, first_steps, labels, means, small, large = (
            row
        )
        rises = np.frombuffer(small, "<u2").astype(np.int64)
        rises[list(map(int, large))] = list(large.values())
        values = np.pad(rises.reshape(len(means), -1).cumsum(axis=1) / 1000, ((0, 0), (0, MASSES)))
        steps = np.arange(1, len(means) + 1)
        by_step = [labels[at] for at in (np.searchsorted(first_steps, steps, side="right") - 1).tolist()]
        flags = np.array([flag_bits.of_names(label["flags"]) for label in by_step])
        shared = np.bitwise_and.reduce(flags) & ~flag_bits.OF_STEPS
        columns = origin, revision, issued_at, capacity, warming_up, shared, values
        forecast = Forecasts._make([CURRENT, *(np.array([each]) for each in columns)])
        details = CurrentDetails(means, [label["model"] for label in by_step], (flags & ~shared).tolist())
        yield MemberForecast.current(farm_id, CurrentForecast(forecast, details), tuple(levels))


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
        _json(labels),
        _json(details.mean),
        rises.astype("<u2").tobytes(),
        _json(dict(zip(places.tolist(), rises[places].tolist(), strict=True))),
    )


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()
