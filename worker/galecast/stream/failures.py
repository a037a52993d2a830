"""What an error from Kafka means, and whether trying again can help."""

from typing import cast

from confluent_kafka import KafkaError, KafkaException

from galecast.errors import INCURABLE, MAY_PASS, WILL_PASS, Blocked, Failure
from galecast.settings import Settings

# A KafkaException that is raised inside a callback comes out of `poll` or `close` as the bare KafkaError.
KAFKA_ERRORS = (KafkaException, cast(type[Exception], KafkaError))
TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
AUTHENTICATION = (KafkaError._AUTHENTICATION, KafkaError.SASL_AUTHENTICATION_FAILED)
SECRET_WORDS = ("password", "secret", "key", "config")

REACHABLE = "Check that the brokers are up and can be reached."
_NO_TRANSACTIONS = "If these brokers have no transactions, set GALECAST_DELIVERY=at-least-once."
_FIXES = {
    **dict.fromkeys(AUTHENTICATION, "Check the GALECAST_KAFKA_SASL_ settings."),
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "`galecast doctor` names the topic and the right that this user lacks.",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "Give this user Read on the groups whose names start with {prefix}-.",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: (
        "Give this user Write on the transactional ids that start with {prefix}-."
    ),
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "Give this user IdempotentWrite on the cluster.",
    KafkaError.INVALID_SESSION_TIMEOUT: "Set GALECAST_KAFKA_SESSION_TIMEOUT_MS within the brokers' range.",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "Set GALECAST_KAFKA_TRANSACTION_TIMEOUT_MS within the brokers' limit.",
    KafkaError.INCONSISTENT_GROUP_PROTOCOL: "Another program uses this group. Change GALECAST_GROUP_PREFIX.",
    KafkaError.INVALID_REPLICATION_FACTOR: "Set GALECAST_REPLICATION_FACTOR to no more than the number of brokers.",
    KafkaError.POLICY_VIOLATION: "Have an administrator create the topics, as docs/deploying.md describes.",
    KafkaError.INVALID_TIMESTAMP: "Check this machine's clock against the brokers'.",
    KafkaError.INVALID_RECORD: "Turn off the brokers' validation of records on Galecast's topics.",
    KafkaError.UNSUPPORTED_COMPRESSION_TYPE: "Set GALECAST_KAFKA_COMPRESSION_TYPE=none.",
    KafkaError.UNSUPPORTED_VERSION: _NO_TRANSACTIONS,
    KafkaError._UNSUPPORTED_FEATURE: _NO_TRANSACTIONS,
}
# A lower limit is tried before the first of these is given up on; the others are usual while a broker restarts.
_SLOW_FIXES = {
    **dict.fromkeys(TOO_LARGE, "Raise max.message.bytes on the output topics, or set fewer steps or levels."),
    KafkaError.NOT_ENOUGH_REPLICAS: "Bring back the brokers that are down, or check min.insync.replicas.",
    KafkaError._AUTO_OFFSET_RESET: "Records that were being read are gone. `galecast doctor` says which.",
}


def _unwrapped(error: object) -> object:
    return error.args[0] if isinstance(error, KafkaException) and error.args else error


def code_of(error: object) -> int:
    cause = _unwrapped(error)
    return cause.code() if isinstance(cause, KafkaError) else KafkaError.UNKNOWN


def describe(error: object, settings: Settings) -> str:
    """An error's text, with any secret setting that it quotes blanked out."""
    cause = _unwrapped(error)
    text = cause.str() if isinstance(cause, KafkaError) else str(cause)
    for name, value in settings.kafka_properties.items():
        if value and any(word in name for word in SECRET_WORDS):
            text = text.replace(value, "***")
    return text


def diagnose(error: object, settings: Settings) -> Failure:
    code = code_of(error)
    fix = _FIXES.get(code) or _SLOW_FIXES.get(code) or REACHABLE
    patience = INCURABLE if code in _FIXES else MAY_PASS if code in _SLOW_FIXES else WILL_PASS
    return Failure(f"Kafka failed ({describe(error, settings)}). {fix.format(prefix=settings.group_prefix)}", patience)


def lacks(right: str, topic: str) -> str:
    return f"this Kafka user lacks {right} on the topic {topic}. Grant it; docs/deploying.md lists the ACLs."


def on_topic(error: object, right: str, topic: str) -> Exception:
    """The exception for an error from one topic. Kafka's own refusal names neither the topic nor the right."""
    if code_of(error) == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        return Blocked(lacks(right, topic))
    return KafkaException(_unwrapped(error))
