"""The interface of every model: `update` learns from readings, and `predict` forecasts and changes nothing.

An intraday model's file defines the two for a single reading:

    update(state, series, row)            learns from that row, whose lags are the rows before it
    predict(state, series, row, z, out)   forecasts from that row, which is the newest that `update` has seen

`predict` writes one row of `out` for each step: the quantiles at the normal scores `z`, as fractions of capacity, and
then P_ZERO and P_FULL. The file's `run` passes both functions to `drive`, so that a backlog is one compiled loop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from galecast_models.base import MASSES, Floats, NewReadings, Parameters, Series, State
from galecast_models.compiler import template

Update = Callable[[Any, Series, int], None]
Predict = Callable[[Any, Series, int, Floats, Floats], None]
Readings = TypeVar("Readings", contravariant=True)
Known = TypeVar("Known", contravariant=True)
_NO_LEVELS, _NO_FORECASTS = np.zeros(0), np.zeros((0, 0, 0))


class Model(Protocol[Readings, Known]):
    """A forecasting method. It holds no state, so one instance serves every farm."""

    def update(self, state: State, readings: Readings, /) -> None:
        """Learn from some readings, in order, changing the state in place."""

    def predict(self, state: State, known: Known, z: Floats, /) -> Floats:
        """The forecast by step, from what is known at one origin."""


@template
def drive(update: Update, predict: Predict, state: Any, series: Series, first: int, z: Floats, out: Floats) -> None:
    """An intraday model's loop. It learns the rows from `first` on, and forecasts from the last `len(out)` rows."""
    first_origin = len(series.period) - len(out)
    for row in range(min(first, first_origin), len(series.period)):
        if row >= first:
            update(state, series, row)
        if row >= first_origin:
            predict(state, series, row, z, out[row - first_origin])


@dataclass(frozen=True)
class IntradayModel(Model[NewReadings, Series]):
    """A model that forecasts from a reading."""

    name: str
    start: Callable[[int], State]  # Gives a new farm's state, for a horizon of so many steps.
    run: Callable[[Floats, Floats, Series, int, Floats, Floats], None]  # Takes `shared` and `by_step` to `drive`.
    describe: Callable[[State], Parameters]  # Gives the parameters that the view farm_state shows.
    fit: Callable[[Series, int], State] | None = None  # If given, it replaces the state when the training period ends.
    version: int = 1  # Raise it when the state's layout or meaning changes.
    takes_covariates: bool = False  # Whether it is given finer readings, outlooks and outage notices.

    def update(self, state: State, readings: NewReadings) -> None:
        self._drive(state, readings, _NO_LEVELS, _NO_FORECASTS)

    def predict(self, state: State, series: Series, z: Floats) -> Floats:
        """The forecast by step from the series' last row, which must be the newest reading that was learned."""
        out = np.empty((1, state.steps, len(z) + MASSES))
        self._drive(state, NewReadings(series, first=len(series.period)), z, out)
        return out.reshape(out.shape[1:])

    def update_and_predict(self, state: State, readings: NewReadings, z: Floats) -> Floats:
        """The forecasts by origin and step that calling `update` and then `predict` for each reading would give."""
        out = np.empty((readings.size, state.steps, len(z) + MASSES))
        self._drive(state, readings, z, out)
        return out

    def _drive(self, state: State, readings: NewReadings, z: Floats, out: Floats) -> None:
        """Call the compiled loop. A model that uses covariates overrides this, to pass them in."""
        self.run(state.shared, state.by_step, readings.series, readings.first, z, out)
