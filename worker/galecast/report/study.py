"""The study's report."""

from pathlib import Path

import numpy as np
import polars as pl

from galecast.report import figures, page
from galecast.report.page import Grid, Picture, Section
from galecast_models.names import BASELINE

Tables = dict[str, pl.DataFrame]


def write(tables: Tables, block_days: int, path: Path, credit: str) -> None:
    fleet = tables["summary"].filter(year="all")["farms"][0]  # The steady farms, or all if none is steady.
    overall = tables["summary"].filter(farms=fleet, year="all").sort("skill_pct", descending=True)
    best, second = overall.rows(named=True)[:2]
    pair = [best["model"], second["model"]]
    test = tables["comparisons"].filter(pl.col("model").is_in(pair) & pl.col("against").is_in(pair)).row(0, named=True)
    verdict = "clear of" if test["low_95"] * test["high_95"] > 0 else "not clearly ahead of"
    answer = (
        f"{best['model']} is the best method on this fleet, with {best['skill_pct']:.1f}% skill over persistence in "
        f"{best['cases']} farm-years. It is {verdict} {second['model']}, at {second['skill_pct']:.1f}%. "
        f"Its quantiles are typically within {best['miscalibration_pct']:.1f} points of their levels."
    )
    sections = [
        _accuracy(tables, overall, fleet),
        _differences(tables, block_days),
        _calibration(tables),
        _example(tables),
    ]
    sections += [_sensitivity(tables["sensitivity"])] if "sensitivity" in tables else []
    page.write(path, "Galecast study", answer, [*sections, _quality(tables)], credit)


def _accuracy(tables: Tables, overall: pl.DataFrame, fleet: str) -> Section:
    names = {
        "crps_pct": "CRPS %",
        "skill_pct": "skill %",
        "worst_skill_pct": "worst skill %",
        "miscalibration_pct": "miscalibration",
    }
    items: list[Picture | Grid] = [Grid(f"All years; farms: {fleet}", overall.select("model", *names).rename(names))]
    for (farms,), rows in tables["summary"].filter(pl.col("year") != "all").group_by("farms", maintain_order=True):
        by_year = rows.rename(names).pivot("year", index="model", values=["CRPS %", "skill %"], separator=" ")
        items.append(Grid(f"By test year; farms: {farms}", by_year))
    scores = tables["scores"].filter((~pl.col("outlier") | pl.col("outlier").all()) & (pl.col("model") != BASELINE))
    for (year,), rows in scores.sort("year", maintain_order=True).group_by("year", maintain_order=True):
        items.append(Picture(f"Skill by farm, in {year}", figures.skill_distribution(rows)))
    items.append(
        Grid("How often each method took each rank", tables["ranks"].pivot("rank", index="model", values="cases"))
    )
    text = (
        "Each farm is trained on one year and tested one step ahead on the next. CRPS is in per cent of capacity. "
        "Skill is the cut in CRPS against persistence. "
        "Miscalibration is the largest gap between a level and its observed share."
    )
    return Section("Accuracy", text, items)


def _differences(tables: Tables, block_days: int) -> Section:
    p_value = pl.col("p_value").map_elements(lambda p: f"{p:.3f}" if p >= 0.001 else "< 0.001", pl.String)
    frame = tables["comparisons"].with_columns(p_value).rename(lambda name: name.replace("_", " "))
    text = (
        f"Gains in skill, pooled over farms. The 95% intervals resample {block_days}-day blocks of the whole fleet. "
        "The Diebold-Mariano tests are on daily losses, and are not adjusted for there being many."
    )
    return Section("Are the differences real?", text, [Grid("Each pair of methods", frame)])


def _calibration(tables: Tables) -> Section:
    curves, (farm_id, year) = tables["reliability"], tables["fan_chart"].select("farm_id", "year").row(0)
    mean = curves.group_by("model", "level", maintain_order=True).agg(pl.mean("observed_share"))
    outliers = curves.join(
        tables["band_depths"].filter("outlying"), ["model", "farm_id", "year"], maintain_order="left"
    )
    items: list[Picture | Grid] = [
        Picture("The mean over farms", figures.reliability(mean)),
        Picture(f"{farm_id} in {year}", figures.reliability(curves.filter(farm_id=farm_id, year=year))),
    ]
    for (model,), bands in tables["functional_boxplots"].group_by("model", maintain_order=True):
        items.append(Picture(f"Every farm, {model}", figures.boxplot(bands, outliers.filter(model=model))))
    text = (
        "A calibrated forecast lies on the diagonal. An S shape means too wide in the middle. The functional boxplots "
        "show the deepest curve (black), the central half (dark), the rest (light) and outliers (red)."
    )
    return Section("Calibration", text, items)


def _example(tables: Tables) -> Section:
    fan = tables["fan_chart"]
    names = [name for name in fan.columns if name.startswith("q0.")]
    levels = [float(name[1:]) for name in names]
    low, median, high = np.transpose([np.interp(figures.RANGE, levels, row) for row in fan.select(names).iter_rows()])
    past = fan.with_columns(corrected_mw="observed_mw", p10_mw=low, median_mw=median, p90_mw=high)
    items: list[Picture | Grid] = [
        Picture("The median, and the range that should hold 80%", figures.recent(past)),
        Picture("The shape parameter", figures.shape_parameter(fan)),
    ]
    return Section("One farm", f"A fortnight of {fan['model'][0]} on {fan['farm_id'][0]}.", items)


def _sensitivity(rows: pl.DataFrame) -> Section:
    items: list[Picture | Grid] = [
        Picture(
            f"{model}: {target}",
            figures.histogram(group.filter(pl.col("draw") > 0)["skill_pct"], group["skill_pct"][0]),
        )
        for (model, target), group in rows.group_by("model", "disturbed", maintain_order=True)
    ]
    text = (
        f"Skill in per cent on {rows['farm_id'][0]} in {rows['year'][0]}, "
        f"after {rows['draw'][-1]} random disturbances of each part of the trained state. "
        "The blue line is undisturbed. Each chart has its own scale."
    )
    return Section("Sensitivity", text, items)


def _quality(tables: Tables) -> Section:
    quality = tables["data_quality"]
    shares = {"Missing, %": "missing_share", "At zero, %": "zero_share", "At capacity, %": "full_share"}
    counted = {**{title: 100 * quality[name] for title, name in shares.items()}, "Fitted nu": quality["nu"]}
    items: list[Picture | Grid] = [Picture(title, figures.histogram(values)) for title, values in counted.items()]
    items += [Grid("Left out", tables["skipped"])] if len(tables["skipped"]) else []
    outliers = ", ".join(quality.filter("outlier")["farm_id"].unique(maintain_order=True)) or "none"
    text = f"Counts of farm-years. Outlier farms, whose three-month maximum moves too much: {outliers}."
    return Section("Data quality", text, items)
