"""`galecast study`: the paper's case study, on any fleet."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from galecast.errors import GalecastError
from galecast.farm.rules import Rules
from galecast.jobs.cores import on_all_cores
from galecast.jobs.progress import Bar
from galecast.study import cases, sensitivity, tables
from galecast.study.cases import Case, Result
from galecast.study.quality import quality
from galecast.study.series import FarmSeries
from galecast_models.base import MASSES, Floats
from galecast_models.names import BASELINE
from galecast_models.paper import ar

FAN_MODEL, FAN_DAYS = "bayes-nu", 14
MAX_SHARE_OFF, MIN_SHARE_SCORED = 0.3, 0.9  # For the example farm.
Tables = dict[str, pl.DataFrame]

log = logging.getLogger(__name__)


class _Farm(NamedTuple):
    quality: list[dict[str, object]]
    results: list[tuple[Case, dict[str, Result]]]
    skipped: list[str]


def study(
    farms: Sequence[FarmSeries], unusable: dict[str, str], rules: Rules, draws: int, seed: int, bar: Bar
) -> Tables:
    if not farms:
        raise GalecastError("no farm has any output to study. Check the data.")
    farms = [FarmSeries.of(farm.farm_id, farm.rows[farm.has_outcome(farm.period)]) for farm in farms]
    span = min(farm.period[0] for farm in farms), max(farm.period[-1] for farm in farms) + 1

    def work(farm: FarmSeries) -> _Farm:
        done = _Farm(list(quality(farm, rules, span)), [], [])
        for case in cases.cases_of(farm, rules):
            if isinstance(case, str):
                done.skipped.append(case)
                continue
            results = {
                model: cases.assess(case, model, cases.train(case, model, rules), rules) for model in rules.models
            }
            if all(np.isfinite(result.crps) for result in results.values()) and results[BASELINE].crps > 0:
                done.results.append((case, results))
            else:
                done.skipped.append(f"{case.year}: a model's scores are not finite")
        return done

    studied = list(zip(farms, on_all_cores(work, farms, "Studying farms", bar), strict=True))
    skipped = [(farm.farm_id, reason) for farm, done in studied for reason in done.skipped]
    for farm_id, reason in skipped:
        log.warning("Skipping %s: %s.", farm_id, reason)
    every = [(case, results, bool(done.quality[0]["outlier"])) for _, done in studied for case, results in done.results]
    if not every:
        raise GalecastError(_why_no_case(int(span[0]), int(span[1]), rules))
    scores = pl.DataFrame([row for item in every for row in _scores(*item, rules)])
    # As in the paper, all but the summary is of the steady farms; of all farms if none is steady.
    chosen = [item[:2] for item in every if not item[2]] or [item[:2] for item in every]
    reliability = pl.concat(
        _reliability(case, model, result, rules) for case, results in chosen for model, result in results.items()
    )
    bands, depths = tables.boxplots(reliability)
    example, results = min(
        chosen,
        key=lambda item: (
            np.ptp([item[1][m].crps for m in sensitivity.TARGETS]) / item[1][BASELINE].crps + _dullness(item[0], rules)
        ),
    )
    found = {
        "summary": tables.summary(scores),
        "scores": scores,
        "ranks": tables.ranks(scores.filter(pl.col("farm_id").is_in([case.farm_id for case, _ in chosen]))),
        "comparisons": tables.comparisons(_daily(chosen, rules), rules.models, seed),
        "data_quality": pl.DataFrame([row for _, done in studied for row in done.quality], infer_schema_length=None),
        "skipped": pl.DataFrame(
            [*unusable.items(), *skipped], {"farm_id": pl.String, "reason": pl.String}, orient="row"
        ),
        "reliability": reliability,
        "functional_boxplots": bands,
        "band_depths": depths,
        "fan_chart": _fan(example, rules),
    }
    if draws:
        found["sensitivity"] = sensitivity.sensitivity(example, results[BASELINE].crps, rules, draws, seed, bar)
    return found


def _why_no_case(first: int, end: int, rules: Rules) -> str:
    days, needed = (end - first) // rules.periods_per_day, cases.MIN_DAYS * rules.periods_per_day
    cause = f"no farm has {cases.MIN_DAYS} days of usable readings to train on and as many to test on."
    if end - first < 2 * needed:
        return (
            f"{cause} The data spans {days} days. Get more, or compare the models with `galecast backtest --steps 1`."
        )
    earliest, latest = first + needed + rules.periods_per_day - 1, end - needed
    if first + needed <= rules.test_from <= latest:
        return f"{cause} See the reasons above, or compare the models with `galecast backtest --steps 1`."
    dates = f"{rules.start_of(earliest):%Y-%m-%d} and {rules.start_of(latest):%Y-%m-%d}"
    return f"{cause} {'Move' if rules.test_from else 'Give'} --test-from between {dates}."


def _dullness(case: Case, rules: Rules) -> float:
    """How poor an example a farm makes. The best is one where the adaptive methods do alike while it is running."""
    share_off, _ = cases.bound_shares(case.series)
    absent = len(case.scored) < MIN_SHARE_SCORED * 365 * rules.periods_per_day
    return float(share_off > MAX_SHARE_OFF) + float(absent)


def _scores(case: Case, results: dict[str, Result], outlier: bool, rules: Rules) -> list[dict[str, object]]:
    return [
        {
            "farm_id": case.farm_id,
            "year": case.year,
            "model": model,
            "outlier": outlier,
            "n": len(case.scored),
            "crps_pct": 100 * result.crps,
            "skill_pct": 100 * (1 - result.crps / results[BASELINE].crps),
            "miscalibration_pct": 100 * float(np.abs(result.below - rules.levels).max()),
        }
        for model, result in results.items()
    ]


def _reliability(case: Case, model: str, result: Result, rules: Rules) -> pl.DataFrame:
    names = {"farm_id": case.farm_id, "year": case.year, "model": model}
    return pl.DataFrame({**names, "level": rules.levels, "observed_share": result.below})


def _daily(chosen: list[tuple[Case, dict[str, Result]]], rules: Rules) -> Floats:
    totals: dict[int, Floats] = defaultdict(lambda: np.zeros(len(rules.models)))
    for case, results in chosen:
        sums = np.column_stack([results[model].daily for model in rules.models])
        for day, row in zip(cases.days_of(case, rules)[0].tolist(), sums, strict=True):
            totals[day] += row
    return np.array([totals[day] for day in sorted(totals)])


def _fan(case: Case, rules: Rules) -> pl.DataFrame:
    """The test fortnight with the fewest gaps and the widest range of output, with nu as it stood at each forecast."""
    period, power = case.series[:2]
    length = min(FAN_DAYS * rules.periods_per_day, len(period) - case.split)
    starts = range(case.split, len(period) - length + 1, rules.periods_per_day)
    first = min(starts, key=lambda at: (period[at + length - 1] - period[at - 1], -power[at : at + length].std()))
    state, rows = cases.train(case, FAN_MODEL, rules), []
    values = cases.forecast(case, FAN_MODEL, state, rules, case.split, first)[-1]
    for row in range(first, first + length):
        if period[row] == period[row - 1] + 1:
            start = rules.start_of(int(period[row]))
            nu, quantiles = ar.fields(state)["nu"], values[:-MASSES]
            rows.append((case.farm_id, case.year, FAN_MODEL, start, power[row], nu, *quantiles))
        values = cases.forecast(case, FAN_MODEL, state, rules, row, row + 1)[-1]
    names = [
        "farm_id",
        "year",
        "model",
        "period_start",
        "observed_mw",
        "nu",
        *(f"q{level:g}" for level in rules.levels),
    ]
    return pl.DataFrame(rows, names, orient="row")
