"""Forecasts and observations as JSON. A test holds the result to `galecast.wire.messages`."""

from functools import lru_cache

import msgspec
import numpy as np

from galecast.farm import flags as flag_bits
from galecast.farm.events import CurrentDetails, Forecasts, Observations
from galecast.wire.json_writer import write_steps
from galecast_models.scenarios import CORRELATION

_FORECAST = (
    b'%s,"origin":"%sZ","revision":%d,"issued_at":"%sZ","capacity_mw":%.3f,"warming_up":%s,'
    b'"flags":%s,"levels":%s,"steps":['
)
_DETAILS = b'%s,"mean_mw":%.3f,"model":"%s","flags":%s}'
_END_OF_CURRENT = b'],"correlation":%s}' % msgspec.json.encode(CORRELATION)
_OBSERVATION = b'{"farm_id":%s,"period_start":"%sZ","revision":%d,"metered_mw":%r,"corrected_mw":%r,"capacity_mw":%r%s}'


@lru_cache(maxsize=8192)
def _second(seconds: int) -> bytes:
    return str(np.datetime64(seconds, "s")).encode()


@lru_cache(maxsize=8192)
def _millisecond(milliseconds: int) -> bytes:
    return str(np.datetime64(milliseconds, "ms")).encode()


@lru_cache(maxsize=64)
def _levels(levels: tuple[float, ...]) -> bytes:
    return msgspec.json.encode(levels)


@lru_cache
def _flags(flags: int) -> bytes:
    return msgspec.json.encode(flag_bits.names(flags))


def _with_details(steps: memoryview, details: CurrentDetails) -> bytes:
    """The text of one forecast's steps, with the fields that those of a current forecast add."""
    rows = zip(bytes(steps).removesuffix(b"}").split(b"},"), details.mean, details.models, details.flags, strict=True)
    return b",".join(_DETAILS % (step, mean, model.encode(), _flags(flags)) for step, mean, model, flags in rows)


def render_forecasts(
    farm_id: str,
    forecasts: Forecasts,
    levels: tuple[float, ...],
    period_seconds: int,
    details: CurrentDetails | None = None,
) -> list[bytes]:
    names = msgspec.json.encode({"farm_id": farm_id, "model": forecasts.model}).removesuffix(b"}")
    origins, listed_levels = tuple(forecasts.origin.tolist()), _levels(levels)
    rows = zip(
        origins,
        forecasts.revision.tolist(),
        forecasts.issued_at.tolist(),
        forecasts.capacity.tolist(),
        forecasts.warming_up.tolist(),
        forecasts.flags.tolist(),
        write_steps(origins, forecasts.values, period_seconds),
        strict=True,
    )
    messages = []
    for origin, revision, issued_at, capacity, warming_up, flags, steps in rows:
        start, warming = _second(origin * period_seconds), b"true" if warming_up else b"false"
        head = _FORECAST % (
            names,
            start,
            revision,
            _millisecond(issued_at),
            capacity,
            warming,
            _flags(flags),
            listed_levels,
        )
        messages.append(
            b"".join((head, _with_details(steps, details), _END_OF_CURRENT) if details else (head, steps, b"]}"))
        )
    return messages


def render_observations(farm_id: str, observations: Observations, period_seconds: int) -> list[bytes]:
    name = msgspec.json.encode(farm_id)
    optional = [b',"curtailed":true' * each for each in observations.is_lower_bound.tolist()]
    for row, by_source in observations.outlooks_by_row().items():
        said = {
            source: {f"{_second(at).decode()}Z": mw for at, mw in runs.items()} for source, runs in by_source.items()
        }
        optional[row] += b',"outlooks_mw":' + msgspec.json.encode(said)
    rows = zip(*(column.tolist() for column in observations[:-2]), optional, strict=True)
    return [_OBSERVATION % (name, _second(period * period_seconds), *rest) for period, *rest in rows]
