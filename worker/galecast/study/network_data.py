"""Prepares a data folder for the network's fit, and runs that: `make network DATA=folder`.

Only data before --until is used, so that every later year is a fair test.
"""

import argparse
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from galecast.farm import feed
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study.series import FarmSeries, farm_series
from galecast_models.base import Floats, Ints, Series
from galecast_models.quantile import fitting

PERIOD_SECONDS, PERIODS_PER_DAY = 1800, 48.0
MIN_READINGS = 5000
MAX_INFLATION = 1.3


def _as_learned(period: Ints, power: Floats, inflation: float = 1.0) -> Series:
    """As the live learner would give it to a model."""
    inputs = feed.Inputs.plain(period, power)
    size, power, usable, _, _ = feed.assess(feed.start(), inputs, int(PERIODS_PER_DAY))
    return Series(period[usable], power[usable], size[usable] * inflation, PERIODS_PER_DAY)


def _variants(farm: FarmSeries, until: float, rng: np.random.Generator) -> Iterator[Series]:
    """The farm as it is; with a nameplate that it never reaches; and by the hour, which is rougher, as onshore is."""
    period, power = farm.period[farm.period < until], farm.corrected[farm.period < until]
    if (power > 0).sum() >= MIN_READINGS:
        pairs = np.flatnonzero((np.diff(period) == 1) & (period[:-1] % 2 == 0))
        yield _as_learned(period, power)
        yield _as_learned(period, power, rng.uniform(1, MAX_INFLATION))
        yield _as_learned(period[pairs] // 2, (power[pairs] + power[pairs + 1]) / 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--until", default="2021-01-01")
    arguments = parser.parse_args()
    until = datetime.fromisoformat(arguments.until).replace(tzinfo=UTC).timestamp() // PERIOD_SECONDS
    farms, _ = farm_series(read([arguments.data], ReadOptions(), PERIOD_SECONDS), Settings())
    rng = np.random.default_rng(0)
    series = [variant for farm in farms for variant in _variants(farm, until, rng)]
    fitting.save(fitting.fit(series, rng))
    print(f"Fitted to {sum(len(each.period) for each in series):,} examples.")


if __name__ == "__main__":
    main()
