"""The farms of one run: loaded when first needed, then kept in memory. One farm's failure stays with that farm."""

import logging
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from sqlalchemy import Connection, Engine

from galecast.farm import checkpoint
from galecast.farm.events import Event, Output, Refusal
from galecast.farm.farm import Farm
from galecast.farm.learner import NumericalFailure
from galecast.farm.rules import Rules
from galecast.store import farms as store
from galecast.wire.decode import InputDecoder
from galecast.wire.records import Record
from galecast.wire.render import forecast_messages

FAILURES = (checkpoint.CorruptCheckpoint, NumericalFailure, ArithmeticError, np.linalg.LinAlgError)
Events = dict[str, list[Event]]

log = logging.getLogger(__name__)


def sort_by_farm(
    decode: InputDecoder, records: Iterable[Record], partitions: int
) -> tuple[Events, list[tuple[Record, Refusal]]]:
    events: Events = defaultdict(list)
    refused = []
    for record in records:
        try:
            farm_id, event = decode(record, partitions)
        except Refusal as refusal:
            refused.append((record, refusal))
        else:
            events[farm_id].append(event)
    return events, refused


def not_yet_learned(events: list[Event], rebuilt: store.Rebuilt | None) -> list[Event]:
    if rebuilt is None:
        return events
    return [
        e for e in events if e.period >= rebuilt.before or e.source.offset >= rebuilt.offsets.get(e.source.topic, 0)
    ]


class Fleet:
    def __init__(self, engine: Engine, rules: Rules, run: str) -> None:
        self._engine, self.rules, self._run = engine, rules, run
        self.farms: dict[str, Farm] = {}
        self._rebuilt: dict[str, store.Rebuilt | None] = {}
        self._rows: list[store.Row] = []
        self._faults: dict[str, str] = {}

    def apply(self, events: Events) -> dict[str, Output]:
        """Call `save` before the next batch."""
        self._rows, self._faults, outputs = [], {}, {}
        stored = {}
        if absent := [farm_id for farm_id in events if farm_id not in self.farms]:
            with self._engine.connect() as connection:
                stored = {found.farm_id: found for found in store.load(connection, self._run, absent)}
        for farm_id, farm_events in events.items():
            try:
                farm = self.farms.get(farm_id) or self._open(farm_id, stored.get(farm_id))
                output = farm.apply(not_yet_learned(farm_events, self._rebuilt.get(farm_id)))
                self._rows.append(store.row_of(farm, self._latest(farm_id, output)))
            except FAILURES as error:
                output = self._fail(farm_id, farm_events, error)
            outputs[farm_id] = output
        return outputs

    def save(self, connection: Connection) -> None:
        store.save(connection, self._run, self._rows)
        for farm_id, fault in self._faults.items():
            store.note(connection, self._run, farm_id, fault=fault)

    def _open(self, farm_id: str, stored: store.Stored | None) -> Farm:
        if stored:
            self._rebuilt[farm_id] = stored.rebuilt
        self.farms[farm_id] = (
            checkpoint.load(farm_id, self.rules, stored.parts) if stored else Farm(farm_id, self.rules)
        )
        return self.farms[farm_id]

    def _latest(self, farm_id: str, output: Output) -> bytes | None:
        if not output.forecasts:
            return None
        published = output.forecasts[-len(self.rules.models)]
        return forecast_messages(farm_id, published.newest(), self.rules.levels, self.rules.period_seconds)[0]

    def _fail(self, farm_id: str, events: list[Event], error: Exception) -> Output:
        """Drop what the batch did to the farm, so that its last good checkpoint stands."""
        self.farms.pop(farm_id, None)
        self._faults[farm_id] = str(error)
        detail = f"Farm {farm_id!r} failed: {error}. `galecast rebuild --farm` learns it again from the topics."
        log.error("%s", detail)
        return Output([], [], [(event, Refusal("farm_failed", detail)) for event in events])
