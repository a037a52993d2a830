"""Scenarios, against their quantiles and against the manual's formula."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri

import galecast
from galecast_models.levels import LEVELS
from galecast_models.scenarios import CORRELATION

NOW = datetime(2024, 3, 1, tzinfo=UTC)


def forecast(farm_id="F", issued_at=NOW, hours=range(24)):
    """Its quantiles are those of a normal distribution whose mean and spread grow."""
    rows = [
        {"farm_id": farm_id, "model": "current", "issued_at": issued_at, "period_start": NOW + timedelta(hours=hour)}
        | {f"q{level:g}": 100 + hour + (5 + hour) * ndtri(level) for level in LEVELS}
        for hour in hours
    ]
    return pl.DataFrame(rows)


def as_array(drawn):
    return drawn.pivot("period_start", index="scenario", values="power_mw").drop("scenario").to_numpy()


def test_each_period_follows_its_quantiles_and_the_ranks_have_the_formulas_correlation():
    hours = np.array([0, 1, 2, 3, 6, 7, 23])
    paths = as_array(galecast.scenarios(forecast(hours=hours.tolist()), 20_000, 1))
    inner = np.array(LEVELS[1:-1])
    quantiles = (100 + hours)[:, None] + (5 + hours)[:, None] * ndtri(inner)
    assert abs((paths[:, :, None] < quantiles).mean(axis=0) - inner).max() < 0.012
    wanted = 0.75 * np.exp(-hours / 3) + 0.25 * np.exp(-hours / 24)
    assert np.corrcoef(paths.T)[0] == pytest.approx(wanted, abs=0.02)


def test_the_manuals_recursion_draws_from_the_same_distribution():
    rng, count, share = np.random.default_rng(0), 20_000, CORRELATION["slow_share"]
    fast, slow, total = rng.normal(size=count), rng.normal(size=count), 0
    for quantiles in forecast().select("^q0.*$").rows():
        total += np.interp(ndtr(np.sqrt(1 - share) * fast + np.sqrt(share) * slow), LEVELS, quantiles)
        a, b = np.exp(-1 / CORRELATION["fast_hours"]), np.exp(-1 / CORRELATION["slow_hours"])
        fast = a * fast + np.sqrt(1 - a**2) * rng.normal(size=count)
        slow = b * slow + np.sqrt(1 - b**2) * rng.normal(size=count)
    ours = as_array(galecast.scenarios(forecast(), count, 0)).sum(axis=1)
    assert np.quantile(ours, [0.1, 0.5, 0.9]) == pytest.approx(np.quantile(total, [0.1, 0.5, 0.9]), abs=12)


def test_a_forecasts_paths_depend_on_the_seed_and_not_on_the_other_rows_or_the_kind_of_frame():
    alone = galecast.scenarios(forecast(), 5, 7)
    many = pl.concat([forecast("G"), forecast(), forecast(issued_at=NOW - timedelta(hours=1))]).sample(
        fraction=1.0, shuffle=True
    )
    together = galecast.scenarios(many, 5, 7)
    assert alone.columns == ["farm_id", "issued_at", "scenario", "period_start", "power_mw"] and len(together) == 360
    assert together.filter(farm_id="F", issued_at=NOW).equals(alone)
    assert together["power_mw"].n_unique() > 340 and not galecast.scenarios(forecast(), 5, 8).equals(alone)
    assert galecast.scenarios(forecast().to_pandas(), 5, 7)["power_mw"].tolist() == alone["power_mw"].to_list()
    assert galecast.scenarios(forecast().clear(), 5, 7).is_empty()


@pytest.mark.parametrize(
    ("rows", "count", "said"),
    [
        (pl.concat([forecast(), forecast().with_columns(model=pl.lit("other"))]), 5, "Choose one model"),
        (forecast().drop("issued_at"), 5, "need the columns"),
        (forecast().with_columns(pl.col("period_start").cast(pl.String)), 5, "times that have a zone"),
        (forecast(), 0, "count must be"),
    ],
)
def test_rows_that_cannot_be_drawn_from_are_refused(rows, count, said):
    with pytest.raises(galecast.GalecastError, match=said):
        galecast.scenarios(rows, count, 0)
