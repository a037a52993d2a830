"""What subscribers and operators see of broken feeds and of curtailment, on real servers."""

import time
from datetime import UTC, datetime

import numpy as np
import pytest
from prometheus_client import REGISTRY

from galecast.jobs.rebuild import Rebuild
from galecast.jobs.replay import Replay
from galecast.jobs.replay_options import Options
from galecast.local.simulate import simulated_power
from galecast.services.forecaster import Forecaster
from galecast.services.layout import verify_layout
from tests.data import FIRST, action, at, reading

WIND = simulated_power(2000, 400, seed=1)
FAULT = 600 + int(np.argmax(WIND[600:] > 300))
END = FAULT + 96
FAULTS = {
    "healthy": lambda mw: {},
    "kilowatts": lambda mw: {"power_mw": 1000 * mw},
    "placeholder": lambda mw: {"power_mw": -999},
    "stuck": lambda mw: {"power_mw": 245},
    "too-large": lambda mw: {"capacity_mw": 400_000},
    "zero": lambda mw: {"capacity_mw": 0},
}


def attention(site):
    return dict(site.sql("SELECT farm_id, reason FROM galecast.farm_attention WHERE run = 'live' AND model IS NULL"))


def gauge(site, name, **labels):
    """As a worker that has just started reports it."""
    Forecaster(site.settings, site.engine).reset(verify_layout(site.engine, site.kafka), [0, 1, 2])
    return REGISTRY.get_sample_value(name, labels)


def test_broken_feeds_show_everywhere_never_score_well_and_mend_unaided(new_site):
    site, shift = new_site(steps=1, stale_minutes=600), int(time.time()) // 1800 - FIRST - END - 4

    def feed(start, end, broken):
        for i, mw in enumerate(WIND[start:end].tolist(), start):
            for farm, fault in FAULTS.items():
                yield reading(farm, shift + i, mw, capacity_mw=400) | (fault(mw) if broken else {})

    site.process([*feed(0, FAULT, broken=False), *feed(FAULT, END, broken=True)])
    expected = {"kilowatts": "implausible", "placeholder": "implausible", "stuck": "frozen"}
    expected |= {"too-large": "capacity_mismatch", "zero": "capacity_mismatch"}
    assert attention(site) == expected
    assert not site.sql("SELECT * FROM galecast.farm_attention WHERE farm_id = 'healthy'")
    newest = {f["farm_id"]: f["flags"] for f in site.read(site.topics.forecasts)}
    assert newest == dict(site.sql("SELECT farm_id, flags FROM galecast.latest_forecasts"))
    assert newest == {"healthy": []} | {farm: [flag] for farm, flag in expected.items()}
    assert "frozen: 1  stuck" in site.cli("status").stdout
    assert gauge(site, "galecast_flagged_farms", flag="implausible") == 2

    query = "SELECT * FROM galecast.rolling_crps WHERE model = 'online-quantile' AND window_days = 1"
    scores = {row.farm_id: row for row in site.sql(query)}
    for farm in ("kilowatts", "placeholder", "stuck"):
        assert scores[farm].skill_mw < 0.05 and scores[farm].crps_mw > 1.5 * scores["healthy"].crps_mw
    for farm in ("too-large", "zero"):
        assert scores[farm][2:] == scores["healthy"][2:]

    site.process(feed(END, END + 1, broken=False))
    assert attention(site) == {} and gauge(site, "galecast_flagged_farms", flag="implausible") == 0


