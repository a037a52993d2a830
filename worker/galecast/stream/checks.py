"""What the guarantees assume of Kafka. These checks change nothing."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from confluent_kafka import KafkaError
from confluent_kafka.admin import AclOperation, TopicDescription

from galecast.errors import Problem
from galecast.stream.failures import code_of, lacks
from galecast.stream.kafka import Kafka
from galecast.stream.topics import Config, look_up, read_configs, wanted_config
from galecast.wire.topics import Topics

REASONS = {
    "cleanup.policy": "compaction keeps only each farm's last record, so the others vanish unseen",
    "message.timestamp.type": "the senders' timestamps then order the inputs and date the forecasts, "
    "so a replay may differ from the live run, and on_time may flatter",
    "retention.ms": "older records are deleted, and then cannot be replayed, rebuilt from or resubmitted",
    "retention.bytes": "older records are deleted, and then cannot be replayed, rebuilt from or resubmitted",
}
NOT_COMPACTED = "a new subscriber may then have to read days of old forecasts, or lack a farm's newest"


class Use(NamedTuple):
    """The topics that a service reads and writes."""

    reads: Collection[str]
    writes: Collection[str]


def may(topic: TopicDescription, right: AclOperation) -> bool:
    """Whether this user may have a right on a topic. If the cluster does not report rights, the answer is yes."""
    return not topic.authorized_operations or right in topic.authorized_operations


def rights_problems(kafka: Kafka, use: Use) -> Iterator[Problem]:
    found, hidden = look_up(kafka)
    for name in sorted({*use.reads, *use.writes, *Topics.of(kafka.settings)}):
        needed = {"Read": AclOperation.READ} if name in use.reads else {}
        needed |= {"Write": AclOperation.WRITE} if name in use.writes else {}
        if name in hidden:
            yield Problem(lacks(" and ".join(needed) or "Describe", name))
        elif name in found and (lacking := [word for word, right in needed.items() if not may(found[name], right)]):
            yield Problem(lacks(" and ".join(lacking), name))


def group_problems(kafka: Kafka, groups: list[str]) -> Iterator[Problem]:
    replies = kafka.admin.describe_consumer_groups(
        groups, include_authorized_operations=True, request_timeout=kafka.timeout
    )
    for group, reply in replies.items():
        if error := reply.exception():  # Most often, the group does not exist yet.
            refused = code_of(error) == KafkaError.GROUP_AUTHORIZATION_FAILED
        else:
            refused = AclOperation.READ not in (reply.result().authorized_operations or [AclOperation.READ])
        if refused:
            yield Problem(
                f"this Kafka user lacks Read on the group {group}. Grant it; docs/deploying.md lists the ACLs."
            )


def config_problems(kafka: Kafka) -> Iterator[Problem]:
    topics, (found, _) = Topics.of(kafka.settings), look_up(kafka)
    configs = read_configs(kafka, found)
    if unread := [name for name in found if name not in configs]:
        yield Problem(
            f"this Kafka user lacks DescribeConfigs on {', '.join(unread)}, or the brokers do not offer it, so their "
            "settings cannot be checked. Grant it, or make sure that only the current forecasts' is compacted.",
            fatal=False,
        )
    for topic, config in configs.items():
        for name, value in wanted_config(topics, topic).items():
            if config.get(name, value) != value:
                reason = NOT_COMPACTED if topic == topics.current else REASONS[name]
                yield Problem(
                    f"{topic} has {name}={config[name]}: {reason}. Set it to {value}, or have "
                    "`galecast init --alter-topics` do so.",
                    fatal=name == "cleanup.policy" and topic != topics.current,
                )
    if fragile := [name for name, config in configs.items() if _may_lose_writes(found[name], config)]:
        yield Problem(
            f"{', '.join(fragile)} can lose acknowledged records when one broker fails. Set min.insync.replicas to 2 "
            "or more, and unclean.leader.election.enable to false.",
            fatal=False,
        )


def _may_lose_writes(topic: TopicDescription, config: Config) -> bool:
    """Whether a topic can lose acknowledged writes, although its replicas were meant to prevent that."""
    replicated = len(topic.partitions[0].replicas) >= 3
    unsafe = config.get("min.insync.replicas") == "1" or config.get("unclean.leader.election.enable") == "true"
    return replicated and unsafe
