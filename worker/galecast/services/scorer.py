"""`galecast score`: forecasts and observations from the topics to scores in SQL."""

from collections import defaultdict
from functools import lru_cache
from itertools import chain

import msgspec
import numpy as np
from sqlalchemy import Connection, Engine

from galecast.farm.events import Refusal
from galecast.scoring.forecasts import Block, Singles
from galecast.services.forecaster import batch_size
from galecast.services.score_keeper import Ledger, News
from galecast.settings import Settings
from galecast.store.tables import LIVE
from galecast.stream.dead_letters import dead_letter
from galecast.stream.topics import Topics
from galecast.wire.decode import parse, period_of
from galecast.wire.messages import CONTROL, Observation
from galecast.wire.records import Outgoing, Record
from galecast.wire.scan import read_forecast

Shape = tuple[str, tuple[float, ...], tuple[int, ...]]  # Model, levels, steps.


@lru_cache(maxsize=256)
def _check(model: str, levels: tuple[float, ...], steps: tuple[int, ...]) -> None:
    rising = list(levels) == sorted(set(levels)) and list(steps) == sorted(set(steps))
    if not rising or not 0 < levels[0] <= levels[-1] < 1 or CONTROL.search(model):
        raise Refusal("invalid", "A forecast needs a plain model name, rising steps, and rising levels within 0 to 1.")


class Scorer:
    name = "score"
    may_repeat_input = True

    def __init__(self, settings: Settings, engine: Engine) -> None:
        self._settings, self._seconds, self._partitions = settings, settings.period_seconds, 0
        self._ledger = Ledger(engine, settings, LIVE, settings.score_retention_days)
        self._observation = msgspec.json.Decoder(Observation)
        self._observations_topic = Topics.of(settings).observations
        self.topics = Topics.of(settings).scored
        self.batch_size = batch_size(settings) * (len(settings.models) + 1)

    def reset(self, partitions: int, assigned: list[int]) -> None:
        self._partitions = partitions

    def process(self, batch: dict[int, list[Record]]) -> dict[int, list[Outgoing]]:
        news: dict[str, News] = defaultdict(News)
        groups: dict[tuple[str, Shape], tuple[list[tuple[int, int, int]], list[float], list[Singles]]] = {}
        refused: dict[int, list[Outgoing]] = defaultdict(list)
        for record in chain.from_iterable(batch.values()):
            try:
                if record.topic == self._observations_topic:
                    o = parse(self._observation, record, self._partitions)
                    outcome = period_of(o.period_start, self._seconds), o.revision, o.corrected_mw
                    news[o.farm_id].outcomes.append(outcome)
                    continue
                f, steps, values = read_forecast(record, self._partitions, self._settings.steps)
                _check(*(shape := (f.model, f.levels, steps)))
                header = period_of(f.origin, self._seconds), f.revision, round(f.issued_at.timestamp() * 1000)
            except Refusal as refusal:
                refused[record.partition].append(dead_letter(self._settings, record, refusal))
                continue
            headers, capacities, rows = groups.setdefault((f.farm_id, shape), ([], [], []))
            headers.append(header)
            capacities.append(f.capacity_mw)
            rows.append(values)
        for (farm_id, (model, levels, steps)), (headers, capacities, rows) in groups.items():
            origin, revision, issued_at = np.array(headers).T.copy()
            array = np.array(rows)
            block = Block(
                model, np.array(levels), np.array(steps), origin, revision, issued_at, np.array(capacities), array
            )
            news[farm_id].blocks.append(block)
        self._changes = self._ledger.prepare(news)
        return refused

    def save(self, connection: Connection) -> None:
        self._changes.write(connection)
