"""What the networks of `history-only` and of the fleet are fitted to."""

from collections.abc import Iterator

import numpy as np

from galecast.farm.learning import feed
from galecast.farm.recording import readings
from galecast.farm.rules import Rules
from galecast.fleet.events import FleetOutput
from galecast.fleet.fleet import Fleet
from galecast.settings import Settings
from galecast.study import fleet_backtest
from galecast.study.series import FarmSeries
from galecast_models.base import Floats, Ints, Series
from galecast_models.quantile import network
from network_fitting.fleet_examples import Example, example

PERIODS_PER_DAY = 48.0
MIN_READINGS = 5000
MAX_INFLATION = 1.3
SMALL_FLEET, SHARE_OF_ORIGINS = 8, 0.7


def _as_learned(period: Ints, power: Floats, inflation: float = 1.0) -> Series:
    """The series that a live farm would give to a model."""
    assessed = feed.assess(feed.start(), readings.columns_of(readings.from_power(period, power)), int(PERIODS_PER_DAY))
    usable = assessed.usable
    return Series(period[usable], assessed.power[usable], assessed.capacity[usable] * inflation, PERIODS_PER_DAY)


def _hourly(period: Ints, power: Floats) -> tuple[Ints, Floats]:
    """A series averaged to hours. Its changes are rougher, as they are onshore."""
    pairs = np.flatnonzero((np.diff(period) == 1) & (period[:-1] % 2 == 0))
    return period[pairs] // 2, (power[pairs] + power[pairs + 1]) / 2


def producing(farms: list[FarmSeries]) -> list[tuple[Ints, Floats]]:
    return [(farm.period, farm.corrected) for farm in farms if (farm.corrected > 0).sum() >= MIN_READINGS]


def of_farms(farms: list[tuple[Ints, Floats]], rng: np.random.Generator) -> Iterator[Series]:
    """Each half-hourly farm as it is, with a nameplate that it never reaches, and by the hour."""
    for farm in farms:
        yield from (_as_learned(*farm), _as_learned(*farm, rng.uniform(1, MAX_INFLATION)), _as_learned(*_hourly(*farm)))


def _fleet_examples(farms: list[tuple[Ints, Floats]], rng: np.random.Generator) -> Iterator[Example]:
    """Training examples from a run of the live fleet code. The network has no effect on what it is shown."""
    rules = Rules.of(Settings.model_construct(steps=network.HEADS, day_ahead_hours=0))
    series = {str(i): FarmSeries.of(str(i), readings.from_power(*farm)) for i, farm in enumerate(farms)}
    power = {
        name: dict(zip(farm.period.tolist(), farm.corrected.tolist(), strict=True)) for name, farm in series.items()
    }
    fleet = Fleet.new(rules)
    for rounds in fleet_backtest.spans(list(series.values()), rules):
        for period, reports in rounds.items():
            fleet.apply(period, reports, FleetOutput.empty())
            for row in np.flatnonzero(rng.random(len(fleet.refiner.ids)) < SHARE_OF_ORIGINS).tolist():
                outcomes = [
                    power[fleet.refiner.ids[row]].get(period + step, np.nan) for step in range(1, rules.steps + 1)
                ]
                yield from filter(None, [example(fleet.refiner.arrays, row, period, np.array(outcomes))])


def of_fleets(farms: list[tuple[Ints, Floats]], rng: np.random.Generator) -> Iterator[Example]:
    """Examples from the whole fleet, from the same by the hour, and from small fleets cut at random."""
    small = np.array_split(rng.permutation(len(farms)), max(len(farms) // SMALL_FLEET, 1))
    fleets = [farms, [_hourly(*farm) for farm in farms], *([farms[i] for i in chosen] for chosen in small)]
    return (each for fleet in fleets for each in _fleet_examples(fleet, rng))
