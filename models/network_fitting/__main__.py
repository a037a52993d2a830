"""Fits one network, and saves its weights with the outputs that the tests hold its compiled form to."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from galecast_models.quantile import network as history_only_network
from galecast_models.quantile.day_ahead import network as day_ahead_network
from galecast_models.quantile.fleet import network as fleet_network
from network_fitting import day_ahead, day_ahead_examples, fleet, history_only, intraday_examples, references
from network_fitting.data_sets import earlier_part
from network_fitting.day_ahead_examples import Examples
from network_fitting.descent import save

# The sets that have outlooks, and whether each one's farms are close enough to serve as one another's sources.
WITH_OUTLOOKS = {"gefcom2012": True, "gefcom2014": True, "europe": False, "longyuan": False}


def _fit_history_only(folder: Path, rng: np.random.Generator) -> None:
    farms = intraday_examples.producing(earlier_part(folder, "gb-offshore", 30))
    save(history_only.fit(intraday_examples.of_farms(farms, rng), rng), history_only_network.WEIGHTS_FILE)


def _fit_fleet(folder: Path, rng: np.random.Generator) -> None:
    farms = intraday_examples.producing(earlier_part(folder, "gb-offshore", 30))
    save(fleet.fit(intraday_examples.of_fleets(farms, rng), rng), fleet_network.WEIGHTS_FILE)


def _fit_day_ahead(folder: Path, rng: np.random.Generator) -> None:
    found: list[Examples] = []
    for (name, are_neighbours), own_rng in zip(WITH_OUTLOOKS.items(), rng.spawn(len(WITH_OUTLOOKS)), strict=True):
        found += day_ahead_examples.examples(earlier_part(folder, name, 60), are_neighbours, own_rng)
    save(day_ahead.fit(Examples.joined(found), rng), day_ahead_network.WEIGHTS_FILE)


FITS: dict[str, Callable[[Path, np.random.Generator], None]] = {
    "history-only": _fit_history_only,
    "fleet": _fit_fleet,
    "day-ahead": _fit_day_ahead,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("network", choices=FITS)
    parser.add_argument("data", type=Path, help="the folder of data sets")
    arguments = parser.parse_args()
    FITS[arguments.network](arguments.data, np.random.default_rng(0))
    references.write()
