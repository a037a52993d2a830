"""`galecast backtest`: files to forecasts, through the live farm, with no server."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from galecast.errors import GalecastError
from galecast.farm.events import Forecasts
from galecast.farm.learning.farm_model import NumericalFailure
from galecast.farm.rules import Rules
from galecast.fleet.events import MODEL as FLEET
from galecast.fleet.membership import Membership
from galecast.jobs.cores import on_all_cores
from galecast.jobs.progress import Bar
from galecast.scoring.measures import KEYS, measures
from galecast.study import fleet_backtest
from galecast.study.day_ahead_backtest import DayAheadBacktest
from galecast.study.outlook_scores import OutlookTotals
from galecast.study.series import FarmSeries
from galecast_models.base import MASSES, Ints
from galecast_models.names import DAY_AHEAD, baseline_of
from galecast_models.scoring import evaluate, medians

CHUNK_NUMBERS = 8_000_000
SUMMED = "n", "crps", "crps_mw", "absolute_error_mw", "error_mw"
Sink = Callable[[pa.Table], None]

log = logging.getLogger(__name__)


def forecasts(series: FarmSeries, rules: Rules) -> Iterator[Forecasts]:
    """Each model's forecasts that can reach the test period, as many at a time as memory allows."""
    farm, size = series.new_farm(rules), max(CHUNK_NUMBERS // (len(rules.models) * rules.steps * len(rules.levels)), 1)
    first = int(series.period.searchsorted(rules.test_from - rules.steps))
    farm.apply_rows(series.rows[:first], publish=False)
    for start in range(first, len(series.period), size):
        yield from farm.apply_rows(series.rows[start : start + size]).forecasts


def _steps_and_targets(issued: Forecasts) -> tuple[NDArray[np.int32], Ints]:
    """The step and the target period of every step of every forecast."""
    origins, steps, _ = issued.values.shape
    step = np.tile(np.arange(1, steps + 1, dtype=np.int32), origins)
    return step, np.repeat(issued.origin, steps) + step


def score(farm: FarmSeries, rules: Rules, issued: Forecasts) -> pl.DataFrame:
    """The scores of every step whose target has an outcome in the test period. `row` is its place in the series."""
    (step, target), levels = _steps_and_targets(issued), np.array(rules.levels)
    capacity = np.repeat(issued.capacity, issued.values.shape[1])
    known = np.isin(target, farm.period) & (target >= rules.test_from) & (capacity > 0)
    row = farm.period.searchsorted(target[known])
    values, outcomes = issued.values.reshape(len(step), -1)[known], farm.corrected[row]
    crps, crps_mw, _ = evaluate(values, levels, outcomes, capacity[known])
    columns = {"crps": crps, "crps_mw": crps_mw, "error_mw": medians(values, levels) - outcomes}
    scores = pl.DataFrame({"period": target[known], "row": row, "step": step[known], **columns})
    return scores.with_columns(farm_id=pl.lit(farm.farm_id), model=pl.lit(issued.model))


def schema(rules: Rules) -> pa.Schema:
    name, quantiles = pa.dictionary(pa.int32(), pa.string()), [(f"q{level:g}", pa.float64()) for level in rules.levels]
    keys = [("farm_id", name), ("model", name), ("period_start", pa.timestamp("us", "UTC")), ("step", pa.int32())]
    return pa.schema([*keys, *quantiles, ("observed_mw", pa.float64())])


@contextmanager
def parquet_file(path: Path, rules: Rules) -> Iterator[Sink]:
    """A sink that writes to a Parquet file, which takes its name only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished, keys = path.with_name(f".{path.stem}.part"), schema(rules).names[:4]
    try:
        with pq.ParquetWriter(unfinished, schema(rules), use_dictionary=keys, write_statistics=keys) as writer:
            yield writer.write_table
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _table(farm: FarmSeries, rules: Rules, issued: Forecasts) -> pa.Table:
    """The steps whose targets are in the test period, as rows of the forecasts' file."""
    step, target = _steps_and_targets(issued)
    keep = target >= rules.test_from
    quantiles = issued.values.reshape(len(step), len(rules.levels) + MASSES)[keep].T[:-MASSES]
    target, same = target[keep], np.zeros(keep.sum(), np.int32)
    names = (pa.DictionaryArray.from_arrays(same, [name]) for name in (farm.farm_id, issued.model))
    known, observed = np.isin(target, farm.period), np.zeros(len(target))
    observed[known] = farm.corrected[farm.period.searchsorted(target[known])]
    columns = [*names, target * rules.period_seconds * 10**6, step[keep], *quantiles, pa.array(observed, mask=~known)]
    return pa.table(columns, schema=schema(rules))


def backtest(
    farms: Sequence[FarmSeries],
    rules: Rules,
    written: Sequence[str],
    membership: Membership,
    sink: Sink,
    bar: Bar,
    metering_delay: int = 0,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Give the `written` models' forecasts to the sink, in chunks. Returns their mean scores, and power outlooks'.

    The day-ahead model has each reading only `metering_delay` seconds after its period.
    """
    is_intraday, is_day_ahead = bool(set(written) - {DAY_AHEAD}), DAY_AHEAD in written
    if is_day_ahead and not any(len(farm.outlooks) for farm in farms):
        raise GalecastError("day-ahead needs outlooks, and these farms have none. See docs/outlooks.md.")
    if metering_delay and is_intraday:
        log.warning("--metering-delay applies to day-ahead alone. The other models forecast from each reading.")
    for farm in farms:
        if farm.period[-1] < rules.test_from:
            log.warning("Skipping %s: it has no readings in the test period.", farm.farm_id)
        elif farm.period[-1] - farm.period[0] < rules.training_periods:
            log.warning("%s has too little history to finish training: all its forecasts are warming up.", farm.farm_id)
    every_farm, portfolios = farms, fleet_backtest.portfolio_series(farms, membership)
    if not (farms := [farm for farm in farms if farm.period[-1] >= rules.test_from]):
        raise GalecastError(
            "no farm has readings to forecast in the test period. Check the data, and where the test begins."
        )
    intraday_rules = replace(rules, day_ahead_steps=0)
    lock, beside_outlooks = threading.Lock(), OutlookTotals(rules)
    day_ahead = DayAheadBacktest(rules, membership, metering_delay)

    def write_and_score(farm: FarmSeries, issued: Forecasts) -> pl.DataFrame:
        if issued.model in written:
            table = _table(farm, rules, issued)
            with lock:
                sink(table)
        scores = score(farm, rules, issued).with_columns(
            n=pl.lit(1, pl.UInt32), absolute_error_mw=pl.col("error_mw").abs()
        )
        beside_outlooks.add(farm, issued.model, scores)
        return scores.group_by(KEYS).agg(pl.sum(*SUMMED))

    def work(farm: FarmSeries) -> list[pl.DataFrame]:
        totals = []
        try:
            for issued in forecasts(farm, intraday_rules) if is_intraday else ():
                totals.append(write_and_score(farm, issued))
            for issued in day_ahead.of_farm(farm) if is_day_ahead else ():
                totals.append(write_and_score(farm, issued))
        except NumericalFailure as error:
            log.error("Stopping %s: %s.", farm.farm_id, error)
        return totals

    totals = [each for of_farm in on_all_cores(work, farms, "Forecasting farms", bar) for each in of_farm]
    series = {each.farm_id: each for each in (*every_farm, *portfolios)}
    for name, issued in (
        fleet_backtest.forecasts(every_farm, intraday_rules, membership, bar) if FLEET in written else ()
    ):
        totals.append(write_and_score(series[name], issued))
    for done, portfolio in enumerate(portfolios if is_day_ahead else (), 1):
        totals += [write_and_score(portfolio, issued) for issued in day_ahead.of_portfolio(portfolio)]
        bar("Forecasting portfolios", done, len(portfolios))
    if not totals:
        raise GalecastError(
            "no outlook reaches beyond the intraday steps in the test period. Check the outlooks' times."
        )
    return measures(_paired(pl.concat(totals).group_by(KEYS).agg(pl.sum(*SUMMED)))), beside_outlooks.means()


def _paired(totals: pl.DataFrame) -> pl.DataFrame:
    """The totals with the baseline's beside them. In a backtest, every model forecasts the same periods."""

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
