"""Prepares a data folder for the networks' fits, and runs one: `make network DATA=folder` runs both, in turn.

Only data before --until is used, so that every later year is a fair test.
"""

import argparse
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from galecast.farm.learning import feed
from galecast.farm.recording import readings
from galecast.farm.rules import Rules
from galecast.fleet.events import FleetOutput
from galecast.fleet.fleet import Fleet
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study import fleet_backtest
from galecast.study.series import FarmSeries, farm_series
from galecast_models.base import Floats, Ints, Series
from galecast_models.quantile import fitting, network
from galecast_models.quantile.fleet import fitting as fleet_fitting
from galecast_models.quantile.fleet import network as fleet_network
from galecast_models.quantile.fleet.examples import Example, example

PERIOD_SECONDS, PERIODS_PER_DAY = 1800, 48.0
MIN_READINGS = 5000
MAX_INFLATION = 1.3
SMALL_FLEET, SHARE_OF_ORIGINS = 8, 0.7


def _as_learned(period: Ints, power: Floats, inflation: float = 1.0) -> Series:
    """The series that a live farm would give to a model."""
    assessed = feed.assess(feed.start(), readings.inputs(readings.from_power(period, power)), int(PERIODS_PER_DAY))
    usable = assessed.usable
    return Series(period[usable], assessed.power[usable], assessed.capacity[usable] * inflation, PERIODS_PER_DAY)


def _hourly(period: Ints, power: Floats) -> tuple[Ints, Floats]:
    """A series averaged to hours. Its changes are rougher, as they are onshore."""
    pairs = np.flatnonzero((np.diff(period) == 1) & (period[:-1] % 2 == 0))
    return period[pairs] // 2, (power[pairs] + power[pairs + 1]) / 2


def _fit_own(farms: list[tuple[Ints, Floats]], rng: np.random.Generator) -> None:
    """Fit the farm's network on each farm as it is, with a nameplate that it never reaches, and by the hour."""
    series = []
    for farm in farms:
        series += [_as_learned(*farm), _as_learned(*farm, rng.uniform(1, MAX_INFLATION)), _as_learned(*_hourly(*farm))]
    fitting.save(fitting.fit(series, rng), network.WEIGHTS_FILE)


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
            fleet.apply(period, reports, FleetOutput([], [], []))
            for row in np.flatnonzero(rng.random(len(fleet.refiner.ids)) < SHARE_OF_ORIGINS).tolist():
                outcomes = [power[fleet.refiner.ids[row]].get(period + step, np.nan) for step in fitting.STEPS.tolist()]
                yield from filter(None, [example(fleet.refiner.arrays, row, period, np.array(outcomes))])


def _fit_fleet(farms: list[tuple[Ints, Floats]], rng: np.random.Generator) -> None:
    """Fit the fleet's network on the whole fleet, on the same by the hour, and on small fleets cut at random."""
    small = np.array_split(rng.permutation(len(farms)), max(len(farms) // SMALL_FLEET, 1))
    fleets = [farms, [_hourly(*farm) for farm in farms], *([farms[i] for i in chosen] for chosen in small)]
    examples = (each for fleet in fleets for each in _fleet_examples(fleet, rng))
    fitting.save(fleet_fitting.fit(examples, rng), fleet_network.WEIGHTS_FILE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=("own", "fleet"))
    parser.add_argument("data", type=Path)
    parser.add_argument("--until", default="2021-01-01")
    arguments = parser.parse_args()
    until = datetime.fromisoformat(arguments.until).replace(tzinfo=UTC).timestamp() // PERIOD_SECONDS
    series, _ = farm_series(read([arguments.data], ReadOptions(), PERIOD_SECONDS), Settings())
    early = ((farm.period[farm.period < until], farm.corrected[farm.period < until]) for farm in series)
    farms = [(period, power) for period, power in early if (power > 0).sum() >= MIN_READINGS]
    fit = _fit_own if arguments.network == "own" else _fit_fleet
    fit(farms, np.random.default_rng(0))
    print(f"Fitted to {len(farms)} farms.")


if __name__ == "__main__":
    main()
