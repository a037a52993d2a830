"""Takes a batch of forecasts and outcomes into a run's score tables. It keeps nothing in memory between batches."""

import numpy as np
from sqlalchemy import Connection

from galecast.fleet.events import LATEST_MEMBER_DAYS
from galecast.scoring.farm_scores import DAY, FarmScores
from galecast.scoring.forecasts import FarmBatch, IssuedForecasts
from galecast.services import metrics
from galecast.settings import Settings
from galecast.store import deployment, portfolios
from galecast.store import scores as store
from galecast.store.score_changes import ScoreChanges
from galecast.store.scores import Newest
from galecast.store.tables import LIVE
from galecast_models.names import BASELINE

NO_OUTCOME = Newest(0, None)
LONGEST_WAIT = 400 * DAY  # For an outcome. This bounds what is kept for a farm whose meter has stopped for good.


class BatchScorer:
    """Scores a batch against what the database holds, for the live run or for a replay."""

    def __init__(self, settings: Settings, run: str, retention_days: int) -> None:
        self._run = run
        self._retention = retention_days * DAY
        self._seconds = settings.period_seconds
        self._levels = np.array(settings.levels)
        self._window = settings.revision_window

    def prepare(self, connection: Connection, batch: dict[str, FarmBatch]) -> ScoreChanges:
        """Work out what the batch does to the tables, writing nothing."""
        window = self._revision_window(connection)
        newest = store.newest_outcomes(connection, self._run, list(batch))
        for farm_id, arrived in batch.items():
            # A day that has expired is final: adding it up again from what is left would spoil its total.
            floor = self._kept_from(newest.get(farm_id, NO_OUTCOME))
            arrived.outcomes = [each for each in arrived.outcomes if each.period * self._seconds >= floor]
            arrived.outlooks = {key: said for key, said in arrived.outlooks.items() if key[0] * self._seconds >= floor}
        farms = self._load(connection, batch)
        revised = self._changed_ranges(farms)
        waiting = store.read_forecasts(connection, self._run, revised)
        scored = sum(farms[farm_id].score(forecasts, is_new=False) for farm_id, forecasts in waiting)

        portfolio_ids = portfolios.known_ids(connection, self._run)
        changes = ScoreChanges(self._run, self._seconds, self._levels)
        for farm_id, scores in farms.items():
            scored += sum(scores.score(forecasts, is_new=True) for forecasts in batch[farm_id].forecasts)
            changes.add_scores(farm_id, scores)
            changes.add_outlooks(farm_id, batch[farm_id].outlooks)
            before = newest.get(farm_id, NO_OUTCOME)
            now = self._newest_after(before, scores)
            self._keep_forecasts(changes, farm_id, batch[farm_id].forecasts, now.start - window)
            if now != before:
                changes.set_newest(farm_id, now)
                changes.drop_forecasts(farm_id, before.start - window, now.start - window)
            self._drop_unanswered(changes, farm_id, batch[farm_id].forecasts, now, farm_id in portfolio_ids)
            if self._kept_from(now) > self._kept_from(before):
                changes.expire(farm_id, self._kept_from(now))
        metrics.SCORES.inc(scored)
        return changes

    def _keep_forecasts(self, changes: ScoreChanges, farm_id: str, new: list[IssuedForecasts], final: int) -> None:
        """Store the forecasts that reach beyond the time up to which outcomes are final, to score them later."""
        for forecasts in new:
            for block in forecasts.reaching(final // self._seconds).blocks():
                changes.add_forecasts(farm_id, block)

    def _drop_unanswered(
        self, changes: ScoreChanges, farm_id: str, new: list[IssuedForecasts], newest: Newest, is_portfolio: bool
    ) -> None:
        """Delete the stored forecasts that are so much older than the new ones that no outcome will come for them."""
        for forecasts in new:
            # A portfolio gets no outcome while a member is silent, and none later once the fleet has stopped waiting.
            is_of_portfolio = is_portfolio and forecasts.model == BASELINE
            patience = (LATEST_MEMBER_DAYS + 1) * DAY if is_of_portfolio else LONGEST_WAIT
            if (origin := int(forecasts.origin.min()) * self._seconds) > newest.start + patience:
                changes.drop_forecasts(farm_id, 0, origin - patience)

    def _revision_window(self, connection: Connection) -> int:
        """How many seconds back an outcome can still be revised. Live, the workers' window says so, not ours."""
        shared = deployment.read(connection) if self._run == LIVE else None
        return max(self._window, shared.widest_window if shared else 0) * self._seconds

    def _kept_from(self, newest: Newest) -> int:
        """The start of the oldest day that retention keeps.

        It counts back from the end of the last day but one that has an outcome, so that no single outcome, however far
        ahead of the rest, can expire them.
        """
        if not self._retention or newest.previous_day is None:
            return 0
        return newest.previous_day + DAY - self._retention

    def _newest_after(self, before: Newest, scores: FarmScores) -> Newest:
        starts = [before.start, before.previous_day or 0, *(scores.period[scores.changed] * self._seconds).tolist()]
        earlier_days = {start // DAY for start in starts} - {0, max(starts) // DAY}
        return Newest(max(starts), max(earlier_days) * DAY if earlier_days else None)

    def _load(self, connection: Connection, batch: dict[str, FarmBatch]) -> dict[str, FarmScores]:
        """The stored scores of every day that the batch touches, with its outcomes put in."""
        days = {}
        for farm_id, arrived in batch.items():
            periods = [outcome.period for outcome in arrived.outcomes]
            periods += [target for forecasts in arrived.forecasts for target in forecasts.targets]
            if periods:
                first_day, last_day = min(periods) * self._seconds // DAY, max(periods) * self._seconds // DAY
                days[farm_id] = store.TimeRange(first_day * DAY, (last_day + 1) * DAY - 1)
        outcomes = store.read_outcomes(connection, self._run, days, self._seconds)
        farms = {farm_id: FarmScores(outcomes[farm_id], batch[farm_id].outcomes, self._seconds) for farm_id in days}
        for stored in store.read_scores(connection, self._run, days, self._seconds):
            farms[stored.farm_id].restore(stored.model, stored.period, stored.scored)
        return farms

    def _changed_ranges(self, farms: dict[str, FarmScores]) -> store.TimeRanges:
        ranges = {}
        for farm_id, scores in farms.items():
            if len(starts := scores.period[scores.changed] * self._seconds):
                ranges[farm_id] = store.TimeRange(int(starts[0]), int(starts[-1]))
        return ranges
