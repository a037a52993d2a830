"""`galecast backtest --gate`: of all the forecasts that are issued, only those that a bid would have been made from."""

import logging
import math
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from galecast.desk import days, gate_scores, trial
from galecast.desk.days import Gate
from galecast.errors import GalecastError
from galecast.farm.events import Forecasts, Output
from galecast.farm.rules import Rules
from galecast.fleet.membership import Membership
from galecast.jobs.progress import Bar
from galecast.study import backtest, forecast_file
from galecast.study.backtest import Plan, Scores
from galecast.study.forecast_file import Sink
from galecast.study.series import FarmSeries
from galecast_models.base import Ints
from galecast_models.names import CURRENT, DAY_AHEAD, FLEET

KEPT_COLUMNS = ["farm_id", "model", "period_start", "mean_mw", "observed_mw", "crps", "crps_mw"]
SAID_SCHEMA: dict[str, pl.DataType | type[pl.DataType]] = {
    "farm_id": pl.String,
    "source": pl.String,
    "period_start": pl.Datetime("us", "UTC"),
    "outlook_mw": pl.Float64,
}
Standing = tuple[Forecasts, Ints | None]  # One forecast, and its steps' flags if it is a current one.

log = logging.getLogger(__name__)


def at_gate(plan: Plan, gate: Gate, sink: Sink, bar: Bar) -> Scores:
    """Do as `backtest` does, for the gate's forecasts. Each source on trial costs one more run, which uses it."""
    farms, rules, written, membership, _ = plan
    if not {CURRENT, DAY_AHEAD} & set(written) or set(written) - {CURRENT, DAY_AHEAD, FLEET}:
        raise GalecastError("only current and day-ahead reach the day after a gate. Choose those, or leave --gate out.")

    def rows_under(its_rules: Rules, its_sink: Sink) -> pl.DataFrame:
        results = _GateResults(its_rules, gate, its_sink)
        backtest.run(plan._replace(rules=its_rules), results, bar)
        return results.rows()

    rows, said, trials = rows_under(rules, sink), _said_at_gate(farms, rules, membership, gate), []
    if rows.drop_nulls("observed_mw").is_empty():
        raise GalecastError(
            f"no forecast from a gate at {gate} reaches a reading of the next day. That needs outlooks that are not on "
            "trial, and a horizon of up to 48 hours. Check those, and where the test begins."
        )
    for source in rules.trial_sources:
        if (of_source := said.filter(source=source)).is_empty():
            log.warning("%r gives no power for the day after a gate, so it is not compared.", source)
            continue
        others = tuple(each for each in rules.trial_sources if each != source)
        trials.append(trial.compare(rows, rows_under(replace(rules, trial_sources=others), _drop), of_source, gate))
    of_trials = pl.concat(trials, how="diagonal_relaxed") if trials else pl.DataFrame()
    return Scores(
        gate_scores.measures(rows, gate, rules.period_seconds), gate_scores.beside_outlooks(rows, said), of_trials
    )


def _drop(_: pa.Table) -> None:
    """The sink for forecasts that are only compared."""


class _GateResults:
    """The results at a gate. Whenever one closes, the next day of each farm's newest forecast is written."""

    def __init__(self, rules: Rules, gate: Gate, sink: Sink) -> None:
        self._rules, self._gate, self._sink, self._lock = rules, gate, sink, threading.Lock()
        self._standing: dict[tuple[str, str], tuple[FarmSeries, Standing]] = {}  # By farm and model.
        self._kept = [forecast_file.schema(rules).empty_table().select(KEPT_COLUMNS)]

    def add(self, farm: FarmSeries, chunks: Iterable[Forecasts]) -> None:
        """Pass over intraday forecasts, which do not reach the next day."""

    def add_outputs(self, farm: FarmSeries, model: str, outputs: Iterable[Output]) -> None:
        for forecast, step_flags in (each for output in outputs for each in _one_by_one(output, model)):
            if before := self._standing.get((farm.farm_id, model)):
                self._write(*before, until=forecast.issued_at[0] / 1000)
            self._standing[farm.farm_id, model] = farm, (forecast, step_flags)

    def rows(self) -> pl.DataFrame:
        """The numbers that are scored, once the last forecasts have been written."""
        for farm, standing in self._standing.values():
            self._write(farm, standing, until=math.inf)
        frames = (pl.DataFrame(each).with_columns(pl.col("farm_id", "model").cast(pl.String)) for each in self._kept)
        return pl.concat(frames).sort("farm_id", "model", "period_start")

    def _write(self, farm: FarmSeries, standing: Standing, until: float) -> None:
        """Write a forecast's part of each day whose gate closed while it stood."""
        forecast, step_flags = standing
        day = self._gate.next_day(forecast.issued_at[0] / 1000)
        reach = (forecast.origin[0] + forecast.values.shape[1] + 1) * self._rules.period_seconds
        while self._gate.closes(day) < min(until, reach):
            start, end = days.bounds(day, self._gate.zone)
            table = forecast_file.table(farm, self._rules, forecast, step_flags)
            seconds = pc.divide(table["period_start"].cast(pa.int64()), 10**6).to_numpy()
            if len(table := table.filter((start <= seconds) & (seconds < end))):
                with self._lock:
                    self._sink(table)
                    self._kept.append(table.select(KEPT_COLUMNS))
            day += days.ONE_DAY


def _one_by_one(output: Output, model: str) -> Iterator[Standing]:
    if model == CURRENT:
        yield from ((each.forecast, np.array([each.details.flags])) for each in output.current)
    for forecasts in (each for each in output.forecasts if each.model == model):
        yield from ((forecasts.rows(slice(row, row + 1)), None) for row in range(len(forecasts.origin)))


def _said_at_gate(farms: Sequence[FarmSeries], rules: Rules, membership: Membership, gate: Gate) -> pl.DataFrame:
    """What each power outlook's newest run at the gate said of each period. A portfolio's is its members' sum."""
    of_farms = pl.concat([pl.DataFrame(schema=SAID_SCHEMA), *map(partial(_said_of_farm, rules, gate), farms)])
    members = [
        (name, farm_id, share)
        for name in membership.portfolios
        for farm_id, share in membership.shares_in(name).items()
    ]
    schema = {"portfolio_id": pl.String, "farm_id": pl.String, "share": pl.Float64}
    return gate_scores.with_portfolios(of_farms, pl.DataFrame(members, schema, orient="row"))


def _said_of_farm(rules: Rules, gate: Gate, farm: FarmSeries) -> pl.DataFrame:
    frames, starts = [pl.DataFrame(schema=SAID_SCHEMA)], farm.period * rules.period_seconds
    if by_source := farm.outlooks.power_said(farm.period, rules.period_seconds, rules.steps):
        closes = np.array([gate.closes(days.day_at(start, gate.zone)) for start in starts.tolist()])
        for source, row, available_at, power in by_source:
            is_known = available_at <= closes[row]
            runs = pl.DataFrame({"period_start": 10**6 * starts[row[is_known]], "outlook_mw": power[is_known]})
            newest = runs.unique("period_start", keep="last").with_columns(
                farm_id=pl.lit(farm.farm_id), source=pl.lit(source)
            )
            frames.append(newest.select(pl.col(name).cast(kind) for name, kind in SAID_SCHEMA.items()))
    return pl.concat(frames)
