"""The worker's output as reports for a fleet, and the records that carry those to the replica that has the fleet."""

from collections.abc import Iterator
from typing import Literal

import msgspec
import numpy as np

from galecast.farm import flags
from galecast.farm.events import Refusal
from galecast.fleet.events import BASE_MODEL, BaseForecast, DayAheadReport, FarmReport, Observed, at_knots, means_of
from galecast.wire.decode import parse_output
from galecast.wire.decode_outputs import read_forecast
from galecast.wire.input_events import period_of
from galecast.wire.messages import Observation
from galecast.wire.records import Record
from galecast_models.names import DAY_AHEAD

RECORD_BYTES, REPORT_FRAME_BYTES = 100_000, 100
_OBSERVATION = msgspec.json.Decoder(Observation)
_QUOTED_MODELS = [msgspec.json.encode(model) for model in (BASE_MODEL, DAY_AHEAD)]


class Envelope(msgspec.Struct, array_like=True):
    """A record of the fleet's input topic.

    It holds reports; or is a tick, which says that time has passed; or an end, which says that no more will come.
    """

    kind: Literal["reports", "tick", "end"]
    reports: list[FarmReport] = []


_ENVELOPE = msgspec.msgpack.Decoder(Envelope)


def report_of(record: Record, is_observation: bool, period_seconds: int, steps: int) -> FarmReport | None:
    """A published record as a report, or None if a fleet has no use for it. The scorer refuses unreadable ones."""
    record = record._replace(partition=0)  # It may be from before the topics were given more partitions.
    try:
        if is_observation:
            seen = parse_output(_OBSERVATION, record, 1)
            return Observed(
                seen.farm_id, period_of(seen.period_start, period_seconds), seen.metered_mw, seen.corrected_mw
            )
        if not any(model in (record.value or b"") for model in _QUOTED_MODELS):
            return None
        forecast, numbers, values = read_forecast(record, 1, steps, period_seconds)
        origin = period_of(forecast.origin, period_seconds)
    except Refusal:
        return None
    # One from a period that had not begun would pin the whole fleet's origin.
    is_early = origin * period_seconds * 1000 > record.timestamp
    if forecast.model not in (BASE_MODEL, DAY_AHEAD) or is_early or numbers != tuple(range(1, len(numbers) + 1)):
        return None
    if not np.isfinite(quantiles := at_knots(values, forecast.levels)).all():
        return None
    doubts = sum(bit for bit, name in flags.NAMES.items() if name in forecast.flags)
    kind = DayAheadReport if forecast.model == DAY_AHEAD else BaseForecast
    return kind(
        forecast.farm_id,
        origin,
        forecast.revision,
        round(forecast.issued_at.timestamp() * 1000),
        forecast.capacity_mw,
        forecast.warming_up,
        doubts,
        (means_of(quantiles) if forecast.model == DAY_AHEAD else quantiles).tobytes(),
    )


def envelopes(reports: list[FarmReport]) -> Iterator[bytes]:
    start, size = 0, 0
    for end, report in enumerate(reports, 1):
        size += REPORT_FRAME_BYTES + (len(report.quantiles) if isinstance(report, BaseForecast) else 0)
        size += len(report.means) if isinstance(report, DayAheadReport) else 0
        if size > RECORD_BYTES or end == len(reports):
            yield msgspec.msgpack.encode(Envelope("reports", reports[start:end]))
            start, size = end, 0


def open_envelope(record: Record) -> tuple[str, Envelope]:
    """The id of a record's fleet, and its envelope."""
    try:
        return (record.key or b"").decode(), _ENVELOPE.decode(record.value or b"")
    except (msgspec.DecodeError, UnicodeError):
        raise Refusal("invalid", f"{record.topic} is Galecast's own. Send nothing to it.") from None
