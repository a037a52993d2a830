"""The study's summaries, as tidy tables."""

from itertools import combinations

import numpy as np
import polars as pl

from galecast_models.base import Floats
from galecast_models.names import BASELINE
from galecast_models.statistics import block_bootstrap, diebold_mariano, functional_boxplot

STEADY, ALL = "without outliers", "all"
BLOCK_DAYS, BOOTSTRAP_DRAWS = 7, 2000


def summary(scores: pl.DataFrame) -> pl.DataFrame:
    """Means over cases, by year and for all years, with and without outlier farms."""
    fleets = [
        scores.filter(~pl.col("outlier")).with_columns(farms=pl.lit(STEADY)),
        scores.with_columns(farms=pl.lit(ALL)),
    ]
    rows = pl.concat(fleets).with_columns(pl.col("year").cast(pl.String))
    return (
        pl.concat([rows.sort("year", maintain_order=True), rows.with_columns(year=pl.lit("all"))])
        .group_by("farms", "year", "model", maintain_order=True)
        .agg(
            pl.mean("crps_pct", "skill_pct", "miscalibration_pct"), worst_skill_pct=pl.min("skill_pct"), cases=pl.len()
        )
    )


def ranks(scores: pl.DataFrame) -> pl.DataFrame:
    ranked = scores.with_columns(rank=pl.col("crps_pct").rank("min").over("farm_id", "year").cast(pl.Int64))
    models = scores.select(pl.col("model").unique(maintain_order=True))
    grid = models.join(pl.DataFrame({"rank": range(1, len(models) + 1)}), how="cross", maintain_order="left_right")
    counts = ranked.group_by("model", "rank").len("cases")
    return grid.join(counts, ["model", "rank"], how="left", maintain_order="left").fill_null(0)


def boxplots(reliability: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Each model's functional boxplot, and each curve's depth."""
    bands, depths = [], []
    for (model,), rows in reliability.group_by("model", maintain_order=True):
        levels = rows["level"].unique(maintain_order=True)
        box = functional_boxplot(rows["observed_share"].to_numpy().reshape(-1, len(levels)))
        curves = {"envelope_low": box.envelope[0], "central_low": box.central[0], "median": box.median}
        curves |= {"central_high": box.central[1], "envelope_high": box.envelope[1]}
        bands.append(pl.DataFrame({"model": model, "level": levels, **curves}))
        names = rows.gather_every(len(levels)).select("model", "farm_id", "year")
        depths.append(names.with_columns(band_depth=box.depth, outlying=box.outlier))
    return pl.concat(bands), pl.concat(depths)


def comparisons(daily: Floats, models: tuple[str, ...], seed: int) -> pl.DataFrame:
    """A significance test for each pair of models.

    `daily[day, model]` is CRPS summed over farms, since farms share their weather.
    """
    sums = block_bootstrap(daily, BLOCK_DAYS, BOOTSTRAP_DRAWS, np.random.default_rng(seed))
    baseline = models.index(BASELINE)
    rows = []
    for other, model in combinations(range(len(models)), 2):
        gain = daily[:, other] - daily[:, model]
        low, high = np.quantile(100 * (sums[:, other] - sums[:, model]) / sums[:, baseline], [0.025, 0.975])
        statistic, p_value = diebold_mariano(gain, BLOCK_DAYS)
        points = 100 * gain.sum() / daily[:, baseline].sum()
        rows.append((models[model], models[other], points, low, high, statistic, p_value))
    names = ["model", "against", "skill_gain_points", "low_95", "high_95", "dm_statistic", "p_value"]
    return pl.DataFrame(rows, names, orient="row")
