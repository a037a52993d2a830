"""What must hold for any mix of input. `python -m tests.mixes.properties MINUTES` tries seeds for that long."""

import json
import logging
import random
import sys
import time
import traceback
from collections import defaultdict
from contextlib import contextmanager
from itertools import count, groupby, pairwise
from logging.handlers import BufferingHandler
from operator import itemgetter

import numpy as np

from galecast.farm import checkpoint
from galecast.farm.events import Output, joined_by_model
from galecast.farm.farm import Farm
from galecast.farm.rules import Rules
from galecast.fleet import checkpoint as fleet_checkpoint
from galecast.fleet.events import FleetOutput, reports_of, round_of
from galecast.fleet.fleet import Fleet
from galecast.store.farms import row_of
from galecast.wire.decode import InputDecoder
from galecast.wire.forecast_messages import ForecastMessages
from galecast.wire.render import render_observations
from galecast_models.base import MASSES
from tests.checkpoints import whole_checkpoint
from tests.faults.harness import SEED
from tests.mixes.inputs import FARMS, mix, with_other_values_after

HALF_A_KILOWATT = 0.0005001  # Quantiles are rounded to the kW.


def check(seed):
    """Raise if any property fails for this seed's mix."""
    settings, sent = mix(seed)
    rules, rng = Rules.of(settings), random.Random(seed)
    with nothing_contained():
        events = decoded(settings, sent)
        outputs, farms = one_at_a_time(rules, events)
        for farm_id, farm in farms.items():
            own = [at for at, (name, _) in enumerate(events) if name == farm_id]
            check_batches(farm, [events[at][1] for at in own], Output.joined(outputs[at] for at in own), rng)
        check_fleet(rules, events, outputs, rng)
        check_no_look_ahead(settings, sent, events, outputs, rng)


@contextmanager
def nothing_contained():
    """Whatever contains a failure logs it as an error."""
    handler = BufferingHandler(sys.maxsize)
    handler.setLevel(logging.ERROR)
    logging.getLogger("galecast").addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger("galecast").removeHandler(handler)
    assert not [record.getMessage() for record in handler.buffer]


def decoded(settings, sent):
    """The farm and the event of each record that is no dead letter."""
    decode = InputDecoder(settings)
    by_record = (decode.by_farm([each.record], 1)[0] for each in sent)
    return [(farm_id, event) for found in by_record for farm_id, [event] in found.items()]


def one_at_a_time(rules, events):
    """Each event's output, and the farms after the last."""
    farms = {farm_id: Farm(farm_id, rules) for farm_id in FARMS}
    return [farms[farm_id].apply([event]) for farm_id, event in events], farms


def check_batches(farm, events, expected, rng):
    """Batches of any size, with restarts between them, must give what single events gave."""
    again, stored, outputs, done = Farm(farm.farm_id, farm.rules), checkpoint.Checkpoint(b"", None, None), [], 0
    while batch := events[done : done + rng.choice([1, 1, 1, 3, 20, 200])]:
        outputs.append(again.apply(batch))
        stored, done = saved(stored, row_of(again)), done + len(batch)
        if rng.random() < 0.5:
            again = checkpoint.load(farm.farm_id, farm.rules, stored)
    found = Output.joined(outputs)
    assert published(found.forecasts, farm.rules) == published(expected.forecasts, farm.rules)
    assert current_messages(found.current, farm.rules) == current_messages(expected.current, farm.rules)
    assert observed(farm, found) == observed(farm, expected)
    assert [(id(event), why.reason) for event, why in found.refused] == [
        (id(event), why.reason) for event, why in expected.refused
    ]
    assert whole_checkpoint(again) == whole_checkpoint(farm)


def saved(stored, row):
    """A checkpoint as the database holds it once a row has been saved."""
    runs = ({} if row.outlooks else stored.runs) | row.runs
    sections = {name: getattr(row, name) or getattr(stored, name) for name in stored._fields if name != "runs"}
    return checkpoint.Checkpoint(**sections, runs={key: run for key, run in runs.items() if run})


def observed(farm, output):
    seconds = farm.rules.period_seconds
    return [json.loads(text) for each in output.observations for text in render_observations("F", each, seconds)]


def current_messages(current, rules):
    """The messages of one farm's current forecasts, once they have been checked."""
    check_sound([each.forecast for each in current])
    messages = [json.loads(ForecastMessages.of("F", each, rules).newest()) for each in current]
    for key in (itemgetter("origin", "revision"), itemgetter("issued_at", "revision")):
        assert all(key(earlier) < key(later) for earlier, later in pairwise(messages)), "an older follows a newer"
    steps = (step for each in messages for step in each["steps"])
    assert all(step["quantiles_mw"][0] <= step["mean_mw"] <= step["quantiles_mw"][-1] for step in steps)
    return messages


