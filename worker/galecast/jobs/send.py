"""Readings, actions, outlooks and outages as messages for the input topics."""

import hashlib
import heapq
import logging
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from galecast.ingest.notices import NoticeRows, notices
from galecast.ingest.reader import Dataset
from galecast.ingest.runs import RunRows, runs
from galecast.jobs.loading import Load
from galecast.jobs.progress import Bar, silent
from galecast.stream.kafka import Kafka, Sender
from galecast.stream.topics import all_topics, missing, record_limits
from galecast.whole_files import save_whole
from galecast.wire.input_kinds import INPUT_KINDS
from galecast.wire.messages import Balancing, Input, Metering, Outage, OutageSpan, Outlook, Point
from galecast.wire.topics import Topics

# Outlooks and readings are sent in turns of this long. Each change of topic costs a wait for the broker.
TURN_SECONDS = 86_400

log = logging.getLogger(__name__)


@lru_cache(maxsize=1024)
def _time(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def messages(data: Dataset, period_seconds: int) -> Iterator[Input]:
    """A data set as messages. Actions come first, so that each reading is corrected when it is first learned."""
    for farm_id, start, *rest in data.actions.iter_rows():
        yield Balancing(farm_id, _time(start), *rest)
    both = map(_outage, notices(data.outages)), map(_outlook, runs(data.outlooks))
    waiting: Iterator[Outage | Outlook] = heapq.merge(*both, key=attrgetter("available_at"))
    announced, sent_until = next(waiting, None), 0
    last_end = data.readings["start"][-1] + period_seconds if len(data.readings) else 0
    for farm_id, start, power, revision, capacity, available, parts, *switches in data.readings.iter_rows():
        if start + period_seconds > sent_until:
            # The runs that are newer than every reading go last, so that their day-ahead forecasts know them all.
            sent_until = min(start + max(TURN_SECONDS, period_seconds), last_end)
            while announced and announced.available_at.timestamp() <= sent_until:
                yield announced
                announced = next(waiting, None)
        yield Metering(farm_id, _time(start), power, revision, capacity, available, parts, None, *switches)
    yield from chain([announced] if announced else [], waiting)


def _outage(notice: NoticeRows) -> Outage:
    spans = [OutageSpan(_time(start), _time(end), megawatts) for start, end, megawatts in notice.spans]
    return Outage(notice.farm_id, notice.outage_id, _time(notice.available_at), spans, notice.revision, notice.unit)


def _outlook(run: RunRows) -> Outlook:
    when, what = "period_start" if run.are_starts else "time", "power_mw" if run.is_power else "wind_speed_ms"
    rows = zip(run.times, run.values, run.directions, strict=True)
    fields: list[dict[str, Any]] = [{when: _time(at), what: value, "wind_direction_deg": d} for at, value, d in rows]
    return Outlook(run.farm_id, run.source, _time(run.available_at), [Point(**each) for each in fields])


def send(kafka: Kafka, items: Iterable[Input], total: int, bar: Bar = silent, load: Load | None = None) -> None:
    topics, found = Topics.of(kafka.settings), all_topics(kafka)
    topic_of = {kind.message: topics.by_kind[kind.name] for kind in INPUT_KINDS}
    sender = Sender(kafka, min(record_limits(kafka, topics.required_inputs).values()))
    previous = ""
    for done, message in enumerate(items):
        if (topic := topic_of[type(message)]) not in found:
            raise missing(topic)
        if topic != previous or done % 50_000 == 0:
            sender.flush()  # Between topics, this puts the broker's timestamps in our order.
            bar("Sending", done, total)
        sender.send(
            topic, message.farm_id.encode(), msgspec.json.encode(message), headers=load and load.headers(message)
        )
        previous = topic
    sender.flush()
    bar("Sending", total, total)


def send_new(kafka: Kafka, folder: Path, data: Dataset, bar: Bar) -> int:
    """Send the messages that this folder has not sent to these topics before: old repeats would ask for a rebuild."""
    settings = kafka.settings
    names = settings.kafka_bootstrap_servers, settings.topic_prefix, settings.metering_topic, settings.balancing_topic
    target = " ".join(names).rstrip()
    sent_file = folder / f".sent-{hashlib.sha256(target.encode()).hexdigest()[:8]}"
    digests = (
        hashlib.blake2b(msgspec.json.encode(m), digest_size=8).digest() for m in messages(data, settings.period_seconds)
    )
    fingerprints = np.frombuffer(b"".join(digests), np.uint64)
    new = ~np.isin(fingerprints, np.frombuffer(sent_file.read_bytes() if sent_file.exists() else b"", np.uint64))
    if new.any():
        chosen = (m for m, is_new in zip(messages(data, settings.period_seconds), new, strict=True) if is_new)
        send(kafka, chosen, int(new.sum()), bar, load := Load.of(kafka, data))
        if advice := load.advice():
            log.warning("%s", advice)
    save_whole(sent_file, fingerprints.tobytes())
    return int(new.sum())
