"""`galecast backtest`: files to forecasts, through the live farm, with no server."""

import logging
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import polars as pl

from galecast.errors import GalecastError
from galecast.farm.events import Forecasts, Output
from galecast.farm.learning.farm_model import NumericalFailure
from galecast.farm.rules import Rules
from galecast.fleet.membership import Membership
from galecast.jobs.cores import on_all_cores
from galecast.jobs.progress import Bar
from galecast.scoring.measures import KEYS, measures
from galecast.study import current_backtest, day_ahead_backtest, fleet_backtest, forecast_file
from galecast.study.current_backtest import CurrentBacktest, Issued
from galecast.study.forecast_file import Evaluated, Sink, steps_and_targets
from galecast.study.outlook_scores import OutlookTotals
from galecast.study.portfolio_backtest import PortfolioBacktest
from galecast.study.series import FarmSeries
from galecast_models.base import Ints
from galecast_models.names import CURRENT, DAY_AHEAD, FLEET, baseline_of
from galecast_models.scoring import medians

CHUNK_NUMBERS = 8_000_000
SUMMED = "n", "crps", "crps_mw", "absolute_error_mw", "error_mw"

log = logging.getLogger(__name__)


class Plan(NamedTuple):
    """What a backtest is asked to do."""

    farms: Sequence[FarmSeries]
    rules: Rules
    written: Sequence[str]  # The models whose forecasts are written. Their baselines are only scored.
    membership: Membership
    metering_delay: int = 0  # `current` and `day-ahead` get each reading this many seconds after its period.


class Scores(NamedTuple):
    """A backtest's mean scores. Each is written as a file of its name."""

    scores: pl.DataFrame
    outlook_scores: pl.DataFrame
    trial_scores: pl.DataFrame


class Results(Protocol):
    """What is done with the forecasts as they are made. Several threads may use it."""

    def add(self, farm: FarmSeries, chunks: Iterable[Forecasts]) -> None:
        """Take intraday forecasts."""

    def add_outputs(self, farm: FarmSeries, model: str, outputs: Iterable[Output]) -> None:
        """Take all that a farm or a portfolio issues, for its current or its day-ahead forecasts."""


