"""`galecast reset` and `retire`: changing the live state of one farm or fleet. Both are safe while services run."""

from collections.abc import Callable

from sqlalchemy import Connection, Engine

from galecast.errors import GalecastError
from galecast.services.layout import verify_layout
from galecast.services.roles import FLEET_SERVICE, WORKER
from galecast.store import farms, fleets, leases
from galecast.stream.kafka import Kafka
from galecast.wire.records import partition_of

NO_SUCH = {
    WORKER: "there is no live farm {!r}. See galecast.farm_state for the farms' ids.",
    FLEET_SERVICE: "there is no live fleet {!r}. Without GALECAST_FLEETS, the one fleet's id is `all`.",
}


def reset_farm(kafka: Kafka, engine: Engine, farm_id: str) -> None:
    _change(kafka, engine, WORKER, farm_id, farms.remove)


def retire_farm(kafka: Kafka, engine: Engine, farm_id: str) -> None:
    _change(kafka, engine, WORKER, farm_id, farms.retire)


def reset_fleet(kafka: Kafka, engine: Engine, fleet_id: str) -> None:
    _change(kafka, engine, FLEET_SERVICE, fleet_id, fleets.remove)


def _change(kafka: Kafka, engine: Engine, service: str, name: str, change: Callable[[Connection, str], bool]) -> None:
    """Change the stored state of a farm or a fleet. Its partition is seized, which makes its service read it again."""
    partition = partition_of(name, verify_layout(engine, kafka).partitions)
    with engine.begin() as connection:
        leases.seize(connection, leases.Key(kafka.settings.topic_prefix, service), partition)
        if not change(connection, name):
            raise GalecastError(NO_SUCH[service].format(name))
