import base64
import json
import lzma
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from galecast.errors import GalecastError
from galecast.farm import checkpoint
from galecast.farm.checkpoint import Checkpoint
from galecast_models.registry import MODELS
from tests.data import RULES, readings
from tests.farm.test_farm import WIND, farm_after, learned


@pytest.fixture
def parts():
    return checkpoint.dump(farm_after(readings(WIND[:400])))


def test_a_format_1_checkpoint_still_gives_its_forecasts():
    """The file is of a simulated farm. Never regenerate it: users' databases hold the same bytes."""
    stored = json.loads(Path(__file__).with_name("checkpoint_format_1.json").read_text())
    parts = Checkpoint(*(lzma.decompress(base64.b64decode(stored[name])) for name in Checkpoint._fields[:3]))
    farm = checkpoint.load("F", replace(RULES, models=tuple(stored["forecasts"]), steps=2), parts)
    output = farm.apply(readings([40.0], start=400))
    assert output.observations[0].corrected == [46.0]
    assert len(output.forecasts) == len(stored["forecasts"]) > 0
    for forecasts in output.forecasts:
        assert not forecasts.warming_up[0]
        assert forecasts.values[0] == pytest.approx(np.array(stored["forecasts"][forecasts.model]), abs=0.002)


def test_only_changed_parts_are_written(parts):
    farm, written = checkpoint.load("F", RULES, parts), []
    for event in readings(WIND[400:496], start=400):
        farm.apply([event])
        written.append(checkpoint.dump(farm))
    assert sum(part.learned is not None for part in written) == 2
    assert not any(part.actions for part in written)


@pytest.mark.parametrize("name", Checkpoint._fields[:4])
def test_damage_to_any_part_is_noticed(parts, name):
    data = getattr(parts, name)
    for damaged in (
        data[:-1],
        b"",
        None if name != "outlooks" else b"\0",
        b"\x07" + data[1:],
        data[:-1] + bytes([data[-1] ^ 1]),
    ):
        with pytest.raises(checkpoint.CorruptCheckpoint):
            checkpoint.load("F", RULES, parts._replace(**{name: damaged}))


def test_damage_to_a_run_is_noticed(parts):
    with pytest.raises(checkpoint.CorruptCheckpoint):
        checkpoint.load("F", RULES, parts._replace(runs={("model", 0): parts.actions[:-1]}))


def test_newer_formats_are_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT", 9)
        newer_format = checkpoint.dump(farm_after(readings(WIND[:400])))
    with monkeypatch.context() as patch:
        patch.setitem(MODELS, "bayes-nu", replace(MODELS["bayes-nu"], version=9))
        newer_model = checkpoint.dump(farm_after(readings(WIND[:400])))
    for parts in (newer_format, newer_model):
        with pytest.raises(GalecastError, match=r"has format 9.*Upgrade"):
            checkpoint.load("F", RULES, parts)


@pytest.mark.parametrize(
    "change",
    [{"models": ("bayes-nu", "rls")}, {"levels": (0.5,)}, {"steps": 9}, {"steps": 1}, {"window": 10}, {"window": 500}],
)
def test_changing_a_setting_keeps_what_was_learned(parts, change):
    farm = checkpoint.load("F", replace(RULES, **change), parts)
    assert farm.apply(readings(WIND[400:700], start=400)).forecasts
    assert learned(farm)[2]["bayes-nu"][0] == learned(farm_after(readings(WIND[:700])))[2]["bayes-nu"][0]


def test_a_longer_horizon_keeps_the_steps_already_learned(parts):
    before = checkpoint.load("F", RULES, parts).head.models["online-quantile"].state.by_step[:, 0]
    after = checkpoint.load("F", replace(RULES, steps=9), parts).head.models["online-quantile"].state.by_step[:, 0]
    assert after[:4] == pytest.approx(before, abs=4) and 0 < after[8] < 150  # Counts of cases.


def test_a_model_that_is_switched_off_and_on_again_is_still_fitted(parts):
    farm = checkpoint.load("F", replace(RULES, models=("persistence",)), parts)
    farm.apply(readings(WIND[400:700], start=400))
    farm.window.actions_changed = True
    output = checkpoint.load("F", replace(RULES, training_days=14), checkpoint.dump(farm)).apply(
        readings([5], start=700)
    )
    assert [forecasts.warming_up[0] for forecasts in output.forecasts] == [False] * len(RULES.models)


def test_another_period_length_is_refused(parts):
    with pytest.raises(GalecastError, match="30-minute periods"):
        checkpoint.load("F", replace(RULES, period_seconds=600), parts)
