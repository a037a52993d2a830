"""Simulated input, as messages and as events."""

import math
import os
import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from galecast.farm.events import Reading
from galecast.farm.farm import Farm
from galecast.farm.recording.readings import from_power
from galecast.farm.rules import Rules
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast_models.levels import LEVELS

FIRST = int(datetime(2024, 1, 1, tzinfo=UTC).timestamp()) // 1800
RULES = Rules(("online-quantile", "bayes-nu", "persistence"), 4, LEVELS, 1800, 96, 2.0, 1000)
REAL = Path(os.environ.get("REAL_DATA") or Path(__file__).parents[2] / "shared" / "data").resolve()
needs_real_data = pytest.mark.skipif(not REAL.is_dir(), reason=f"the real data is not at {REAL}")


def at(index):
    return datetime.fromtimestamp((FIRST + index) * 1800, UTC).isoformat().replace("+00:00", "Z")


def reading(farm, index, power, **more):
    return {"farm_id": farm, "period_start": at(index), "power_mw": power, **more}


def action(farm, index, volume, side="bid", **more):
    return {"farm_id": farm, "period_start": at(index), "side": side, "volume_mwh": volume, **more}


def outlook(farm, index, speeds, source="model", **more):
    """Available at the start of period `index`, and running from then."""
    points = [{"period_start": at(index + i), "wind_speed_ms": float(speed)} for i, speed in enumerate(speeds)]
    return {"farm_id": farm, "source": source, "available_at": at(index), "points": points, **more}


def notice(farm, known, start, end, megawatts, **more):
    """An outage that is announced at the start of period `known`."""
    spans = [{"start": at(start), "end": at(end), "unavailable_mw": megawatts}]
    return {"farm_id": farm, "outage_id": "cable", "available_at": at(known), "spans": spans, **more}


def remit(revision, **more):
    """A REMIT message, as Elexon serves it. It has 120 MW out from period 10 to period 20."""
    names = {"id": 7000 + revision, "mrid": "EXAMPLE-RMT-1", "revisionNumber": revision, "assetId": "T_EXMPW-1"}
    times = {"publishTime": at(revision), "eventStartTime": at(10), "eventEndTime": at(20)}
    sizes = {"normalCapacity": 400, "availableCapacity": 280, "unavailableCapacity": 999}
    return {**names, **times, **sizes, "eventStatus": "Active", **more}


def with_covariates(messages, seed=0, is_ever_late=True):
    """F0 gets outlooks, some of them late; F1 gets parts_mw; and F2 sends its finer readings one by one."""
    rng, found = random.Random(seed), []
    speeds = simulated_speeds(simulated_power(2000, 100, 0), 100, seed)
    for message in messages:
        farm, power = message["farm_id"], message.get("power_mw")
        start = datetime.fromisoformat(message["period_start"])
        parts = [round(power + rng.uniform(-1, 1), 2) for _ in range(3)] if isinstance(power, float) else None
        if farm == "F0" and parts and (index := int(start.timestamp()) // 1800 - FIRST) % 6 == 0:
            first = max(index - rng.choice([0, 0, 3]) * is_ever_late, 0)
            found.append(outlook(farm, first + (not is_ever_late), speeds[first : first + 24]))
        if farm == "F2" and parts:
            for place in rng.choice([(0, 1, 2), (0, 1, 2), (0, 1), (0, 2, 1)]) if is_ever_late else range(3):
                time = (start + timedelta(minutes=10 * place)).isoformat()
                found.append(message | {"period_start": time, "power_mw": parts[place], "interval_minutes": 10})
        else:
            found.append(message | {"parts_mw": parts} if farm == "F1" and parts else message)
    return found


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
    """One model's published values from every origin, through the live farm."""
    rules, n = replace(RULES, models=(model,), **changes), len(power)
    period = FIRST + np.arange(n) if period is None else period
    [issued] = Farm("F", rules).apply_rows(from_power(period, np.array(power, float), capacity)).forecasts
    return issued.capacity, issued
