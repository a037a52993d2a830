"""A source on trial, and the comparison that says whether it is worth having."""

from dataclasses import replace
from datetime import UTC, datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from galecast.desk import trial
from galecast.desk.days import Gate
from galecast.farm import checkpoint
from galecast.farm.farm import Farm
from tests.checkpoints import whole_checkpoint
from tests.data import at, notice
from tests.farm.test_current import POWER, RULES, event, events

ON_TRIAL = replace(RULES, trial_sources=("vendor",))


def vendors_run(index, late=0):
    points = [{"period_start": at(i), "power_mw": POWER[i]} for i in range(index, index + 100)]
    return event(index + late, {"farm_id": "F", "source": "vendor", "available_at": at(index), "points": points}, 9)


def test_the_forecasts_are_exactly_those_without_it_through_restarts_late_runs_and_notices():
    own = [*events(200, meter_until=170), event(150, notice("F", 150, 160, 190, 50.0))]
    runs = [vendors_run(index, late=index % 3) for index in range(4, 200, 10)]
    without = Farm("F", RULES).apply(sorted(own, key=lambda each: each.arrival))
    every, farm, outputs = sorted([*own, *runs], key=lambda each: each.arrival), Farm("F", ON_TRIAL), []
    for first in range(0, len(every), 40):
        outputs.append(farm.apply(every[first : first + 40]))
        farm = checkpoint.load("F", ON_TRIAL, whole_checkpoint(farm))
    found = type(without).joined(outputs)
    np.testing.assert_equal((found.forecasts, found.current), (without.forecasts, without.current))
    assert {said.source for said in found.observations[0].outlooks} == {"vendor"}


def test_a_source_may_go_on_trial_and_come_off_it():
    farm = Farm("F", RULES)
    farm.apply(sorted([*events(300), *map(vendors_run, range(4, 300, 12))], key=lambda each: each.arrival))
    farm = checkpoint.load("F", ON_TRIAL, whole_checkpoint(farm))
    assert not farm.apply(events(301, 300)).current[-1].forecast.flags[0]
    assert ("vendor", True) not in farm.head.sources.states
    assert ("vendor", True) in checkpoint.load("F", RULES, whole_checkpoint(farm)).head.sources.states


def verdicts(gain, days, seed):
    """Errors that last for days, of which the forecast with the source has `gain` less on average."""
    rng, count = np.random.default_rng(seed), 24 * days
    starts = pl.datetime_range(datetime(2024, 1, 1, tzinfo=UTC), datetime(2025, 1, 1, tzinfo=UTC), "1h", eager=True)
    rows = pl.DataFrame({"farm_id": "F", "model": "current", "period_start": starts[:count], "observed_mw": 0.0})
    errors = (20 + np.convolve(rng.normal(size=count + 47), np.ones(48), "valid") / 3 for _ in range(3))
    without, with_it = rows.with_columns(mean_mw=next(errors)), rows.with_columns(mean_mw=next(errors) - gain)
    said = rows.select("farm_id", "period_start", source=pl.lit("vendor"), outlook_mw=next(errors) + 5)
    return trial.compare(without, with_it, said, Gate(time(11), ZoneInfo("UTC"))).row(0, named=True)


def test_chance_is_seldom_called_a_gain_and_a_real_gain_is_found():
    by_chance = [verdicts(0, 200, seed)["with_it"] for seed in range(40)]
    assert by_chance.count("within chance") >= 34
    found = verdicts(2, 200, 0)
    assert (found["with_it"], found["against_it"]) == ("better", "better")
    assert found["gain_low_mw"] < found["without_mae_mw"] - found["with_mae_mw"] < found["gain_high_mw"]
    assert verdicts(2, 20, 0)["with_it"] == "too few days to say"
