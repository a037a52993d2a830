"""A few mixes of input. `make mixes` tries many more."""

import pytest

from tests.faults.harness import SEED
from tests.mixes.properties import check

# An old notice after the weather has stopped, twice; a notice with a gap between its spans; and a point in 9999.
HARD_SEEDS = 29, 98, 35, 147


@pytest.mark.parametrize("seed", [*HARD_SEEDS, *range(SEED, SEED + 3)])
def test_any_mix_of_input_gives_sound_forecasts_that_depend_on_no_batch_restart_or_later_input(seed):
    check(seed)
