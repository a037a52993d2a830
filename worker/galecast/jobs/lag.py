"""How far each service is behind its topics."""

from sqlalchemy import Connection, func, select

from galecast.services.forecaster import Forecaster
from galecast.services.scorer import Scorer
from galecast.store import leases, tables
from galecast.stream.kafka import Kafka, LaneOffsets
from galecast.wire.topics import Topics


def service_inputs(kafka: Kafka) -> dict[leases.Key, tuple[str, ...]]:
    prefix, topics = kafka.settings.topic_prefix, Topics.of(kafka.settings)
    return {leases.Key(prefix, Forecaster.name): topics.inputs, leases.Key(prefix, Scorer.name): topics.scored}


def lags(kafka: Kafka, connection: Connection, partitions: int) -> dict[str, LaneOffsets]:
    """For each service, the offsets that it has yet to checkpoint."""
    found = {}
    for key, topics in service_inputs(kafka).items():
        lanes, stored = [(t, p) for t in topics for p in range(partitions)], leases.stored_offsets(connection, key)
        starts, ends = kafka.starts(lanes), kafka.ends(lanes)
        found[key.service] = {(t, p): ends[t, p] - stored.get(p, {}).get(t, starts[t, p]) for t, p in lanes}
    return found


def has_unpublished(kafka: Kafka, connection: Connection) -> bool:
    mine = tables.progress.c.topic_prefix == kafka.settings.topic_prefix
    return bool(connection.scalar(select(func.count()).where(mine, tables.progress.c.outgoing.is_not(None))))
