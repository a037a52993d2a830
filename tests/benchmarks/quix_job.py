"""Persistence at step 1 in Quix Streams, exactly once, with its state store. It leaves out actions and revisions."""

import os
from datetime import datetime, timedelta
from statistics import NormalDist

from quixstreams import Application

PREFIX, NORMAL = os.environ["GALECAST_TOPIC_PREFIX"], NormalDist()
LEVELS = [0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99]
Z = [NORMAL.inv_cdf(level) for level in LEVELS]


def forecast(reading, state):
    power, farm = reading["power_mw"], state.get("farm") or {"last": 0.0, "variance": 25.0, "n": 10, "capacity": 1.0}
    farm["n"], farm["capacity"] = farm["n"] + 1, max(farm["capacity"], power)
    farm["variance"] += ((power - farm["last"]) ** 2 - farm["variance"]) / farm["n"]
    farm["last"], spread, capacity = power, farm["variance"] ** 0.5, farm["capacity"]
    state.set("farm", farm)
    step = {
        "step": 1,
        "period_start": (datetime.fromisoformat(reading["period_start"]) + timedelta(minutes=30)).isoformat(),
        "quantiles_mw": [round(min(max(power + spread * z, 0), capacity), 3) for z in Z],
        "p_zero": NORMAL.cdf((0.005 * capacity - power) / spread),
        "p_full": NORMAL.cdf((power - 0.995 * capacity) / spread),
    }
    common = {"farm_id": reading["farm_id"], "revision": 0, "capacity_mw": capacity}
    header = {
        "model": "persistence",
        "origin": reading["period_start"],
        "issued_at": reading["period_start"],
        "warming_up": False,
    }
    outcome = {"period_start": reading["period_start"], "metered_mw": power, "corrected_mw": power}
    return {"forecasts": {**common, **header, "levels": LEVELS, "steps": [step]}, "observations": {**common, **outcome}}


app = Application(
    broker_address=os.environ["GALECAST_KAFKA_BOOTSTRAP_SERVERS"],
    consumer_group=f"galecast-{PREFIX}-run",
    auto_offset_reset="earliest",
    processing_guarantee="exactly-once",
    commit_every=5000,
    producer_extra_config={"compression.type": "lz4"},
    consumer_extra_config={"fetch.queue.backoff.ms": 10},
    loglevel="WARNING",
)
results = app.dataframe(app.topic(f"{PREFIX}.metering")).apply(forecast, stateful=True)
for name in ("forecasts", "observations"):
    results.apply(lambda result, name=name: result[name]).to_topic(app.topic(f"{PREFIX}.{name}"))
app.run()
