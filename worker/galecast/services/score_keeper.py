"""Takes a batch of forecasts and outcomes into a run's score tables. It keeps nothing in memory between batches."""

from dataclasses import dataclass, field

import numpy as np
from sqlalchemy import Connection, Engine

from galecast.scoring.farm_scores import Sheet
from galecast.scoring.forecasts import Block
from galecast.services import metrics
from galecast.settings import Settings
from galecast.store import scores as store
from galecast.store.scores import DAY


@dataclass
class News:
    """What a batch holds for one farm."""

    blocks: list[Block] = field(default_factory=list)
    outcomes: list[tuple[int, int, float]] = field(default_factory=list)  # Period, revision, MW.


class Ledger:
    def __init__(self, engine: Engine, settings: Settings, run: str, retention_days: int) -> None:
        self._engine, self._run, self._retention = engine, run, retention_days * DAY
        self._seconds, self._levels = settings.period_seconds, np.array(settings.levels)
        self._window = settings.revision_window

    def prepare(self, news: dict[str, News]) -> store.Changes:
        changes = store.Changes(self._run, self._seconds, self._levels)
        with self._engine.connect() as connection:
            self._prepare(connection, news, changes)
        return changes

    def _kept_from(self, newest: int | None) -> int:
        """The start of the oldest day that retention keeps."""
        return (newest - self._retention) // DAY * DAY if self._retention and newest is not None else 0

    def _prepare(self, connection: Connection, news: dict[str, News], changes: store.Changes) -> None:
        run, seconds = self._run, self._seconds
        newest = store.newest_outcomes(connection, run, list(news))
        days: store.Spans = {}
        for farm_id, item in news.items():
            # A day that has expired is final: adding it up again from what is left would spoil its total.
            floor = self._kept_from(newest.get(farm_id))
            item.outcomes = [outcome for outcome in item.outcomes if outcome[0] * seconds >= floor]
            periods = [outcome[0] for outcome in item.outcomes] + [
                end for block in item.blocks for end in block.targets
            ]
            if periods:
                days[farm_id] = min(periods) * seconds // DAY * DAY, (max(periods) * seconds // DAY + 1) * DAY - 1

        outcomes = store.read_outcomes(connection, run, days, seconds)
        sheets = {farm_id: Sheet(outcomes[farm_id], news[farm_id].outcomes, seconds) for farm_id in days}
        for farm_id, *stored in store.read_scores(connection, run, days, seconds):
            sheets[farm_id].restore(*stored)  # type: ignore[arg-type]
        revised = {farm_id: sheet.period[sheet.changed] * seconds for farm_id, sheet in sheets.items()}
        spans = {farm_id: (int(starts[0]), int(starts[-1])) for farm_id, starts in revised.items() if len(starts)}
        entered = sum(
            sheets[farm_id].enter(block, False) for farm_id, block in store.read_blocks(connection, run, spans)
        )

        for farm_id, sheet in sheets.items():
            entered += sum(sheet.enter(block, True) for block in news[farm_id].blocks)
            sheet.pair_with_baseline()
            changes.add_sheet(farm_id, sheet)
            before = newest.get(farm_id)
            now = max(before or 0, spans[farm_id][1] if farm_id in spans else 0)
            # A forecast is kept for as long as one of its outcomes can still arrive or be revised.
            open_from = now // seconds - self._window
            for block in news[farm_id].blocks:
                for piece in block.reaching(open_from).pieces():
                    changes.add_block(farm_id, piece)
            if now > (before or 0):
                changes.set_newest(farm_id, now)
                changes.drop_blocks(farm_id, (before or 0) - self._window * seconds, open_from * seconds)
                if self._kept_from(now) > self._kept_from(before):
                    changes.expire(farm_id, self._kept_from(now))
        metrics.SCORES.inc(entered)
