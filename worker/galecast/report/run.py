"""The report on a live run or a replay."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import polars as pl
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.fleet.events import BASE_MODEL
from galecast.report import attention, current, figures, page, storms, tomorrow
from galecast.report.charts import chart
from galecast.report.page import Grid, Picture, Section
from galecast.settings import Settings
from galecast.store import portfolios, queries, report_queries
from galecast.store.tables import LIVE
from galecast_models.names import BASELINE, DAY_AHEAD, FLEET

MOST_CHARTS, CHARTS_AT_FIRST, MOST_ROWS = 48, 6, 200
OWN_HISTORY = "history-only"
MEASURES = (
    "CRPS is a forecast's mean error, allowing for its spread; CRPS % is in per cent of capacity. Skill is the cut in "
    "it against persistence, which assumes that nothing changes. The columns in MW are not clipped to capacity, so a "
    "broken feed shows in them. MAE and bias are of the median."
)


def write(
    engine: Engine,
    settings: Settings,
    run: str,
    farms: list[str] | None,
    path: Path,
    credit: str = "",
    every: float | None = None,
) -> None:
    queries.check_run(engine, run, farms)
    now, (first, last, minutes) = datetime.now(settings.zone), report_queries.span(engine, run, farms).row(0)
    if not (ids := sorted(farms or queries.farm_ids(engine, run))) and not every:
        raise GalecastError(f"the run {run!r} has no farms yet. Send readings, and run `galecast run`.")
    of_current, intraday, day_ahead = queries.by_horizon(queries.mean_scores(engine, run, farms))
    report = _Report(
        engine, run, farms, minutes, queries.headline_steps(intraday), *queries.without_portfolios(intraday)
    )
    reasons = attention.in_order(report_queries.attention(engine, run, farms))
    needing_attention = list(dict.fromkeys(reasons["farm_id"]))
    sections = [
        *report.forecasts(settings, ids, needing_attention, now),
        attention.section(reasons),
        report.portfolios(),
    ]
    sections += [
        report.current_scores(of_current),
        report.day_ahead(day_ahead),
        report.outlooks(),
        report.curtailment(),
    ]
    if len(report.of_farms):
        sections += [
            report.inputs(),
            report.accuracy(),
            report.calibration(pl.concat([of_current, day_ahead])),
            report.by_farm(),
        ]
    count = len(needing_attention)
    opening = {0: "No farm needs", 1: "1 farm needs"}.get(count, f"{count:,} farms need")
    title = f"Galecast: {'the live run' if run == LIVE else run}, at {now:%Y-%m-%d %H:%M} {settings.local_timezone}"
    title += f", scored from {first:%Y-%m-%d} to {last:%Y-%m-%d}" if first else ""
    page.write(path, title, f"{opening} attention. {report.headline()}", list(filter(None, sections)), credit, every)


@dataclass
class _Report:
    """The sections that are made from a run's scores and forecasts."""

    engine: Engine
    run: str
    chosen: list[str] | None
    minutes: int
    steps: list[int]
    of_farms: pl.DataFrame  # The intraday models' mean scores.
    of_portfolios: pl.DataFrame

    def __post_init__(self) -> None:
        self._farm_ids = list(dict.fromkeys(self.of_farms["farm_id"]))
        self._means = queries.by_model(self.of_farms if self._farm_ids else self.of_portfolios)
        self._best = self._means.row(0, named=True) if len(self._means) else {}

    def _lead(self, step: int) -> str:
        minutes = step * self.minutes
        return f"{minutes} min" if minutes % 60 else f"{minutes // 60} h"

    def _with_lead(self, scores: pl.DataFrame, *names: str, steps: list[int] | None = None) -> pl.DataFrame:
        rows = scores.filter(pl.col("step").is_in(steps or self.steps))
        ahead = pl.Series("ahead", list(map(self._lead, rows["step"])), pl.String)
        return rows.select(*names, ahead, *queries.shown_measures(), forecasts="n")

    def headline(self) -> str:
        if not (best := self._best):
            return "Nothing has been scored yet."
        skill = "" if best["skill"] is None else f", {100 * best['skill']:.1f}% better than persistence"
        return (
            f"The model {best['model']} is the most accurate {best['step'] * self.minutes} minutes ahead. "
            f"Over {best['n']:,} forecasts its CRPS is {100 * best['crps']:.2f}% of capacity{skill}."
        )

    def forecasts(
        self, settings: Settings, ids: list[str], needing_attention: list[str], now: datetime
    ) -> Iterator[Section]:
        """Tomorrow, the coming hours and the charts. Portfolios come first, and then farms that need attention."""
        period, rows = timedelta(minutes=self.minutes), queries.current_forecasts(self.engine, self.chosen)
        found = {name: each for (name,), each in rows.partition_by("farm_id", as_dict=True).items() if self.run == LIVE}
        with self.engine.connect() as connection:
            books = sorted(portfolios.known_ids(connection, self.run) & {*ids, *found})
        names = list(dict.fromkeys([*books, *(name for name in needing_attention if name in ids), *ids]))
        if self.run == LIVE:
            in_service = [name for name in books if name in found]
            if first := tomorrow.section(self.engine, in_service or names[:MOST_CHARTS], settings, now):
                yield first
            times = report_queries.input_times(self.engine, self.chosen).iter_rows()
            inputs = {name: current.InputTimes(*both) for name, *both in times}
            without = [name for name in names if name not in found]
            in_order = {name: found[name] for name in names if name in found}
            if warning := storms.section(in_order, period, now.tzinfo):
                yield warning
            yield current.section(in_order, inputs, without, period, now)
        best = pl.concat([self.of_farms, self.of_portfolios]).sort("step", "crps").unique("farm_id", keep="first")
        models = dict(best.select("farm_id", "model").iter_rows())
        names = [name for name in names if name in models or name in found]
        shown = names if self.chosen else names[:MOST_CHARTS]
        pictures = [
            chart(self.engine, self.run, name, models.get(name, BASE_MODEL), found.get(name), period, now)._replace(
                is_shown=bool(self.chosen) or at < CHARTS_AT_FIRST
            )
            for at, name in enumerate(shown)
        ]
        text = "The median, and the range that should hold 80% of outcomes. Choose the farms to show."
        more = f" For any of the other {len(names) - len(shown):,}, run galecast report --farm."
        if pictures:
            yield Section("Charts", text + more * (len(names) > len(shown)), list(pictures))

    def current_scores(self, scores: pl.DataFrame) -> Section | None:
        if (farms := queries.without_portfolios(scores)[0]).is_empty():
            return None
        rows = self._with_lead(queries.by_model(farms), "model", steps=queries.headline_steps(farms))
        text = "This is the forecast that the first tables show. It has a skill for as long as persistence reaches."
        return Section("How good the current forecast has been", text, [Grid("Means over farms", rows)])

    def day_ahead(self, scores: pl.DataFrame) -> Section | None:
        if scores.is_empty():
            return None
        farms, books = queries.without_portfolios(scores)
        steps, items = queries.headline_steps(scores), list[Picture | Grid]()
        if len(farms):
            items.append(Grid("Means over farms", self._with_lead(queries.by_model(farms), "model", steps=steps)))
        if len(books := books.filter(model=DAY_AHEAD).rename({"farm_id": "portfolio"})):
            items.append(Grid("Portfolios", self._with_lead(books, "portfolio", steps=steps)))
        return Section(
            "A day ahead", "Here skill is the cut in CRPS against climatology, the farm's usual output.", items
        )

    def portfolios(self) -> Section | None:
        if (rows := self.of_portfolios.filter(model=FLEET).rename({"farm_id": "portfolio"})).is_empty():
            return None
        text = "Each is forecast from its members, and is left out of the means over farms."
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
        rows = queries.shown_outlook_scores(
            scores, queries.steps_of_outlooks(scores, [*self.steps, *queries.headline_steps(scores)])
        )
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

    def calibration(self, of_day_ahead: pl.DataFrame) -> Section:
        """`of_day_ahead` has the scores of the models that reach beyond the intraday steps."""
        further = [step for step in queries.headline_steps(of_day_ahead) if step > max(self.steps)]
        steps = [*self.steps, *(further[1::2] or further)]
        curves = report_queries.calibration(self.engine, self.run, steps, self._farm_ids)
        pictures: list[Picture | Grid] = [
            Picture(f"{self._lead(step)} ahead", figures.reliability(curves.filter(step=step))) for step in steps
        ]
        return Section("Calibration", "A calibrated forecast lies on the diagonal.", pictures)

    def by_farm(self) -> Section:
        rows = self.of_farms.filter(pl.col("step").is_in(self.steps), model=self._best["model"])
        ahead = pl.Series("ahead", list(map(self._lead, rows["step"])), pl.String)
        skill = rows.select(ahead, farm="farm_id", skill=100 * pl.col("skill")).pivot("ahead", index="farm")
        text = f"The skill of {self._best['model']}, in per cent. Worst first, up to {MOST_ROWS} farms."
        return Section("By farm", text, [Grid("", skill.sort(skill.columns[1], nulls_last=True).head(MOST_ROWS))])
