"""`galecast init`: the topics and the database's schema."""

from sqlalchemy import Engine

from galecast.services.layout import record_layout
from galecast.store import layouts
from galecast.store.migrate import migrate
from galecast.stream.kafka import Kafka
from galecast.stream.topics import create_topics


def initialise(kafka: Kafka, engine: Engine) -> int:
    migrate(engine)
    count = create_topics(kafka)
    with engine.begin() as connection:
        if not layouts.history(connection, kafka.settings.topic_prefix, required=False):
            record_layout(connection, kafka, count, {})
    return count
