"""`galecast backtest`: files to forecasts, through the live learner, with no server."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from galecast.errors import GalecastError
from galecast.farm.learner import Issued, Learner, NumericalFailure
from galecast.farm.rules import Rules
from galecast.fleet.events import MODEL as FLEET
from galecast.fleet.membership import Membership
from galecast.jobs.cores import on_all_cores
from galecast.jobs.progress import Bar
from galecast.study import fleet_backtest
from galecast.study.series import FarmSeries
from galecast_models.base import MASSES, Floats, Ints
from galecast_models.registry import BASELINE
from galecast_models.scoring import evaluate, medians

CHUNK_NUMBERS = 8_000_000
MEANS = ["crps", "crps_mw", "mae_mw", "bias_mw"]
Sink = Callable[[pa.Table], None]

log = logging.getLogger(__name__)


def forecasts(farm: FarmSeries, rules: Rules) -> Iterator[tuple[Ints, Floats, dict[str, Issued]]]:
    """Origins, capacities and each model's forecasts, a piece at a time, for all that can reach the test period."""
    learner, size = Learner(), max(CHUNK_NUMBERS // (len(rules.models) * rules.steps * len(rules.levels)), 1)
    first = int(farm.period.searchsorted(rules.test_from - rules.steps))
    learner.advance(rules, farm.inputs.rows(slice(first)), farm.outlooks, 0)
    for start in range(first, len(farm.period), size):
        inputs = farm.inputs.rows(slice(start, start + size))
        yield inputs.period, *learner.advance(rules, inputs, farm.outlooks, len(inputs.period))


def score(farm: FarmSeries, rules: Rules, origin: Ints, capacity: Floats, issued: dict[str, Issued]) -> pl.DataFrame:
    """One row for each model, step and target that has an outcome in the test period."""
    frames, levels = [], np.array(rules.levels)
    step = np.tile(np.arange(1, rules.steps + 1, dtype=np.int32), len(origin))
    target, capacity = np.repeat(origin, rules.steps) + step, np.repeat(capacity, rules.steps)
    known = np.isin(target, farm.period) & (target >= rules.test_from) & (capacity > 0)
    outcomes = farm.corrected[farm.period.searchsorted(target[known])]
    for model, each in issued.items():
        values = each.values.reshape(len(step), -1)[known]
        crps, crps_mw, _ = evaluate(values, levels, outcomes, capacity[known])
        columns = {"crps": crps, "crps_mw": crps_mw, "error": medians(values, levels) - outcomes}
        scores = pl.DataFrame({"period": target[known], "step": step[known], **columns})
        frames.append(scores.with_columns(farm_id=pl.lit(farm.farm_id), model=pl.lit(model)))
    return pl.concat(frames)


def schema(rules: Rules) -> pa.Schema:
    name, quantiles = pa.dictionary(pa.int32(), pa.string()), [(f"q{level:g}", pa.float64()) for level in rules.levels]
    keys = [("farm_id", name), ("model", name), ("period_start", pa.timestamp("us", "UTC")), ("step", pa.int32())]
    return pa.schema([*keys, *quantiles, ("observed_mw", pa.float64())])


@contextmanager
def parquet_file(path: Path, rules: Rules) -> Iterator[Sink]:
    """It takes its name only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished, keys = path.with_name(f".{path.stem}.part"), schema(rules).names[:4]
    try:
        with pq.ParquetWriter(unfinished, schema(rules), use_dictionary=keys, write_statistics=keys) as writer:
            yield writer.write_table
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _table(farm: FarmSeries, model: str, rules: Rules, origin: Ints, values: Floats) -> pa.Table:
    step = np.tile(np.arange(1, rules.steps + 1, dtype=np.int32), len(origin))
    target = np.repeat(origin, rules.steps) + step
    keep = target >= rules.test_from
    quantiles = values.reshape(len(step), len(rules.levels) + MASSES)[keep].T[:-MASSES]
    target, same = target[keep], np.zeros(keep.sum(), np.int32)
    names = (pa.DictionaryArray.from_arrays(same, [name]) for name in (farm.farm_id, model))
    known, observed = np.isin(target, farm.period), np.zeros(len(target))
    observed[known] = farm.corrected[farm.period.searchsorted(target[known])]
    columns = [*names, target * rules.period_seconds * 10**6, step[keep], *quantiles, pa.array(observed, mask=~known)]
    return pa.table(columns, schema=schema(rules))


def backtest(
    farms: Sequence[FarmSeries], rules: Rules, written: Sequence[str], membership: Membership, sink: Sink, bar: Bar
) -> pl.DataFrame:
    """Give the `written` models' forecasts to the sink, in pieces. Returns mean scores by farm, model and step."""
    for farm in farms:
        if farm.period[-1] < rules.test_from:
            log.warning("Skipping %s: it has no readings in the test period.", farm.farm_id)
        elif farm.period[-1] - farm.period[0] < rules.training_periods:
            log.warning("%s has too little history to finish training: all its forecasts are warming up.", farm.farm_id)
    every_farm, portfolios = farms, fleet_backtest.portfolio_series(farms, membership) if FLEET in written else []
    if not (farms := [farm for farm in farms if farm.period[-1] >= rules.test_from]):
        raise GalecastError(
            "no farm has readings to forecast in the test period. Check the data, and where the test begins."
        )
    lock = threading.Lock()

    def record(farm: FarmSeries, origin: Ints, capacity: Floats, issued: dict[str, Issued]) -> pl.DataFrame:
        for model in (model for model in written if model in issued):
            table = _table(farm, model, rules, origin, issued[model].values)
            with lock:
                sink(table)
        scores = score(farm, rules, origin, capacity, issued)
        scores = scores.with_columns(mae_mw=pl.col("error").abs(), bias_mw=pl.col("error"))
        return scores.group_by("farm_id", "model", "step").agg(pl.sum(*MEANS), n=pl.len())

    def work(farm: FarmSeries) -> list[pl.DataFrame]:
        totals = []
        try:
            for piece in forecasts(farm, rules):
                totals.append(record(farm, *piece))
        except NumericalFailure as error:
            log.error("Stopping %s: %s.", farm.farm_id, error)
        return totals

    totals = [part for parts in on_all_cores(work, farms, "Forecasting farms", bar) for part in parts]
    series = {each.farm_id: each for each in (*every_farm, *portfolios)}
    for name, each in fleet_backtest.forecasts(every_farm, rules, membership, bar) if FLEET in written else ():
        issued = {each.model: Issued(each.values, each.warming_up, each.flags)}
        totals.append(record(series[name], each.origin, each.capacity, issued))
    sums = pl.concat(totals).group_by("farm_id", "model", "step").agg(pl.sum("n", *MEANS))
    means = sums.with_columns(pl.col(MEANS) / pl.col("n"), skill=_skill("crps"), skill_mw=_skill("crps_mw"))
    columns = "farm_id", "model", "step", "n", "crps", "crps_mw", "skill", "skill_mw", "mae_mw", "bias_mw"
    return means.select(columns).sort("farm_id", "model", "step")


def _skill(score: str) -> pl.Expr:
    baseline = pl.col(score).filter(pl.col("model") == BASELINE).first().over("farm_id", "step")
    return (1 - pl.col(score) / baseline).fill_nan(None)