def test_the_unclipped_scores_are_those_of_the_published_forecasts(new_site):
    site = new_site(steps=1)
    site.process(reading("F", i, mw) for i, mw in enumerate(WIND[:130].tolist()))
    medians = [f["steps"][0]["quantiles_mw"][f["levels"].index(0.5)] for f in site.read(site.topics.forecasts)]
    errors = np.array(medians[:-1]) - WIND[1:130]
    query = "SELECT crps_mw FROM galecast.scores WHERE model = %s ORDER BY period_start"
    ours, baseline = (np.array(site.sql(query, model)).ravel() for model in ("online-quantile", "persistence"))
    for view, rows in (("rolling_crps", slice(-48, None)), ("daily_scores", slice(47, 95))):
        which = "window_days = 1" if view == "rolling_crps" else "day = '2024-01-02'"
        [found] = site.sql(f"SELECT * FROM galecast.{view} WHERE model = 'online-quantile' AND {which}")
        expected = ours[rows].mean(), 1 - ours[rows].sum() / baseline[rows].sum(), abs(errors[rows]).mean()
        assert (found.crps_mw, found.skill_mw, found.mae_mw) == pytest.approx(expected, rel=1e-5)
        assert found.bias_mw == pytest.approx(errors[rows].mean(), abs=1e-4)
    assert "MAE MW" in site.cli("scores").stdout


def test_a_silent_farm_is_stale_until_it_is_retired_and_a_reading_brings_it_back(site):
    site.process([reading("old", 0, 5.0), reading("live", int(time.time()) // 1800 - FIRST - 1, 5.0)])
    assert attention(site) == {"old": "stale"} and gauge(site, "galecast_stale_farms") == 1
    site.cli("retire", "old")
    assert attention(site) == {} and gauge(site, "galecast_stale_farms") == 0
    assert "retired: 1  old" in site.cli("status").stdout
    site.send([reading("old", 1, 5.0)])
    site.run()
    assert attention(site) == {"old": "stale"}


def test_finer_readings_that_do_not_say_so_are_named_and_their_farm_is_listed(site):
    start = int(time.time()) // 1800 * 1800 - 3600
    times = [datetime.fromtimestamp(start + 300 * i, UTC).isoformat() for i in range(12)]
    site.process({"farm_id": "F", "period_start": moment, "power_mw": 5.0} for moment in times)
    letters = site.dead_letters()
    assert len(letters) == 10 and all("interval_minutes" in letter["detail"] for letter in letters)
    assert attention(site) == {"F": "off_grid"}


def test_faults_that_no_forecast_is_flagged_for_are_listed(site):
    now = int(time.time()) // 1800 - FIRST
    counted = REGISTRY.get_sample_value("galecast_incomplete_periods_total")
    site.process(
        [
            reading("kilowatts", now - 1, 124_000.0),
            reading("end-stamped", now + 1, 5.0),
            *(reading("patchy", now - back, 5.0, interval_minutes=10) for back in (5, 4, 3)),
            reading("patchy", now - 1, 5.0),
        ]
    )
    expected = {"kilowatts": "capacity_too_large", "end-stamped": "early_readings", "patchy": "incomplete_periods"}
    assert set(site.sql("SELECT farm_id, reason FROM galecast.farm_attention")) >= set(expected.items())
    assert REGISTRY.get_sample_value("galecast_incomplete_periods_total") == counted + 3
    assert "incomplete_periods: 1  patchy" in site.cli("status").stdout


def test_derived_volumes_and_available_power_hold_live_in_hindsight_and_after_a_rebuild(site):
    site.process(
        [
            *(reading("F", i, 20.0 + i, capacity_mw=130) for i in range(3)),
            action("F", 0, -30.0, action_id="1", derived=True),
            action("F", 1, -10.0, action_id="1"),
            action("F", 1, -30.0, action_id="1", derived=True),
            action("F", 3, -30.0, action_id="2"),
            reading("F", 3, 20.0, available_mw=118),
        ]
    )
    outcomes = {o["period_start"]: o["corrected_mw"] for o in site.read(site.topics.observations)}
    assert outcomes == {at(0): 80, at(1): 41, at(2): 22, at(3): 118}
    live = site.state()
    Replay(site.kafka, site.engine, "r", Options(order="hindsight")).run()
    Rebuild(site.kafka, site.engine).run()
    assert site.state("r") == site.state() == live
