"""The topics as the cluster has them: finding, creating and growing them."""

import contextlib
import time
from collections.abc import Collection
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import (
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    ResourceType,
    TopicDescription,
)

from galecast.errors import Blocked, GalecastError
from galecast.stream.failures import code_of, on_topic
from galecast.stream.kafka import Kafka
from galecast.wire.topics import Topics

Config = dict[str, str]
Described = dict[str, TopicDescription]

OUTPUT_CONFIG = {"cleanup.policy": "delete"}
# The timestamp orders the inputs, so it must be the broker's. History is kept for replays and rebuilds.
INPUT_CONFIG = OUTPUT_CONFIG | {
    "message.timestamp.type": "LogAppendTime",
    "retention.ms": "-1",
    "retention.bytes": "-1",
}
CURRENT_CONFIG = {"cleanup.policy": "compact"}
# Only for a new topic. Kafka compacts a segment once it is closed, which by default takes a week.
HOURLY_SEGMENTS = {"segment.ms": "3600000"}
DEAD_LETTER_CONFIG = OUTPUT_CONFIG | {"retention.ms": "-1"}
DEAD_LETTER_ROOM = {"max.message.bytes": "1048588"}  # Only for a new topic: letters are cut to fit any other.

# Services that only speak Kafka's protocol may lack DescribeConfigs.
CONFIGS_WITHHELD = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError._UNSUPPORTED_FEATURE,
    KafkaError.UNSUPPORTED_VERSION,
)


def wanted_config(topics: Topics, name: str) -> Config:
    if name in topics.all_inputs:
        return INPUT_CONFIG
    return {topics.dead_letters: DEAD_LETTER_CONFIG, topics.current: CURRENT_CONFIG}.get(name, OUTPUT_CONFIG)


def _result(reply: "Future[Any]", right: str, topic: str) -> Any:
    try:
        return reply.result()
    except KafkaException as error:
        raise on_topic(error, right, topic) from None


def look_up(kafka: Kafka) -> tuple[Described, list[str]]:
    """Those of our topics that exist, and those that this user may not ask about. Asking never creates one."""
    topics = Topics.of(kafka.settings)
    names = TopicCollection(list(topics.every))
    replies = kafka.admin.describe_topics(names, include_authorized_operations=True, request_timeout=kafka.timeout)
    found, hidden = {}, []
    for name in names.topic_names:
        code = code_of(error) if (error := replies[name].exception()) else None
        if code == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            hidden.append(name)
        elif code != KafkaError.UNKNOWN_TOPIC_OR_PART:
            found[name] = replies[name].result()
    return found, hidden


def existing_topics(kafka: Kafka) -> Described:
    found, hidden = look_up(kafka)
    for name in hidden:
        if name in Topics.of(kafka.settings):
            raise on_topic(KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED), "Describe", name)
    return found


def common_count(found: Described) -> int:
    """The partition count of the topics that exist; 0 if none does."""
    counts = {name: len(topic.partitions) for name, topic in found.items()}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise GalecastError(
            f"the topics must have the same number of partitions, but {listed}. "
            f"Run `galecast repartition {max(counts.values())}`."
        )
    return max(counts.values(), default=0)


def missing(name: str) -> GalecastError:
    return GalecastError(f"the topic {name} does not exist. Run `galecast init`, or check the settings that name it.")


def all_topics(kafka: Kafka) -> Described:
    """The topics, if all that are needed exist and are partitioned alike."""
    found = existing_topics(kafka)
    common_count(found)
    for name in Topics.of(kafka.settings):
        if name not in found:
            raise missing(name)
    return found


def partition_count(kafka: Kafka) -> int:
    return common_count(all_topics(kafka))


def read_configs(kafka: Kafka, names: Collection[str]) -> dict[str, Config]:
    """The topics' settings. A topic is left out if this user may not read them, or if the brokers cannot give them."""
    resources = [ConfigResource(ResourceType.TOPIC, name) for name in names]
    replies = kafka.admin.describe_configs(resources, request_timeout=kafka.timeout) if resources else {}
    return {
        resource.name: {name: entry.value for name, entry in reply.result().items()}
        for resource, reply in replies.items()
        if code_of(reply.exception()) not in CONFIGS_WITHHELD
    }


