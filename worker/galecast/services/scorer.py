"""`galecast score`: forecasts and observations from the topics to scores in SQL."""

from collections import defaultdict

from sqlalchemy import Connection, Engine

from galecast.services.batch_scorer import BatchScorer
from galecast.services.forecaster import batch_size
from galecast.services.roles import SCORER
from galecast.services.service import Outbox, Service
from galecast.settings import Settings
from galecast.store.layouts import Layout
from galecast.store.tables import LIVE
from galecast.stream.batch import BATCH_BYTES, Batch
from galecast.stream.kafka import PartitionOffsets
from galecast.wire.dead_letters import dead_letter
from galecast.wire.decode_outputs import OutputDecoder
from galecast.wire.records import Record
from galecast.wire.topics import Topics

PATIENCE_SECONDS = 3.0


class Scorer(Service):
    """The service that scores published forecasts against published observations."""

    name = SCORER

    def __init__(self, settings: Settings, engine: Engine) -> None:
        self._settings, self._engine, self._topics = settings, engine, Topics.of(settings)
        self._scorer = BatchScorer(settings, LIVE, settings.score_retention_days)
        self.batch_size = batch_size(settings) * (len(settings.models) + 1)
        self.reset(None, [])

    def reset(self, layout: Layout | None, assigned: list[int]) -> None:
        self._partitions = layout.partitions if layout else 0
        self._decoder = OutputDecoder(self._settings, self._partitions)

    def new_batch(self, ends: PartitionOffsets) -> Batch:
        """A batch that holds long runs of few farms, since a commit reads and writes two days of each of its farms.

        There is room for them, since a forecast is kept as numbers, in a third of the space of its text.
        """
        return Batch(ends, 2 * self.batch_size, 3 * BATCH_BYTES, PATIENCE_SECONDS)

    def add(self, record: Record) -> int:
        self._decoder.add(record)
        return 1

    def process(self) -> Outbox:
        farms, refused = self._decoder.finish()
        self._decoder = OutputDecoder(self._settings, self._partitions)
        with self._engine.connect() as connection:
            self._changes = self._scorer.prepare(connection, farms)
        letters: Outbox = defaultdict(list)
        for record, refusal in refused:
            letters[record.partition].append(dead_letter(self._topics, record, refusal))
        return letters

    def save(self, connection: Connection) -> None:
        self._changes.write(connection)
