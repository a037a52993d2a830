"""The topics: their creation, and the check that they are partitioned alike."""

import contextlib
import logging
import time
from collections.abc import Sequence

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic, ResourceType

from galecast.errors import GalecastError
from galecast.stream.kafka import Kafka
from galecast.wire.topics import Topics

# The timestamp orders the two inputs, so it must be the broker's. History is kept for replays and rebuilds.
INPUT_CONFIG = {"message.timestamp.type": "LogAppendTime", "retention.ms": "-1", "retention.bytes": "-1"}
DEAD_LETTER_CONFIG = {"retention.ms": "-1", "max.message.bytes": "1048588"}

log = logging.getLogger(__name__)


def _common_count(counts: dict[str, int]) -> int:
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise GalecastError(
            f"the topics must have the same number of partitions, but {found}. "
            f"Run `galecast repartition {max(counts.values())}`."
        )
    return next(iter(counts.values()))


def partition_count(kafka: Kafka) -> int:
    counts, topics = kafka.partition_counts(), Topics.of(kafka.settings)
    found = {name: counts[name] for name in topics if name in counts}
    count = _common_count(found) if found else 0
    if missing := [name for name in topics if name not in found]:
        raise GalecastError(
            f"the topic {missing[0]} does not exist. Run `galecast init`, or check GALECAST_TOPIC_PREFIX."
        )
    return count


def topic_ids(kafka: Kafka) -> dict[str, str]:
    """A topic that is deleted and made again has a new id."""
    replies = kafka.admin.describe_topics(
        TopicCollection(list(Topics.of(kafka.settings))), request_timeout=kafka.timeout
    )
    return {name: str(reply.result().topic_id) for name, reply in replies.items()}


def create_topics(kafka: Kafka) -> int:
    """Create those that are missing, partitioned like those that exist. Returns the partition count."""
    settings, topics, counts = kafka.settings, Topics.of(kafka.settings), kafka.partition_counts()
    existing = {name: counts[name] for name in topics if name in counts}
    count = _common_count(existing) if existing else settings.partitions
    configs = {**dict.fromkeys(topics.inputs, INPUT_CONFIG), topics.dead_letters: DEAD_LETTER_CONFIG}
    for name in topics:
        if name in existing:
            _fill_config(kafka, name, configs.get(name, {}))
    config = {name: {"cleanup.policy": "delete", **configs.get(name, {})} for name in topics if name not in existing}
    new = [NewTopic(name, count, settings.replication_factor or -1, config=config[name]) for name in config]
    for reply in kafka.admin.create_topics(new, request_timeout=kafka.timeout).values() if new else ():
        try:
            reply.result()
        except KafkaException as error:
            if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise
    await_partitions(kafka, topics, count)
    return count


def await_partitions(kafka: Kafka, topics: Sequence[str], count: int) -> None:
    """A new partition takes a moment to be listed and to have a leader."""
    deadline = time.monotonic() + kafka.timeout
    while time.monotonic() < deadline:
        with contextlib.suppress(KafkaException):
            counts = kafka.partition_counts()
            if all(counts.get(name) == count for name in topics):
                kafka.ends((name, partition) for name in topics for partition in range(count))
                return
        time.sleep(0.05)
    raise GalecastError("Kafka's new partitions are not ready yet. Check the brokers, and run the command again.")


def _fill_config(kafka: Kafka, topic: str, wanted: dict[str, str]) -> None:
    """Set what an existing topic leaves to the broker. What its owner chose is kept, with a warning."""
    if not wanted:
        return
    [reply] = kafka.admin.describe_configs([ConfigResource(ResourceType.TOPIC, topic)]).values()
    found, changes = reply.result(), []
    for name, value in wanted.items():
        if name not in found or found[name].value == value:
            continue
        if found[name].source == 1:  # DYNAMIC_TOPIC_CONFIG
            log.warning("%s has %s=%s, where Galecast expects %s.", topic, name, found[name].value, value)
        else:
            changes.append(ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET))
    if changes:
        resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=changes)
        kafka.admin.incremental_alter_configs([resource])[resource].result()
