"""Charts, as data URIs. Each is one panel, small enough to read on a phone; the page lays them side by side.

Users' text goes in the page's captions, where any script is shown properly.
"""

import base64
import io
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from typing import Any

import numpy as np
import polars as pl
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which can be told apart with any common colour blindness.
BLUE, SKY, GREEN, ORANGE, RED, PURPLE = "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
GREY, INK = "#8a909a", "#1b1f24"
# There are more models than such colours, so those that share one differ in their line.
LINES: dict[str, tuple[str, Any]] = {
    "current": (INK, "solid"),
    "fleet": (ORANGE, "solid"),
    "online-quantile": (BLUE, "solid"),
    "history-only": (GREEN, "dashed"),
    "day-ahead": (GREEN, "solid"),
    "persistence": (GREY, "dotted"),
    "climatology": (GREY, "dashed"),
    "ar-l": (SKY, "dotted"),
    "ar-l-nu": (SKY, "dashdot"),
    "rls": (RED, "dotted"),
    "nr": (RED, "dashed"),
    "bayes": (PURPLE, "dotted"),
    "bayes-nu": (PURPLE, "dashdot"),
}
OUTLOOK_LINES = "dashed", "dotted", "dashdot"
RANGE = 0.1, 0.5, 0.9  # The levels that a fan shows.
WIDTH, HEIGHT, DOTS_PER_INCH = 4.0, 2.9, 180
STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "legend.handlelength": 1.8,
    "legend.columnspacing": 1.0,
    "text.parse_math": False,
}


def colour(model: str) -> str:
    return str(_line(model)["color"])


def _line(model: str) -> dict[str, Any]:
    shade, style = LINES.get(model, (INK, "dashed"))
    return {"color": shade, "linestyle": style, "label": model}


def _panel(height: float = HEIGHT) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.add_subplot()


def _uri(figure: Figure) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _diagonal(axes: Axes) -> None:
    axes.plot([0, 1], [0, 1], color=INK, linewidth=0.6, linestyle="--")
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="Quantile level", ylabel="Share of outcomes below")


@rc_context(STYLE)
def reliability(curves: pl.DataFrame) -> str:
    figure, axes = _panel()
    for (model,), rows in curves.group_by("model", maintain_order=True):
        axes.plot(rows["level"], rows["observed_share"], linewidth=1.5, **_line(model))
    _diagonal(axes)
    if len(curves):
        axes.legend(labelspacing=0.15)
    return _uri(figure)


@rc_context(STYLE)
def boxplot(bands: pl.DataFrame, outliers: pl.DataFrame) -> str:
    figure, axes = _panel()
    axes.fill_between(bands["level"], bands["envelope_low"], bands["envelope_high"], color="#d9dce1")
    axes.fill_between(bands["level"], bands["central_low"], bands["central_high"], color=GREY)
    for curve in outliers.partition_by("farm_id", "year"):
        axes.plot(curve["level"], curve["observed_share"], color=RED, linewidth=0.6)
    axes.plot(bands["level"], bands["median"], color=INK, linewidth=1.2)
    _diagonal(axes)
    return _uri(figure)


@rc_context(STYLE)
def skill_distribution(scores: pl.DataFrame) -> str:
    (figure, axes), groups = _panel(), scores.partition_by("model")
    for at, group in enumerate(groups):
        skill, shade = group["skill_pct"].to_numpy(), colour(group["model"][0])
        if np.ptp(skill) > 0:
            [body] = axes.violinplot(skill, [at], widths=0.85, showextrema=False)["bodies"]  # type: ignore[misc]
            body.set_facecolor(shade)  # type: ignore[has-type]
        axes.plot(np.full(len(skill), at), skill, ".", color=shade, markersize=3)
    axes.set_xticks(range(len(groups)), [group["model"][0] for group in groups], rotation=35, ha="right")
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.set_ylabel("Skill, %")
    return _uri(figure)


