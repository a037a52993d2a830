"""Simulated input, as messages and as events."""

import math
import random
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from galecast.farm.events import Reading
from galecast.farm.feed import Inputs
from galecast.farm.learner import Learner
from galecast.farm.rules import Rules
from galecast.local.simulate import simulated_power
from galecast_models.levels import LEVELS

FIRST = int(datetime(2024, 1, 1, tzinfo=UTC).timestamp()) // 1800
RULES = Rules(("online-quantile", "bayes-nu", "persistence"), 4, LEVELS, 1800, 96, 2.0, 1000)
REAL = Path(__file__).parents[2] / "shared" / "data"
needs_real_data = pytest.mark.skipif(not REAL.is_dir(), reason=f"the real data is not at {REAL}")


def at(index):
    return datetime.fromtimestamp((FIRST + index) * 1800, UTC).isoformat().replace("+00:00", "Z")


def reading(farm, index, power, **more):
    return {"farm_id": farm, "period_start": at(index), "power_mw": power, **more}


def action(farm, index, volume, side="bid", **more):
    return {"farm_id": farm, "period_start": at(index), "side": side, "volume_mwh": volume, **more}


def fleet(farms=3, periods=200, start=0):
    """Clean readings in time order. A later `start` continues the same series."""
    power = [simulated_power(max(start + periods, 2000), 100, seed).tolist() for seed in range(farms)]
    return [reading(f"F{farm}", i, power[farm][i]) for i in range(start, start + periods) for farm in range(farms)]


def untidy(farms, periods, seed=0, side="bid"):
    """Readings with gaps, late and early actions, repeats, revisions, and now and then a record that is refused."""
    rng, messages = random.Random(seed), []
    for position, message in enumerate(fleet(farms, periods)):
        farm, index, chance = message["farm_id"], position // farms, rng.random()
        messages += [message] * (0 if chance < 0.01 else 2 if chance < 0.02 else 1)
        if chance > 0.97:
            messages.append(action(farm, index + rng.randint(-5, 3), -rng.randint(1, 9), side, action_id=str(position)))
        elif chance > 0.96:
            messages.append(reading(farm, index - rng.randint(0, 110), rng.uniform(0, 90), revision=1))
        elif chance > 0.955:
            messages.append({**message, "power_mw": "lots"})
    return messages


def readings(power, capacity=math.nan, start=0):
    return [Reading(FIRST + start + i, 0, 0, float(mw), capacity) for i, mw in enumerate(power)]


def forecast(model, power, capacity=100.0, period=None, **changes):
    """One model's published values from every origin, through the live learner."""
    rules, n = replace(RULES, models=(model,), **changes), len(power)
    period = FIRST + np.arange(n) if period is None else period
    power, declared = np.array(power, float), np.broadcast_to(capacity, n).astype(float)
    sizes, issued = Learner().advance(rules, Inputs(period, power, power, declared), n)
    return sizes, issued[model]
