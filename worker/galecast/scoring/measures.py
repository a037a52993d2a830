"""The mean scores that backtests and commands show, worked out from totals."""

import polars as pl

KEYS = "farm_id", "model", "step"
TOTALS = (
    "n",
    "crps",
    "crps_mw",
    "paired_crps",
    "baseline_crps",
    "paired_crps_mw",
    "baseline_crps_mw",
    "medians",
    "absolute_error_mw",
    "error_mw",
)


def measures(totals: pl.DataFrame) -> pl.DataFrame:
    """Mean scores and skill by farm, model and step, from the TOTALS, which mean what they do in step_totals."""

    def ratio(total: str, against: str) -> pl.Expr:
        return pl.when(pl.col(against) != 0).then(pl.col(total).cast(pl.Float64) / pl.col(against).cast(pl.Float64))

    return totals.sort(KEYS).select(
        *KEYS,
        "n",
        crps=ratio("crps", "n"),
        crps_mw=ratio("crps_mw", "n"),
        skill=1 - ratio("paired_crps", "baseline_crps"),
        skill_mw=1 - ratio("paired_crps_mw", "baseline_crps_mw"),
        mae_mw=ratio("absolute_error_mw", "medians"),
        bias_mw=ratio("error_mw", "medians"),
    )


def outlook_measures(totals: pl.DataFrame) -> pl.DataFrame:
    """A power outlook's mean errors and a model's, by farm, source, model and step, from their totals."""
    keys = "farm_id", "source", "model", "step"
    sums = {
        "outlook_mae_mw": "outlook_absolute_error_mw",
        "mae_mw": "absolute_error_mw",
        "crps_mw": "crps_mw",
        "outlook_bias_mw": "outlook_error_mw",
        "bias_mw": "error_mw",
    }
    means = {name: pl.col(total).cast(pl.Float64) / pl.col("n").cast(pl.Int64) for name, total in sums.items()}
    names = pl.col("farm_id", "source", "model").cast(pl.String)
    return totals.select(names, pl.col("step", "n").cast(pl.Int64), **means).sort(keys)
