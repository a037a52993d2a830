"""Power outlooks beside a backtest's forecasts. The view outlook_scores does the same for a live run or a replay."""

import numpy as np
import polars as pl

from galecast.farm.rules import Rules
from galecast.scoring.measures import outlook_measures
from galecast.study.series import FarmSeries
from galecast_models.names import BASELINES, CURRENT, DAY_AHEAD

KEYS = "farm_id", "source", "model", "step"
ROW_SECONDS = 2**34  # More than any time, so that a row and a time make one number that sorts by both.


class OutlookTotals:
    """The errors of each power outlook and of each model, added up over the periods and steps that both forecast."""

    def __init__(self, rules: Rules) -> None:
        self._rules, self._totals = rules, list[pl.DataFrame]()

    def add(self, farm: FarmSeries, model: str, scores: pl.DataFrame) -> None:
        """Add some of a model's scores, as `backtest.score` gives them."""
        if model in BASELINES or scores.is_empty():
            return
        seconds, row = self._rules.period_seconds, scores["row"].to_numpy()
        known_by = (scores["period"] - scores["step"] + 1).to_numpy() * seconds
        known_by += (seconds - 1) * (model in (DAY_AHEAD, CURRENT))  # These are issued up to a period after the origin.
        first, last = row.min(), row.max()
        for said in farm.outlooks.power_said(farm.period[first : last + 1], seconds, self._rules.steps):
            keys = (first + said.row) * ROW_SECONDS + said.available_at
            newest = keys.searchsorted(row * ROW_SECONDS + known_by, side="right") - 1
            has_one = (newest >= 0) & (np.append(first + said.row, -1)[newest] == row)
            errors = said.power[newest[has_one]] - farm.corrected[row[has_one]]
            both = scores.filter(has_one).with_columns(source=pl.lit(said.source), outlook_error_mw=errors)
            sums = pl.sum("outlook_error_mw", "error_mw", "absolute_error_mw", "crps_mw", "n")
            absolute = pl.col("outlook_error_mw").abs().sum()
            self._totals.append(both.group_by(KEYS).agg(sums, outlook_absolute_error_mw=absolute))

    def means(self) -> pl.DataFrame:
        if not self._totals:
            return pl.DataFrame()
        return outlook_measures(pl.concat(self._totals).group_by(KEYS).sum())
