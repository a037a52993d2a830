"""`galecast score`: forecasts and observations from the topics to scores in SQL."""

from collections import defaultdict
from itertools import chain

from sqlalchemy import Connection, Engine

from galecast.services.forecaster import batch_size
from galecast.services.score_keeper import ScoreKeeper
from galecast.settings import Settings
from galecast.store.tables import LIVE
from galecast.wire.dead_letters import dead_letter
from galecast.wire.decode_outputs import decode_outputs
from galecast.wire.records import Outgoing, Record
from galecast.wire.topics import Topics


class Scorer:
    name = "score"
    may_repeat_input = True

    def __init__(self, settings: Settings, engine: Engine) -> None:
        self._settings, self._partitions = settings, 0
        self._keeper = ScoreKeeper(engine, settings, LIVE, settings.score_retention_days)
        self.topics = Topics.of(settings).scored
        self.batch_size = batch_size(settings) * (len(settings.models) + 1)

    def reset(self, partitions: int, assigned: list[int]) -> None:
        self._partitions = partitions

    def process(self, batch: dict[int, list[Record]]) -> dict[int, list[Outgoing]]:
        farms, refused = decode_outputs(self._settings, chain.from_iterable(batch.values()), self._partitions)
        self._changes = self._keeper.prepare(farms)
        letters: dict[int, list[Outgoing]] = defaultdict(list)
        for record, refusal in refused:
            letters[record.partition].append(dead_letter(self._settings, record, refusal))
        return letters

    def save(self, connection: Connection) -> None:
        self._changes.write(connection)
