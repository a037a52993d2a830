"""A shadow model that fails, in one farm."""

from dataclasses import replace

import numpy as np
import pytest

from galecast.farm import checkpoint
from galecast.farm.events import Action, Output, Reading
from galecast.farm.farm import Farm
from galecast.farm.learning.farm_model import FarmModel
from tests.checkpoints import whole_checkpoint
from tests.data import FIRST, RULES
from tests.farm.test_covariates import WIND
from tests.farm.test_day_ahead import history
from tests.farm.test_outages import told
from tests.mixes.properties import published

SHADOWED = replace(RULES, day_ahead_steps=96, shadow_models=RULES.models[1:])
FAILS_AT = 150


def fail_in(monkeypatch, method, name, periods):
    """Make a method of one model raise when it is given a reading of one of these periods."""
    usual = getattr(FarmModel, method)

    def failing(model, rules, readings, *rest):
        new = readings.series.period[readings.first :] if method == "update" else readings.period[-1:]
        if model.name == name and np.isin(new - FIRST, periods).any():
            model.state.by_step[:] = np.nan  # A failure may leave the state half written.
            raise KeyError("no such\0thing")
        return usual(model, rules, readings, *rest)

    monkeypatch.setattr(FarmModel, method, failing)


def eventful(count):
    """Weather, a notice, a late action just after the failure, and then a frozen meter."""
    power = np.concatenate((WIND[:160], np.full(12, 55.0), WIND[172:]))
    events = [told(100, 140, 180, 30), *history(count, power=power)]
    at = next(at for at, each in enumerate(events) if isinstance(each, Reading) and each.period == FIRST + FAILS_AT)
    events.insert(at + 1, Action(FIRST + FAILS_AT - 1, 0, 0, "bid", "", -5.0))
    return events


def run(events, size):
    farm, outputs = Farm("F", SHADOWED), []
    for start in range(0, len(events), size):
        outputs.append(farm.apply(events[start : start + size]))
        farm = checkpoint.load("F", SHADOWED, whole_checkpoint(farm))
    return farm, Output.joined(outputs).forecasts


def test_it_alone_starts_afresh_whatever_the_batches(monkeypatch):
    events = eventful(220)
    _, healthy = run(events, 1000)
    fail_in(monkeypatch, "update", "bayes-nu", [FAILS_AT])
    farm, forecasts = run(events, 1000)
    assert published(run(events, 7)[1], SHADOWED) == (found := published(forecasts, SHADOWED))
    assert found | {"bayes-nu": []} == published(healthy, SHADOWED) | {"bayes-nu": []}
    [own] = (each for each in forecasts if each.model == "bayes-nu")
    assert sorted(set(range(220)) - set(own.origin - FIRST)) == [FAILS_AT]
    assert own.warming_up[own.origin > FIRST + FAILS_AT].all() and not own.warming_up[FAILS_AT - 1]
    cause = r"KeyError: 'no such\x00thing', on the reading of 2024-01-04 03:00 UTC"
    assert farm.shadow_failures == {"bayes-nu": cause}
    farm.apply(history(300, start=220))
    assert not farm.shadow_failures and farm.head.models["bayes-nu"].fitted


@pytest.mark.parametrize("method", ["update", "predict", "predict_supposing"])
def test_one_that_always_fails_changes_no_other_forecast(monkeypatch, method):
    events = eventful(180)
    healthy = published(run(events, 1000)[1], SHADOWED)
    fail_in(monkeypatch, method, "persistence", range(180))
    farm, outputs, failed = Farm("F", SHADOWED), [], set()
    for event in events:
        outputs.append(farm.apply([event]))
        failed |= farm.shadow_failures.keys()
    found = published(Output.joined(outputs).forecasts, SHADOWED)
    assert len(found.pop("persistence", [])) < len(healthy.pop("persistence")) and found == healthy
    assert failed == {"persistence"}


def test_the_published_models_failure_is_the_farms(monkeypatch):
    fail_in(monkeypatch, "update", "online-quantile", [FAILS_AT])
    with pytest.raises(KeyError):
        run(eventful(160), 1000)
