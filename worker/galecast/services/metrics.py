"""Every metric."""

import logging
from collections import Counter as Tally

from prometheus_client import Counter, Gauge, Histogram

from galecast.wire.dead_letters import REASONS
from galecast.wire.records import Outgoing

CONSUMED = Counter("galecast_records_consumed", "Input records checkpointed.", ["topic"])
PUBLISHED = Counter("galecast_records_published", "Records published.", ["topic"])
DEAD_LETTERS = Counter("galecast_dead_letters", "Records refused.", ["reason"])
SKIPPED = Counter("galecast_records_skipped", "Records that held no value.", ["reason"])
SCORES = Counter("galecast_scores", "Forecast steps scored.")
INCOMPLETE_PERIODS = Counter("galecast_incomplete_periods", "Periods closed with half of their intervals or fewer.")
FAILURES = Counter("galecast_failures", "Failures of one farm, fleet or shadow model.", ["kind"])
RETRIES = Counter("galecast_retries", "Restarts from the last checkpoint after a passing failure.")
LAG = Gauge("galecast_lag_records", "Offsets not yet checkpointed.", ["topic", "partition"])
READY = Gauge("galecast_ready", "1 while the service holds its assignment and both servers answer.")
BLOCKED = Gauge("galecast_blocked", "1 while the service waits for an operator to put something right.")
FARMS = Gauge("galecast_farms", "Farms on this worker's partitions.")
STALE_FARMS = Gauge("galecast_stale_farms", "Farms on this worker's partitions whose newest reading is too old.")
FLAGGED_FARMS = Gauge("galecast_flagged_farms", "Farms whose newest forecast has this flag.", ["flag"])
SILENT_FARMS = Gauge("galecast_fleet_silent_farms", "Farms that their fleet has stopped waiting for.")
CHECKPOINT_SECONDS = Histogram("galecast_checkpoint_seconds", "Time in a batch's database transaction.")
PUBLISH_SECONDS = Histogram("galecast_publish_seconds", "Time in a batch's Kafka transaction.")

# A series that is born at 1 shows no increase, so the first would raise no alert.
for _reason in REASONS:
    DEAD_LETTERS.labels(_reason)
for _kind in ("farm", "fleet", "shadow_model"):
    FAILURES.labels(_kind)

log = logging.getLogger(__name__)


def set_lag(lag: dict[tuple[str, int], int]) -> None:
    for topic_partition, records in lag.items():
        LAG.labels(*topic_partition).set(records)


def count_batch(taken: dict[tuple[str, int], int], outgoing: dict[int, list[Outgoing]]) -> None:
    consumed, published, refused = Tally[str](), Tally[str](), Tally[str]()
    for group in (group for groups in outgoing.values() for group in groups):
        published[group.topic] += len(group.values)
        if group.headers:
            refused[group.headers["reason"]] += 1
    for (topic, _), count in taken.items():
        consumed[topic] += count
    for counter, tally in ((CONSUMED, consumed), (PUBLISHED, published), (DEAD_LETTERS, refused)):
        for label, count in tally.items():
            counter.labels(label).inc(count)
    for reason, count in refused.items():
        log.warning("%d dead letter(s): %s. See `galecast dead-letters list`.", count, reason)