@rc_context(STYLE)
def skill_by_step(means: pl.DataFrame, period_minutes: float) -> str:
    figure, axes = _panel()
    for (model,), rows in means.drop_nulls("skill").sort("step").group_by("model", maintain_order=True):
        hours = rows["step"] * period_minutes / 60
        axes.plot(hours, 100 * rows["skill"], marker="o", markersize=3, **_line(model))
    axes.set(xlabel="Hours ahead", ylabel="Skill, %")
    if axes.lines:
        figure.legend(ncols=3, loc="outside upper left")
    return _uri(figure)


@rc_context(STYLE)
def histogram(values: pl.Series, mark: float | None = None) -> str:
    figure, axes = _panel(HEIGHT / 2)
    axes.hist(values.drop_nulls().cast(pl.Float64).drop_nans().round(9), bins=20, color=GREY)
    if mark is not None:
        axes.axvline(mark, color=BLUE)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(nbins=4)
    return _uri(figure)


def _numbers(rows: pl.DataFrame, name: str) -> Any:
    return rows[name].cast(pl.Float64).to_numpy()


def _fan(axes: Axes, rows: pl.DataFrame, shade: str, label: str) -> None:
    low, median, high = (_numbers(rows, name) for name in ("p10_mw", "median_mw", "p90_mw"))
    axes.fill_between(rows["period_start"], low, high, color=shade, alpha=0.25, linewidth=0)
    axes.plot(rows["period_start"], median, color=shade, linewidth=1.1, label=label)


def _over_time(axes: Axes, unit: str, zone: tzinfo = UTC) -> None:
    axes.set_ylabel(unit)
    locator = dates.AutoDateLocator(zone, minticks=4, maxticks=8)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]


@rc_context(STYLE)
def recent(
    past: pl.DataFrame,
    ahead: pl.DataFrame | None = None,
    now: datetime | None = None,
    outages: pl.DataFrame | None = None,
    outlooks: Sequence[pl.DataFrame] = (),
    zone: tzinfo = UTC,
    storms: Sequence[tuple[datetime, datetime]] = (),
) -> str:
    """A chart of a farm's recent outcomes and its forecast, with a line at the present if that is given.

    Both frames have period_start, p10_mw, median_mw and p90_mw. `past` also has corrected_mw, and perhaps metered_mw.
    `outages` has period_start, capacity_mw and available_mw. Each of `outlooks` has period_start and outlook_mw.
    `storms` has the start and the end of each period at risk.
    """
    figure, axes = _panel()
    _fan(axes, past, BLUE, "One step ahead")
    if ahead is not None and len(ahead) > 1:
        _fan(axes, ahead, ORANGE, "Forecast")
    for style, rows in zip(OUTLOOK_LINES, outlooks, strict=False):
        label = "Vendor" if style == OUTLOOK_LINES[0] else None
        axes.plot(rows["period_start"], rows["outlook_mw"], color=GREEN, linestyle=style, linewidth=1.1, label=label)
    if now:
        axes.axvline(dates.date2num(now), color=GREY, linewidth=0.9, linestyle="--", label="Now")  # type: ignore[no-untyped-call]
    if outages is not None:
        band = outages["period_start"], outages["available_mw"], outages["capacity_mw"]
        axes.fill_between(*band, step="post", color=GREY, alpha=0.3, linewidth=0, label="Announced outage")
    for at, span in enumerate(storms):
        axes.axvspan(*dates.date2num(span), color=RED, alpha=0.2, linewidth=0, label=None if at else "Storm")  # type: ignore[no-untyped-call]
    corrected = _numbers(past, "corrected_mw")
    if "metered_mw" in past.columns:
        axes.plot(past["period_start"], _numbers(past, "metered_mw"), color=PURPLE, linewidth=0.9, label="Metered")
    axes.plot(past["period_start"], corrected, color=INK, linewidth=0.9, label="Corrected")
    axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))
    figure.legend(ncols=3, loc="outside upper left", labelspacing=0.15)
    _over_time(axes, "MW", zone)
    return _uri(figure)


@rc_context(STYLE)
def shape_parameter(past: pl.DataFrame) -> str:
    figure, axes = _panel()
    axes.plot(past["period_start"], past["nu"], color=RED)
    _over_time(axes, "nu")
    return _uri(figure)
