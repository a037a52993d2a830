"""History that `galecast ingest` loads: into a new system, and into one that is running."""

from pathlib import Path

import polars as pl
import pytest

from galecast.services import metrics
from tests.data import at, outlook
from tests.integration.test_day_ahead import POWER, SPEEDS, messages, until_now


def write(name, sent):
    Path(name).mkdir()
    if readings := [each for each in sent if "power_mw" in each]:
        pl.DataFrame(readings).write_csv(f"{name}/metering.csv")
    points = [{**each, **point} for each in sent for point in each.get("points", ())]
    for value in ("wind_speed_ms", "power_mw"):
        if rows := [point for point in points if value in point]:
            pl.DataFrame(rows).drop("points").write_csv(f"{name}/{value}_outlooks.csv")


def vendors_runs(farm_id, periods, shift):
    for index in range(1, periods, 12):
        points = [{"period_start": at(shift + i), "power_mw": POWER[farm_id][i]} for i in range(index, index + 100)]
        yield {"farm_id": farm_id, "source": "vendor", "available_at": at(shift + index), "points": points}


def test_it_is_scored_as_in_a_backtest_with_no_false_flags(new_site):
    site = new_site(fleet_wait_seconds=3600, batch_size=700)
    site.declare(portfolios={"book": ["A", "B"]})
    # A has two sources whose runs come together, and a gap in its readings at one of those.
    second = [outlook("A", i, SPEEDS["A"][i : i + 109] + 1, "other") for i in range(1, 200, 12)]
    of_a = [each for each in messages("A", 200) if not at(94) <= each.get("period_start", "") <= at(99)]
    write("data", [*of_a, *second, *messages("B", 200)])
    assert "rebuild" not in "".join(getattr(site.cli("ingest", "data"), each) for each in ("stdout", "stderr"))
    site.run()
    site.fleet()
    site.score()
    assert not site.dead_letters() and not any(each["flags"] for each in site.read(site.topics.day_ahead))
    site.cli("backtest", "data", "--model", "day-ahead", "--model", "online-quantile", "--steps", "12")
    expected = pl.read_csv("backtest/scores.csv").filter(
        pl.col("model") != "persistence", pl.col("step").is_in([1, 12])
    )
    query = "SELECT farm_id, model, step, n, crps_mw FROM galecast.rolling_crps WHERE window_days = 30"
    live = expected.join(pl.DataFrame(site.sql(query)), ["farm_id", "model", "step"], suffix="_live")
    assert len(live) == 16 and live["n"].to_list() == live["n_live"].to_list()
    assert live["crps_mw_live"].to_list() == pytest.approx(live["crps_mw"].to_list(), rel=0.02)


def test_a_rebuild_brings_a_vendors_history_to_a_live_farm_its_fleet_and_its_portfolio(new_site):
    site, clean, shift = new_site(fleet_wait_seconds=3600), new_site(fleet_wait_seconds=3600), until_now(300, 120)
    first, later = [*messages("A", 300, shift), *messages("B", 300, shift)], list(vendors_runs("A", 300, shift))
    write("first", first)
    write("later", later)
    write("both", first + later)
    for each, folder in ((site, "first"), (clean, "both")):
        each.declare(portfolios={"book": ["A", "B"]})
        each.cli("ingest", folder)
    # The worker has taken nothing yet, and the advice must not depend on that.
    said = site.cli("ingest", "later").stdout
    assert "17 records are older than the revision window of 'A'" in said and "`galecast rebuild`" in said
    skipped = metrics.SKIPPED.labels("for_rebuild")._value.get()
    for each in (site, clean):
        each.run()
        each.fleet()
    assert not site.dead_letters() and metrics.SKIPPED.labels("for_rebuild")._value.get() == skipped + 17

    def current(each, farm_id):
        query = "SELECT p10_mw, mean_mw, p90_mw FROM galecast.current_forecasts WHERE farm_id = %s ORDER BY step"
        return pl.DataFrame(each.sql(query, farm_id)).to_numpy()

    before = {farm_id: current(site, farm_id) for farm_id in ("A", "book")}
    assert "Farms rebuilt: 1. Fleets rebuilt: 1." in site.cli("rebuild", "--farm", "A").stdout
    site.settle(site.topics.rerouted)
    site.run()
    site.fleet()
    assert site.state() == clean.state()
    assert site.rows("neighbours") == clean.rows("neighbours") != []
    # A portfolio is fitted once a day and at a rebuild, so the two agree only when both were fitted at one moment.
    for each in (site, clean):
        each.run()  # This takes the fleet's last refinements, which would replace the rebuilt forecasts.
        each.cli("rebuild")
        each.run()
        each.fleet()
    for farm_id, old in before.items():
        assert abs(old - current(clean, farm_id)).max() > 3
        assert current(site, farm_id) == pytest.approx(current(clean, farm_id), rel=0.02, abs=0.5)


def test_without_the_database_it_is_sent_all_the_same(site):
    write("data", list(messages("A", 20)))
    done = site.cli("ingest", "data", env={"GALECAST_DATABASE_URL": ""})
    assert "Sent 20 readings" in done.stdout and "run `galecast rebuild` afterwards" in done.stderr
