"""The worker's output as reports for a fleet, and the records that carry those to the replica that has the fleet."""

from collections.abc import Iterator, Sequence
from typing import Literal

import msgspec
import numpy as np

from galecast.farm import flags
from galecast.farm.events import Forecasts, Refusal
from galecast.fleet.events import (
    BASE_MODEL,
    BaseForecast,
    FarmReport,
    MemberForecast,
    Observed,
    StoredReport,
    at_knots,
)
from galecast.wire.decode import parse_output
from galecast.wire.decode_outputs import read_forecast
from galecast.wire.forecast_messages import read_packed
from galecast.wire.input_events import period_of
from galecast.wire.messages import Observation
from galecast.wire.records import Record
from galecast_models.names import CURRENT, DAY_AHEAD

RECORD_BYTES, REPORT_FRAME_BYTES = 100_000, 100
_OBSERVATION = msgspec.json.Decoder(Observation)
_QUOTED_MODELS = [msgspec.json.encode(model) for model in (BASE_MODEL, DAY_AHEAD)]


class Envelope(msgspec.Struct, array_like=True):
    """A record of the fleet's input topic.

    It holds reports; or is a tick, which says that time has passed; or an end, which says that no more will come.
    """

    kind: Literal["reports", "tick", "end"]
    reports: Sequence[StoredReport] = []


_ENVELOPE = msgspec.msgpack.Decoder(Envelope)


def report_of(record: Record, is_observation: bool, period_seconds: int, steps: int) -> FarmReport | None:
    """A published record as a report, or None if a fleet has no use for it. The scorer refuses unreadable ones."""
    record = record._replace(partition=0)  # It may be from before the topics were given more partitions.
    try:
        if is_observation:
            seen = parse_output(_OBSERVATION, record, 1)
            period = period_of(seen.period_start, period_seconds)
            return Observed(seen.farm_id, period, seen.metered_mw, seen.corrected_mw, seen.capacity_mw, seen.curtailed)
        if not any(model in (record.value or b"") for model in _QUOTED_MODELS):
            return None
        forecast, numbers, values = read_forecast(record, 1, steps, period_seconds)
        origin = period_of(forecast.origin, period_seconds)
    except Refusal:
        return None
    if forecast.model not in (BASE_MODEL, DAY_AHEAD) or numbers != tuple(range(1, len(numbers) + 1)):
        return None
    if (
        _is_early(origin, period_seconds, record)
        or not np.isfinite(quantiles := at_knots(values, forecast.levels)).all()
    ):
        return None
    issued_at, flag_bits = round(forecast.issued_at.timestamp() * 1000), flags.of_names(forecast.flags)
    columns = origin, forecast.revision, issued_at, forecast.capacity_mw, forecast.warming_up, flag_bits
    if forecast.model == BASE_MODEL:
        return BaseForecast(forecast.farm_id, *columns, quantiles.tobytes())
    one = Forecasts._make([DAY_AHEAD, *(np.array([each]) for each in (*columns, values))])
    return MemberForecast.each_of(forecast.farm_id, one, forecast.levels)[0]


def current_report_of(record: Record, farm_id: str, period_seconds: int) -> FarmReport | None:
    """A farm's packed current forecast as a report, or None if the record is no such thing."""
    try:
        messages = read_packed(record.value or b"", farm_id, period_seconds)
    except Refusal:
        return None
    forecast = messages.forecasts
    if forecast.model != CURRENT or not messages.details or _is_early(int(forecast.origin[0]), period_seconds, record):
        return None
    return MemberForecast.current(farm_id, messages.current, messages.levels)


def _is_early(origin: int, period_seconds: int, record: Record) -> bool:
    """Whether a forecast is from a period that had not begun. It would pin the whole fleet's origin."""
    return origin * period_seconds * 1000 > record.timestamp


def envelopes(reports: list[FarmReport]) -> Iterator[bytes]:
    start, size = 0, 0
    for end, report in enumerate(reports, 1):
        size += REPORT_FRAME_BYTES + (0 if isinstance(report, Observed) else len(report.quantiles))
        if size > RECORD_BYTES or end == len(reports):
            yield msgspec.msgpack.encode(Envelope("reports", reports[start:end]))
            start, size = end, 0


def open_envelope(record: Record) -> tuple[str, Envelope]:
    """The id of a record's fleet, and its envelope."""
    try:
        return (record.key or b"").decode(), _ENVELOPE.decode(record.value or b"")
    except (msgspec.DecodeError, UnicodeError):
        raise Refusal("invalid", f"{record.topic} is Galecast's own. Send nothing to it.") from None
