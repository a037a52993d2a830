"""Portfolios of real GB offshore farms, with a member that falls silent or is at zero capacity."""

from datetime import UTC, datetime

import polars as pl
import pytest

import galecast
from tests.data import REAL, needs_real_data

pytestmark = needs_real_data
BOOKS = {"close": ["Galloper", "London_Array", "Thanet"], "apart": ["Dudgeon", "Gwynt_y_Mor", "Rampion"]}
PERIOD = pl.col("period_start").dt.epoch("s") // 1800


def readings(members, first, last):
    rows = pl.read_parquet(REAL / "gb-offshore/metering.parquet").cast({"farm_id": pl.String})
    span = pl.col("period_start").is_between(*(datetime(*day, tzinfo=UTC) for day in (first, last)))
    return rows.filter(pl.col("farm_id").is_in(members), span).cast({"power_mw": pl.Float64})


def beside_the_sum(given, true, members, test_from, steps):
    """The portfolio's forecasts from the readings `given`, each with its origin and the sum of the `true` ones."""
    found = galecast.backtest(given, portfolios={"book": members}, test_from=test_from, steps=steps).forecasts
    sums = true.group_by(period=PERIOD).agg(pl.len(), total=pl.sum("power_mw")).filter(len=len(members))
    book = found.filter(farm_id="book").with_columns(period=PERIOD, origin=PERIOD - pl.col("step"))
    return book.join(sums, "period")


def coverage_in_silences(members, first=(2022, 10, 1), last=(2023, 3, 1), test_from="2022-12-01", steps=12):
    """By step, the share of sums in the 80% range, 5 to 8 hours into a silence. Members fall silent in turn."""
    true, cycle = readings(members, first, last), 77
    is_its_turn = pl.col("farm_id").replace_strict(members, range(len(members))) == PERIOD // cycle % len(members)
    is_tested = pl.col("period_start").dt.date() >= pl.lit(test_from).str.to_date()
    given = true.filter(~(is_tested & is_its_turn & (PERIOD % cycle < 16)))
    late = beside_the_sum(given, true, members, test_from, steps).filter((pl.col("origin") % cycle).is_between(9, 15))
    inside = pl.col("total").clip(0).is_between(pl.col("q0.1"), pl.col("q0.9"))
    return late.group_by("step").agg(pl.len(), share=inside.mean()).sort("step")


@pytest.mark.long
@pytest.mark.parametrize("book", BOOKS)
def test_the_range_holds_most_sums_while_a_member_is_silent(book):
    found = coverage_in_silences(BOOKS[book])
    assert found["len"].min() > 200 and found["share"].is_between(0.7, 0.92).all(), found


@pytest.mark.long
@pytest.mark.parametrize("book", BOOKS)
def test_a_member_at_zero_capacity_counts_as_zero(book):
    members, is_off = BOOKS[book], pl.col("period_start").dt.month() == 12
    is_off &= pl.col("farm_id") == members[1]
    given = readings(members, (2022, 10, 1), (2022, 12, 31)).with_columns(
        power_mw=pl.when(is_off).then(0.0).otherwise("power_mw"), capacity_mw=pl.when(is_off).then(0.0)
    )
    found = beside_the_sum(given, given, members, "2022-12-02", 1)
    assert len(found) > 1000 and found["q0.5"].sum() == pytest.approx(found["total"].sum(), rel=0.02)
