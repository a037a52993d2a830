"""A few mixes of input. `make mixes` tries many more."""

import pytest

from tests.faults.harness import SEED
from tests.mixes.properties import check

# A farm with no capacity; an old notice after the weather has stopped, twice; a notice with a gap between its spans; a
# point in 9999; a revision that comes when a neighbour has moved on; and a member ahead of its portfolio, twice.
SEEDS = 12, 29, 98, 35, 147, 59, 38, 237
HARD_SEEDS = [pytest.param(seed, marks=[pytest.mark.long] * (seed != 98)) for seed in SEEDS]


@pytest.mark.parametrize("seed", [*HARD_SEEDS, SEED + 2])
def test_any_mix_of_input_gives_sound_forecasts_that_depend_on_no_batch_restart_or_later_input(seed):
    check(seed)