def forecasts(series: FarmSeries, rules: Rules) -> Iterator[Forecasts]:
    """Each model's forecasts that can reach the test period, as many at a time as memory allows."""
    farm, size = series.new_farm(rules), max(CHUNK_NUMBERS // (len(rules.models) * rules.steps * len(rules.levels)), 1)
    first = int(series.period.searchsorted(rules.test_from - rules.steps))
    farm.apply_rows(series.rows[:first], publish=False)
    for start in range(first, len(series.period), size):
        yield from farm.apply_rows(series.rows[start : start + size]).forecasts


def score(farm: FarmSeries, rules: Rules, issued: Forecasts, evaluated: Evaluated | None = None) -> pl.DataFrame:
    """The scores of every step whose target has an outcome in the test period. `row` is its place in the series."""
    step, target = steps_and_targets(issued)
    known, row, values, crps, crps_mw = evaluated or Evaluated.of(farm, rules, issued)
    error_mw = medians(values, np.array(rules.levels)) - farm.corrected[row]
    columns = {"crps": crps, "crps_mw": crps_mw, "error_mw": error_mw}
    scores = pl.DataFrame({"period": target[known], "row": row, "step": step[known], **columns})
    return scores.with_columns(farm_id=pl.lit(farm.farm_id), model=pl.lit(issued.model))


def backtest(plan: Plan, sink: Sink, bar: Bar) -> Scores:
    """Give the forecasts to the sink, in chunks, and score them."""
    results = _Results(plan.rules, plan.written, sink)
    run(plan, results, bar)
    return Scores(*results.means(), trial_scores=pl.DataFrame())


def run(plan: Plan, results: Results, bar: Bar) -> None:
    """Make the forecasts: each farm's own on all cores, then its fleet's, and then the portfolios'."""
    farms, rules, written, membership, metering_delay = plan
    is_intraday, is_day_ahead = bool(set(written) - {DAY_AHEAD, CURRENT}), DAY_AHEAD in written
    if is_day_ahead and not any(len(farm.outlooks) for farm in farms):
        raise GalecastError("day-ahead needs outlooks, and these farms have none. See docs/outlooks.md.")
    if metering_delay and is_intraday:
        log.warning("--metering-delay applies to current and day-ahead. The other models forecast from each reading.")
    tested, portfolios = _with_test_period(farms, rules), fleet_backtest.portfolio_series(farms, membership)
    intraday_rules = replace(rules, day_ahead_steps=0)
    of_day_ahead = PortfolioBacktest(rules, membership, metering_delay)
    of_current = PortfolioBacktest(rules, membership, metering_delay)
    # With a fleet, a farm's current forecasts wait for its refinements.
    current = {
        farm.farm_id: CurrentBacktest(farm, rules, metering_delay, of_current.keeper(farm.farm_id))
        for farm in (tested if CURRENT in written else ())
    }
    series = {each.farm_id: each for each in (*farms, *portfolios)}

    def work(farm: FarmSeries) -> None:
        with _unless_it_fails(farm):
            results.add(farm, forecasts(farm, intraday_rules) if is_intraday else ())
            if is_day_ahead:
                keep = of_day_ahead.keeper(farm.farm_id)
                results.add_outputs(farm, DAY_AHEAD, day_ahead_backtest.outputs_of(farm, rules, metering_delay, keep))
            if current and FLEET not in written:
                results.add_outputs(farm, CURRENT, current[farm.farm_id].rest())

    list(on_all_cores(work, tested, "Forecasting farms", bar))
    if FLEET in written:
        for name, issued in fleet_backtest.forecasts(farms, intraday_rules, membership, bar):
            results.add(series[name], [issued])
            results.add_outputs(series[name], CURRENT, current[name].through(issued) if name in current else ())
        for name, of_farm in current.items():
            results.add_outputs(series[name], CURRENT, of_farm.rest())
    for name, output in of_day_ahead.outputs(farms, bar) if is_day_ahead else ():
        results.add_outputs(series[name], DAY_AHEAD, [output])
    for name, output in of_current.outputs(farms, bar) if current else ():
        results.add_outputs(series[name], CURRENT, [output])


def _with_test_period(farms: Sequence[FarmSeries], rules: Rules) -> list[FarmSeries]:
    for farm in farms:
        if farm.period[-1] < rules.test_from:
            log.warning("Skipping %s: it has no readings in the test period.", farm.farm_id)
        elif farm.period[-1] - farm.period[0] < rules.training_periods:
            log.warning("%s has too little history to finish training: all its forecasts are warming up.", farm.farm_id)
    if not (tested := [farm for farm in farms if farm.period[-1] >= rules.test_from]):
        raise GalecastError(
            "no farm has readings to forecast in the test period. Check the data, and where the test begins."
        )
    return tested


@contextmanager
def _unless_it_fails(farm: FarmSeries) -> Iterator[None]:
    try:
        yield
    except NumericalFailure as error:
        log.error("Stopping %s: %s.", farm.farm_id, error)


class _Results:
    """Writes the chosen models' forecasts, and adds up every model's scores."""

    def __init__(self, rules: Rules, written: Sequence[str], sink: Sink) -> None:
        self._rules, self._written, self._sink = rules, written, sink
        self._lock, self._beside_outlooks = threading.Lock(), OutlookTotals(rules)
        self._totals: dict[str, list[pl.DataFrame]] = defaultdict(list)  # By farm, so that their order is fixed.
        self._current_totals: dict[str, list[pl.DataFrame]] = defaultdict(list)

    def add(self, farm: FarmSeries, chunks: Iterable[Forecasts]) -> None:
        for issued in chunks:
            self._totals[farm.farm_id].append(self._write_and_score(farm, issued).group_by(KEYS).agg(pl.sum(*SUMMED)))

    def add_outputs(self, farm: FarmSeries, model: str, outputs: Iterable[Output]) -> None:
        if model == CURRENT:
            self._add_current(farm, current_backtest.issued_in(outputs))
        else:
            self.add(farm, day_ahead_backtest.issued_in(outputs))

    def _add_current(self, farm: FarmSeries, chunks: Iterable[Issued]) -> None:
        """Add current forecasts, which do not have all their origins and steps in common with the baseline's."""
        for issued, step_flags, baseline in chunks:
            scores = self._write_and_score(farm, issued, step_flags)
            against = score(farm, self._rules, baseline) if baseline else scores.clear()
            against = against.select("period", "step", baseline_crps="crps", baseline_crps_mw="crps_mw")
            is_paired = pl.col("baseline_crps").is_not_null()
            paired = {f"paired_{name}": pl.col(name).filter(is_paired).sum() for name in ("crps", "crps_mw")}
            both = scores.join(against, ["period", "step"], "left", maintain_order="left")
            sums = pl.sum(*SUMMED, "baseline_crps", "baseline_crps_mw")
            self._current_totals[farm.farm_id].append(both.group_by(KEYS).agg(sums, medians=pl.sum("n"), **paired))

    def _write_and_score(self, farm: FarmSeries, issued: Forecasts, step_flags: Ints | None = None) -> pl.DataFrame:
        evaluated = Evaluated.of(farm, self._rules, issued)
        if issued.model in self._written:
            rows = forecast_file.table(farm, self._rules, issued, step_flags, evaluated)
            with self._lock:
                self._sink(rows)
        scores = score(farm, self._rules, issued, evaluated)
        scores = scores.with_columns(n=pl.lit(1, pl.UInt32), absolute_error_mw=pl.col("error_mw").abs())
        self._beside_outlooks.add(farm, issued.model, scores)
        return scores

    def means(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The mean scores of the models, and of the power outlooks."""
        totals = [_paired(_summed(self._totals))] if self._totals else []
        totals += [_summed(self._current_totals)] if self._current_totals else []
        if not totals:
            raise GalecastError(
                "no outlook reaches beyond the intraday steps in the test period. Check the outlooks' times."
            )
        return measures(pl.concat(totals, how="diagonal_relaxed")), self._beside_outlooks.means()


def _summed(by_farm: dict[str, list[pl.DataFrame]]) -> pl.DataFrame:
    return pl.concat(each for _, totals in sorted(by_farm.items()) for each in totals).group_by(KEYS).sum()


def _paired(totals: pl.DataFrame) -> pl.DataFrame:
    """The totals with the baseline's beside them. These models forecast the same periods as their baselines."""

    baseline = pl.col("model").replace_strict(
        {model: baseline_of(model) for model in totals["model"].unique()}, return_dtype=pl.String
    )

    def of_baseline(name: str) -> pl.Expr:
        return pl.col(name).filter(pl.col("model") == baseline).first().over("farm_id", "step", baseline)

    return totals.with_columns(
        medians="n",
        paired_crps="crps",
        paired_crps_mw="crps_mw",
        baseline_crps=of_baseline("crps"),
        baseline_crps_mw=of_baseline("crps_mw"),
    )