def record_limits(kafka: Kafka, names: Collection[str]) -> dict[str, int]:
    """The most bytes that each topic takes in one batch of records, as far as is known."""
    configs = read_configs(kafka, names)
    own = min(int(kafka.settings.kafka_properties.get("message.max.bytes", kafka.record_limit)), kafka.record_limit)
    return {name: min(int(configs.get(name, {}).get("max.message.bytes", own)), own) for name in names}


def create_topics(kafka: Kafka) -> list[str]:
    """Create those that are missing, partitioned like those that exist. Returns their names."""
    topics, found = Topics.of(kafka.settings), existing_topics(kafka)
    count, replicas = common_count(found) or kafka.settings.partitions, kafka.settings.replication_factor or -1
    new, only_if_new = [], {topics.dead_letters: DEAD_LETTER_ROOM, topics.current: HOURLY_SEGMENTS}
    for name in topics.every:
        if name not in found:
            config = wanted_config(topics, name) | only_if_new.get(name, {})
            new.append(NewTopic(name, count, replicas, config=config))
    created = []
    for name, reply in (kafka.admin.create_topics(new, request_timeout=kafka.timeout) if new else {}).items():
        if not (error := reply.exception()):
            created.append(name)
        elif code_of(error) != KafkaError.TOPIC_ALREADY_EXISTS and name not in topics.optional:
            raise on_topic(error, "Create", name)
    await_partitions(kafka, {*topics, *created}, count)
    return created


def grow_topics(kafka: Kafka, count: int) -> None:
    found = existing_topics(kafka)
    growing = [NewPartitions(name, count) for name, topic in found.items() if len(topic.partitions) < count]
    replies = kafka.admin.create_partitions(growing, request_timeout=kafka.timeout) if growing else {}
    for name, reply in replies.items():
        _result(reply, "Alter", name)
    await_partitions(kafka, found, count)


def alter_topics(kafka: Kafka) -> list[str]:
    """Give the topics that exist the settings that they should have. Returns what changed."""
    topics, found, changed = Topics.of(kafka.settings), existing_topics(kafka), []
    configs = read_configs(kafka, found)
    for topic in found:
        if topic not in configs:
            raise on_topic(KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED), "DescribeConfigs", topic)
        wrong = {name: value for name, value in wanted_config(topics, topic).items() if configs[topic][name] != value}
        if wrong:
            entries = [ConfigEntry(*item, incremental_operation=AlterConfigOpType.SET) for item in wrong.items()]
            resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=entries)
            replies = kafka.admin.incremental_alter_configs([resource], request_timeout=kafka.timeout)
            _result(replies[resource], "AlterConfigs", topic)
            changed += [f"{topic}: {name} was {configs[topic][name]}, and is now {wrong[name]}" for name in wrong]
            _await_config(kafka, topic, wrong)
    return changed


def _await_config(kafka: Kafka, topic: str, wanted: Config) -> None:
    """Wait until the brokers show a changed setting, which they do a moment after the controller takes it."""
    deadline = time.monotonic() + kafka.timeout
    while time.monotonic() < deadline and not wanted.items() <= read_configs(kafka, [topic])[topic].items():
        time.sleep(0.05)


def await_partitions(kafka: Kafka, names: Collection[str], count: int) -> None:
    """Wait until new partitions are listed and have leaders."""
    deadline = time.monotonic() + kafka.timeout
    while time.monotonic() < deadline:
        with contextlib.suppress(KafkaException):
            found = existing_topics(kafka)
            if all(name in found and len(found[name].partitions) == count for name in names):
                kafka.ends((name, partition) for name in names for partition in range(count))
                return
        time.sleep(0.05)
    raise Blocked("Kafka's new partitions are not ready yet. Check the brokers, and run the command again.")
