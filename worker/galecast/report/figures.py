"""Charts, as data URIs. Users' text goes in the page's captions, where any script is shown properly."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from galecast_models.registry import MODELS

_PALETTE = ("#7a7f87", "#8c6d31", "#d4a017", "#2a9d8f", "#9467bd", "#e377c2", "#d1495b", "#1565c0")
_COLOURS = dict(zip(MODELS, _PALETTE, strict=False))
BLUE, INK = "#1565c0", "#1b1f24"
STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,
}


def colour(model: str) -> str:
    return _COLOURS.get(model, INK)


def _panels(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    figure = Figure((10, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _uri(figure: Figure) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _diagonal(axes: Axes, title: str) -> None:
    axes.plot([0, 1], [0, 1], color=INK, linewidth=0.6, linestyle="--")
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="Quantile level", ylabel="Share of outcomes below", title=title)


@rc_context(STYLE)
def reliability(panels: dict[str, pl.DataFrame]) -> str:
    figure, all_axes = _panels(len(panels), max(len(panels), 2), 3.6)
    for axes, (title, curves) in zip(all_axes, panels.items(), strict=True):
        for (model,), rows in curves.group_by("model", maintain_order=True):
            axes.plot(rows["level"], rows["observed_share"], color=colour(model), label=model, linewidth=1.3)
        _diagonal(axes, title)
    all_axes[0].legend(fontsize=8)
    return _uri(figure)


@rc_context(STYLE)
def boxplots(bands: pl.DataFrame, outliers: pl.DataFrame) -> str:
    groups = bands.partition_by("model")
    figure, all_axes = _panels(len(groups), 4, 2.6)
    for axes, rows in zip(all_axes, groups, strict=True):
        axes.fill_between(rows["level"], rows["envelope_low"], rows["envelope_high"], color="#d9dce1")
        axes.fill_between(rows["level"], rows["central_low"], rows["central_high"], color="#8a909a")
        for curve in outliers.filter(model=rows["model"][0]).partition_by("farm_id", "year"):
            axes.plot(curve["level"], curve["observed_share"], color="#d1495b", linewidth=0.6)
        axes.plot(rows["level"], rows["median"], color=INK, linewidth=1.2)
        _diagonal(axes, rows["model"][0])
    return _uri(figure)


@rc_context(STYLE)
def skill_distributions(scores: pl.DataFrame) -> str:
    years = scores.sort("year", maintain_order=True).partition_by("year")
    figure, all_axes = _panels(len(years), min(max(len(years), 2), 3), 3.4)
    for axes, rows in zip(all_axes, years, strict=True):
        groups = rows.partition_by("model")
        for at, group in enumerate(groups):
            skill, shade = group["skill_pct"].to_numpy(), colour(group["model"][0])
            if np.ptp(skill) > 0:
                [body] = axes.violinplot(skill, [at], widths=0.85, showextrema=False)["bodies"]  # type: ignore[misc]
                body.set_facecolor(shade)  # type: ignore[has-type]
            axes.plot(np.full(len(skill), at), skill, ".", color=shade, markersize=3)
        axes.set_xticks(range(len(groups)), [group["model"][0] for group in groups], rotation=45, ha="right")
        axes.axhline(0, color=INK, linewidth=0.6)
        axes.set(title=str(rows["year"][0]), ylabel="Skill, %")
        axes.sharey(all_axes[0])
    return _uri(figure)


@rc_context(STYLE)
def skill_by_step(means: pl.DataFrame, period_minutes: float) -> str:
    figure, [axes] = _panels(1, 1, 2.8)
    for (model,), rows in means.drop_nulls("skill").sort("step").group_by("model", maintain_order=True):
        axes.plot(
            rows["step"] * period_minutes / 60,
            100 * rows["skill"],
            "o-",
            color=colour(model),
            label=model,
            markersize=3,
        )
    axes.set(xlabel="Hours ahead", ylabel="Skill over persistence, %")
    if axes.lines:
        axes.legend()
    return _uri(figure)


@rc_context(STYLE)
def histograms(panels: Sequence[tuple[str, pl.Series, float | None]], columns: int) -> str:
    """Each panel is a title, the values, and perhaps a reference line."""
    figure, all_axes = _panels(len(panels), columns, 2.1)
    for axes, (title, values, mark) in zip(all_axes, panels, strict=True):
        axes.hist(values.drop_nulls().cast(pl.Float64).drop_nans().round(9), bins=20, color="#8a909a")
        if mark is not None:
            axes.axvline(mark, color=BLUE)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(nbins=4)
        axes.set_title(title)
    return _uri(figure)


def _bands(axes: Axes, rows: pl.DataFrame, shade: str, label: str) -> None:
    names = [name for name in rows.columns if name.startswith("q0.")]
    levels, quantiles = [float(name[1:]) for name in names], rows.select(names).to_numpy()
    at = {level: [np.interp(level, levels, row) for row in quantiles] for level in (0.05, 0.25, 0.5, 0.75, 0.95)}
    for low, high, alpha in ((0.05, 0.95, 0.18), (0.25, 0.75, 0.35)):
        axes.fill_between(rows["period_start"], at[low], at[high], color=shade, alpha=alpha, linewidth=0)
    axes.plot(rows["period_start"], at[0.5], color=shade, linewidth=0.9, label=label)


@rc_context(STYLE)
def fan(past: pl.DataFrame, ahead: pl.DataFrame | None = None) -> str:
    """`past` has period_start, observed_mw, q0.01 ... q0.99 and perhaps nu."""
    has_nu = "nu" in past.columns
    figure = Figure((10, 4.2 if has_nu else 2.8), layout="constrained")
    grid = figure.add_gridspec(1 + has_nu, height_ratios=[3, 1][: 1 + has_nu])
    axes = figure.add_subplot(grid[0])
    _bands(axes, past, BLUE, "One step ahead")
    if ahead is not None:
        _bands(axes, ahead, "#e07b00", "Newest forecast")
    axes.plot(past["period_start"], past["observed_mw"], color=INK, linewidth=0.9, label="Outcome")
    axes.set_ylabel("MW")
    axes.legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    if has_nu:
        figure.add_subplot(grid[1], sharex=axes, ylabel="nu").plot(past["period_start"], past["nu"], color="#d1495b")
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    return _uri(figure)
