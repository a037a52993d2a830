"""The report on a live run or a replay."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.fleet.events import BASE_MODEL
from galecast.fleet.events import MODEL as FLEET
from galecast.report import attention, figures, page
from galecast.report.page import Grid, Picture, Section
from galecast.store import queries, report_queries
from galecast.store.tables import LIVE
from galecast_models.names import BASELINE

MOST_CHARTS, CHARTS_AT_FIRST, CHART_PERIODS, MOST_ROWS = 48, 6, 96, 200
OWN_HISTORY = "history-only"
MEASURES = (
    "CRPS is a forecast's mean error, allowing for its spread; CRPS % is in per cent of capacity. Skill is the cut in "
    "it against persistence, which assumes that nothing changes. The columns in MW are not clipped to capacity, so a "
    "broken feed shows in them. MAE and bias are of the median."
)


def write(engine: Engine, run: str, farms: list[str] | None, path: Path, credit: str = "") -> None:
    queries.check_run(engine, run, farms)
    if (scores := queries.mean_scores(engine, run, farms)).is_empty():
        raise GalecastError(f"the run {run!r} has no scores for those farms yet. Run `galecast score`.")
    first, last, minutes = report_queries.span(engine, run, farms).row(0)
    report = _Report(engine, run, farms, minutes, queries.headline_steps(scores), *queries.without_portfolios(scores))
    doubts = attention.in_order(report_queries.attention(engine, run, farms))
    doubtful = list(dict.fromkeys(doubts["farm_id"]))
    sections = [attention.section(doubts), report.charts(doubtful), report.portfolios(), report.curtailment()]
    if len(report.of_farms):
        sections += [report.outlooks(), report.inputs(), report.accuracy(), report.calibration(), report.by_farm()]
    count = len(doubtful)
    opening = {0: "No farm needs", 1: "1 farm needs"}.get(count, f"{count:,} farms need")
    title = f"Galecast: {'the live run' if run == LIVE else run}, scored from {first:%Y-%m-%d} to {last:%Y-%m-%d} (UTC)"
    page.write(path, title, f"{opening} attention. {report.headline()}", list(filter(None, sections)), credit)


@dataclass
class _Report:
    engine: Engine
    run: str
    chosen: list[str] | None
    minutes: int
    steps: list[int]
    of_farms: pl.DataFrame  # Mean scores.
    of_portfolios: pl.DataFrame

    def __post_init__(self) -> None:
        self._farm_ids = list(dict.fromkeys(self.of_farms["farm_id"]))
        self._means = queries.by_model(self.of_farms if self._farm_ids else self.of_portfolios)
        self._best = self._means.row(0, named=True)

    def _lead(self, step: int) -> str:
        minutes = step * self.minutes
        return f"{minutes} min" if minutes % 60 else f"{minutes // 60} h"

    def _with_lead(self, scores: pl.DataFrame, *names: str) -> pl.DataFrame:
        rows = scores.filter(pl.col("step").is_in(self.steps))
        ahead = pl.Series("ahead", list(map(self._lead, rows["step"])), pl.String)
        return rows.select(*names, ahead, *queries.shown_measures(), forecasts="n")

    def headline(self) -> str:
        best = self._best
        skill = "" if best["skill"] is None else f", {100 * best['skill']:.1f}% better than persistence"
        return (
            f"The model {best['model']} is the most accurate {best['step'] * self.minutes} minutes ahead. "
            f"Over {best['n']:,} forecasts its CRPS is {100 * best['crps']:.2f}% of capacity{skill}."
        )

    def charts(self, doubtful: list[str]) -> Section:
        """The farms' charts. A large fleet has those that need attention, then portfolios, then the least skilful."""
        weakest = self.of_farms.filter(model=self._best["model"], step=self._best["step"]).sort("skill", "farm_id")
        scored = [*self.of_portfolios["farm_id"], *weakest["farm_id"], *self._farm_ids]
        known = set(scored)
        names = [name for name in dict.fromkeys(self.chosen or [*doubtful, *scored]) if name in known]
        shown = names if self.chosen else names[:MOST_CHARTS]
        pictures = [self._chart(name, bool(self.chosen) or at < CHARTS_AT_FIRST) for at, name in enumerate(shown)]
        text = "The median, and the range that should hold 80% of outcomes. Times are UTC. Choose the farms to show."
        more = f" For any of the other {len(names) - len(shown):,}, run galecast report --farm."
        return Section("Recent forecasts", text + more * (len(names) > len(shown)), list(pictures))

    def _chart(self, farm_id: str, is_shown: bool) -> Picture:
        latest = queries.latest_forecast(self.engine, self.run, farm_id).rows(named=True)
        model = latest[0]["model"] if latest else self._best["model"] if farm_id in self._farm_ids else FLEET
        past = report_queries.recent(self.engine, self.run, farm_id, model, CHART_PERIODS)
        ahead = [
            (row["period_start"], *np.interp(figures.RANGE, row["levels"], row["quantiles_mw"], np.nan, np.nan))
            for row in latest
        ]
        frame = pl.DataFrame(ahead, ["period_start", "p10_mw", "median_mw", "p90_mw"], orient="row")
        return Picture(f"{farm_id}, {model}", figures.recent(past, frame), farm_id, is_shown)

    def portfolios(self) -> Section | None:
        if (rows := self.of_portfolios.filter(model=FLEET).rename({"farm_id": "portfolio"})).is_empty():
            return None
        text = "Each is forecast as a whole, and is left out of the means over farms."
        return Section("Portfolios", text, [Grid("", self._with_lead(rows, "portfolio"))])

    def curtailment(self) -> Section | None:
        if (energy := report_queries.energy(self.engine, self.run, self.chosen, self.minutes / 60)).is_empty():
            return None
        metered, corrected = pl.col("metered_mwh"), pl.col("corrected_mwh")
        columns = {
            "farm": pl.col("farm_id"),
            "metered MWh": metered.round().cast(pl.Int64),
            "corrected MWh": corrected.round().cast(pl.Int64),
            "held back %": pl.when(corrected > 0).then(100 * (1 - metered / corrected)),
        }
        rows = energy.filter(metered != corrected).select(**columns).sort("held back %", descending=True)
        text = "Corrected power is what a farm could have delivered without instructions, and is what is forecast. "
        text += "These are the farms where the two differ." if len(rows) else "Here the two are the same throughout."
        return Section("Metered and corrected", text, [Grid("", rows.head(MOST_ROWS))] if len(rows) else [])

    def outlooks(self) -> Section | None:
        if (scores := queries.outlook_scores(self.engine, self.run, self.chosen)).is_empty():
            return None
        rows = queries.shown_outlook_scores(scores, queries.steps_of_outlooks(scores, self.steps))
        ahead = pl.Series("step", list(map(self._lead, rows["step"])), pl.String)
        text = (
            "Each power outlook, such as a vendor's, against our median, on the periods that both forecast. The "
            "outlook is its newest run that we could have had. Lower is better, and the figures are means over farms."
        )
        return Section(
            "Power outlooks beside ours", text, [Grid("", rows.with_columns(ahead).rename({"step": "ahead"}))]
        )

    def inputs(self) -> Section:
        models, rows, advice = set(self.of_farms["model"]), [], []
        own, own_model = ("Own history", OWN_HISTORY) if OWN_HISTORY in models else ("Own inputs", BASE_MODEL)
        for name, model, against, how in (
            (own, own_model, BASELINE, f"run {BASE_MODEL} and {BASELINE}"),
            ("Finer readings, weather", BASE_MODEL, OWN_HISTORY, f"run {OWN_HISTORY} beside {BASE_MODEL}"),
            ("Neighbours", FLEET, BASE_MODEL, f"run the model {FLEET}"),
        ):
            cuts = report_queries.cut_in_crps(self.engine, self.run, self._farm_ids, self.steps, model, against)
            if len(cuts):
                rows.append({"input": name, **{self._lead(step): cut and 100 * cut for step, cut in cuts.iter_rows()}})
            else:
                advice.append(f" To see the worth of {name.lower().replace(',', ' and')}, {how}.")
        text = "The cut in CRPS, in per cent, from adding each input to those above it, on the same days."
        return Section(
            "What each input is worth", text + "".join(advice), [Grid("", pl.DataFrame(rows))] if rows else []
        )

    def accuracy(self) -> Section:
        items: list[Picture | Grid] = [Grid("Means over farms", self._with_lead(self._means, "model"))]
        if len(self.steps) > 1:
            items.append(Picture("Skill by lead time", figures.skill_by_step(self._means, self.minutes)))
        return Section("Accuracy", MEASURES, items)

    def calibration(self) -> Section:
        curves = report_queries.calibration(self.engine, self.run, self.steps, self._farm_ids)
        pictures: list[Picture | Grid] = [
            Picture(f"{self._lead(step)} ahead", figures.reliability(curves.filter(step=step))) for step in self.steps
        ]
        return Section("Calibration", "A calibrated forecast lies on the diagonal.", pictures)

    def by_farm(self) -> Section:
        rows = self.of_farms.filter(step=self.steps[0]).select(
            farm="farm_id", model="model", skill=100 * pl.col("skill")
        )
        table = (
            rows.pivot("model", index="farm").sort(self._best["model"], nulls_last=True).drop(BASELINE, strict=False)
        )
        text = f"Skill in per cent, {self._lead(self.steps[0])} ahead. Worst first, up to {MOST_ROWS} farms."
        return Section("By farm", text, [Grid("", table.head(MOST_ROWS))])
