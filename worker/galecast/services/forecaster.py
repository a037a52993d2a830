"""`galecast run`: input records to forecasts, observations and dead letters."""

import time

from sqlalchemy import Connection, Engine

from galecast.farm.events import Events, Refusal
from galecast.farm.rules import Rules
from galecast.services import metrics
from galecast.services.loaded_farms import FarmOutput, LoadedFarms
from galecast.settings import Settings
from galecast.store import farms as store
from galecast.store.tables import LIVE
from galecast.wire.dead_letters import dead_letter
from galecast.wire.decode import InputDecoder
from galecast.wire.records import Outgoing, Record
from galecast.wire.render import render_observations
from galecast.wire.topics import Topics
from galecast_models.base import MASSES

BATCH_NUMBERS = 5_000_000  # Keeps a batch's output near 40 MB, however many steps, levels and models are set.


def batch_size(settings: Settings) -> int:
    numbers = len(settings.models) * settings.steps * (len(settings.levels) + MASSES)
    return max(min(settings.batch_size, BATCH_NUMBERS // numbers), 1)


class Forecaster:
    name = "run"
    may_repeat_input = False

    def __init__(self, settings: Settings, engine: Engine) -> None:
        self._settings, self._engine, self._names = settings, engine, Topics.of(settings)
        self._rules, self._decode = Rules.of(settings), InputDecoder(settings)
        self.topics, self.batch_size = self._names.inputs, batch_size(settings)
        self.reset(0, [])
        metrics.FARMS.set_function(lambda: sum(map(len, list(self._newest.values()))))
        metrics.STALE_FARMS.set_function(self._count_stale)

    def reset(self, partitions: int, assigned: list[int]) -> None:
        self._partitions = partitions
        self._loaded = LoadedFarms(self._engine, self._rules, LIVE)
        self._newest: dict[int, dict[str, float | None]] = {}
        for partition in assigned:
            with self._engine.connect() as connection:
                self._newest[partition] = store.newest_periods(connection, LIVE, partition, partitions)

    def process(self, batch: dict[int, list[Record]]) -> dict[int, list[Outgoing]]:
        outgoing: dict[int, list[Outgoing]] = {}
        events: Events = {}
        home = {}
        for partition, records in batch.items():
            found, refused = self._decode.by_farm(records, self._partitions)
            refused += self._admit(partition, found)
            outgoing[partition] = [dead_letter(self._settings, *pair) for pair in refused]
            events.update(found)
            home.update(dict.fromkeys(found, partition))
        for farm_id, output in self._loaded.apply(events).items():
            outgoing[home[farm_id]] += self._messages(farm_id, output)
            if output.observations:
                self._newest[home[farm_id]][farm_id] = self._loaded.farms[farm_id].newest * self._rules.period_seconds
        return outgoing

    def save(self, connection: Connection) -> None:
        self._loaded.save(connection)

    def _admit(self, partition: int, events: Events) -> list[tuple[Record, Refusal]]:
        """Take out the events of new farms that the partition has no room for."""
        known, limit, refused = self._newest[partition], self._settings.max_farms_per_partition, []
        for farm_id in [farm_id for farm_id in events if farm_id not in known]:
            if len(known) < limit:
                known[farm_id] = None
                continue
            detail = f"The partition has {limit} farms. Raise GALECAST_MAX_FARMS_PER_PARTITION or add partitions."
            refused += [(event.source, Refusal("too_many_farms", detail)) for event in events.pop(farm_id)]
        return refused

    def _messages(self, farm_id: str, output: FarmOutput) -> list[Outgoing]:
        key, names = farm_id.encode(), self._names
        groups = [dead_letter(self._settings, event.source, refusal) for event, refusal in output.refused]
        seconds = self._rules.period_seconds
        for observations in output.observations:
            groups.append(Outgoing(names.observations, key, render_observations(farm_id, observations, seconds)))
        for messages in output.forecasts:
            topic = names.forecasts if messages.forecasts.model == self._settings.model else names.shadow
            groups.append(Outgoing(topic, key, messages, packed=messages.pack()))
        return groups

    def _count_stale(self) -> int:
        """Runs on the metrics thread, hence the copies."""
        cutoff = time.time() - self._settings.stale_minutes * 60 - self._rules.period_seconds
        return sum((newest or 0) < cutoff for farms in list(self._newest.values()) for newest in list(farms.values()))