def check_sound(forecasts):
    for each in forecasts:
        quantiles, masses = each.values[..., :-MASSES], each.values[..., -MASSES:]
        assert np.isfinite(each.values).all() and np.isfinite(each.capacity).all(), each.model
        assert (np.diff(quantiles) >= 0).all(), each.model
        assert (quantiles >= 0).all() and (each.capacity + HALF_A_KILOWATT >= quantiles.T).all(), each.model
        assert (masses >= 0).all() and (masses.sum(axis=-1) <= 1.0002).all(), each.model


def published(forecasts, rules):
    """Each model's messages, once they have been checked."""
    check_sound(forecasts)
    return {
        each.model: list(ForecastMessages("F", each, rules.levels, rules.period_seconds))
        for each in joined_by_model(forecasts)
    }


def rounds(rules, events, outputs):
    """The farms' reports, each time that a period's length has gone by, in order of period."""
    for _, arrived in groupby(
        zip(events, outputs, strict=True), key=lambda pair: pair[0][1].arrival // (1000 * rules.period_seconds)
    ):
        by_period = defaultdict(list)
        for (farm_id, _), output in arrived:
            for report in reports_of(farm_id, output, rules.levels):
                by_period[round_of(report)].append(report)
        yield from sorted(by_period.items())


def run_fleet(rules, reports, restarts=()):
    fleet, output = Fleet.new(rules), FleetOutput.empty()
    fleet.portfolios.declare({"book": dict(zip(FARMS, (1.0, 0.5), strict=True))})
    for at, (period, of_period) in enumerate(reports):
        if at in restarts:
            fleet = fleet_checkpoint.load("all", rules, fleet_checkpoint.dump(fleet))
        fleet.apply(period, of_period, output)
    return output


def check_fleet(rules, events, outputs, rng):
    """A fleet with a portfolio must publish sound forecasts, and the same ones through restarts."""
    reports = list(rounds(rules, events, outputs))
    steady, restarted = (
        run_fleet(rules, reports, restarts) for restarts in ((), rng.sample(range(len(reports)), len(reports) // 30))
    )
    assert steady.outcomes == restarted.outcomes
    one, other = (current_messages([each for _, each in output.current], rules) for output in (steady, restarted))
    assert one == other
    for (name, one), (_, other) in zip(steady.forecasts(), restarted.forecasts(), strict=True):
        assert published([one], rules) == published([other], rules), (name, one.model)


def check_no_look_ahead(settings, sent, events, outputs, rng):
    """The forecasts up to an origin must not change when all later input does, even input that had already come."""
    rules, newest, origins, behind = Rules.of(settings), defaultdict(int), [], []
    for (farm_id, _), output in zip(events, outputs, strict=True):
        for origin in (int(each.origin[-1]) for each in output.forecasts):
            # A forecast from before the farm's newest has the most chance to look ahead.
            (behind if origin < newest[farm_id] - 1 else origins).append(origin)
            newest[farm_id] = max(origin, newest[farm_id])
    if not origins:
        return
    last = rng.choice(behind if behind and rng.random() < 0.8 else origins)
    changed = with_other_values_after(sent, (last + 1) * rules.period_seconds, rules.period_seconds)
    other_events = decoded(settings, changed)
    other_outputs, _ = one_at_a_time(rules, other_events)
    for one, other in zip(outputs, other_outputs, strict=True):
        one, other = ([*each.forecasts, *(now.forecast for now in each.current)] for each in (one, other))
        assert up_to(last, one) == up_to(last, other), f"look-ahead from the origin {last}"
    fleets = (run_fleet(rules, rounds(rules, *each)) for each in ((events, outputs), (other_events, other_outputs)))
    one, other = (
        {(name, each.model): up_to(last, [each]) for name, each in fleet.forecasts()}
        | {("book", "current"): up_to(last, [each.forecast for _, each in fleet.current])}
        for fleet in fleets
    )
    for key in one.keys() | other.keys():
        assert one.get(key, []) == other.get(key, []), f"{key} looks ahead from the origin {last}"


def up_to(last, forecasts):
    return [
        (each.model, origin, each.capacity[row], each.flags[row], each.values[row].tobytes())
        for each in forecasts
        for row, origin in enumerate(each.origin.tolist())
        if origin <= last
    ]


def main(minutes):
    deadline, failed = time.monotonic() + 60 * minutes, defaultdict(list)
    for seed in count(SEED):
        try:
            check(seed)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = f"{type(error).__name__} in {place.name}, line {place.lineno}"
            failed[cause].append(seed)
            print(f"Seed {seed}: {cause}: {str(error)[:200]}", flush=True)
        if time.monotonic() > deadline:
            break
    print(f"Tried the seeds {SEED} to {seed}.", *(f"{cause}: {seeds}" for cause, seeds in failed.items()), sep="\n")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1])))
