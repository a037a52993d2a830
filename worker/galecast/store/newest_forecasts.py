"""The newest fleet and day-ahead forecasts of the live run, for the view current_forecasts."""

from collections.abc import Iterable

import numpy as np
from sqlalchemy import Connection, delete

from galecast.store.database import cursor
from galecast.store.tables import LIVE, newest_forecasts
from galecast.wire.forecast_messages import ForecastMessages


def save(connection: Connection, published: Iterable[ForecastMessages]) -> None:
    """Keep each farm's newest forecast by each model. One whose origin is in the future gives way to any other."""
    rows = {}  # A farm that has just moved to another fleet may come twice.
    for messages in published:
        origins, seconds = messages.forecasts.origin, messages.period_seconds
        has_begun = origins * seconds * 1000 <= messages.forecasts.issued_at
        row = int(np.lexsort((origins, has_begun))[-1])
        key = messages.farm_id, messages.forecasts.model
        rows[key] = (*key, int(origins[row]) * seconds, messages.at(row).decode())
    if not rows:
        return
    statement = """
        INSERT INTO galecast.newest_forecasts AS old
        SELECT %s, farm_id, model, to_timestamp(origin), forecast
        FROM unnest(%b::text[], %b::text[], %b::bigint[], %b::text[]) AS given (farm_id, model, origin, forecast)
        ON CONFLICT (run, farm_id, model) DO UPDATE SET origin = excluded.origin, forecast = excluded.forecast
        WHERE (excluded.origin <= now(), excluded.origin) >= (old.origin <= now(), old.origin)
    """
    cursor(connection).execute(statement, (LIVE, *map(list, zip(*rows.values(), strict=True))))


def remove(connection: Connection, farm_id: str) -> None:
    connection.execute(delete(newest_forecasts).where(newest_forecasts.c.farm_id == farm_id))
