"""What goes into a farm and what comes out. A period is a count of periods since 1970; an arrival is in ms."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.outlooks import Run
from galecast_models.base import PART_FACTS, Floats, Ints

NO_PARTS = (math.nan,) * PART_FACTS


class Piece(NamedTuple):
    """Which of its period's finer readings a reading is."""

    place: int
    of: int


class Reading(NamedTuple):
    period: int
    revision: int
    arrival: int
    power: float
    capacity: float  # NaN unless declared.
    source: Any = None  # The caller's own, to tell which record was refused.
    available: float = math.nan  # What the farm could have delivered, if its owner says.
    parts: tuple[float, ...] = NO_PARTS  # The facts about its finer readings.
    piece: Piece | None = None


class Action(NamedTuple):
    period: int
    revision: int
    arrival: int
    side: str
    action_id: str
    volume: float
    source: Any = None
    derived: bool = False  # Worked out from live instructions, and good until official volumes come.


class OutlookRun(NamedTuple):
    period: int  # The first origin that may see it.
    arrival: int
    name: str
    is_power: bool
    run: Run
    source: Any = None


Event = Reading | Action | OutlookRun
Events = dict[str, list[Event]]  # By farm.


class Refusal(Exception):
    """Why a record becomes a dead letter."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail


class Observations(NamedTuple):
    period: Ints
    revision: Ints
    metered: Floats
    corrected: Floats
    capacity: Floats


class Forecasts(NamedTuple):
    """One model's forecasts from several origins. `values[origin, step]` is the MW quantiles, p_zero and p_full."""

    model: str
    origin: Ints
    revision: Ints
    issued_at: Ints
    capacity: Floats
    warming_up: NDArray[np.bool_]
    flags: Ints
    values: Floats

    def rows(self, rows: slice) -> "Forecasts":
        return Forecasts._make([self.model, *(column[rows] for column in self[1:])])

    @classmethod
    def joined(cls, several: list["Forecasts"]) -> "Forecasts":
        """One model's forecasts, end to end."""
        columns = zip(*(each[1:] for each in several), strict=True)
        return several[0] if len(several) == 1 else cls(several[0].model, *map(np.concatenate, columns))


class Output(NamedTuple):
    observations: list[Observations]
    forecasts: list[Forecasts]
    refused: list[tuple[Event, Refusal]]

    def joined(self) -> "Output":
        """With one array of observations, and one of forecasts for each model: each array has a cost downstream."""
        if len(self.observations) < 2 and len({each.model for each in self.forecasts}) == len(self.forecasts):
            return self
        by_model: dict[str, list[Forecasts]] = defaultdict(list)
        for forecasts in self.forecasts:
            by_model[forecasts.model].append(forecasts)
        columns = [np.concatenate(column) for column in zip(*self.observations, strict=True)]
        joined = list(map(Forecasts.joined, by_model.values()))
        return Output([Observations(*columns)] if columns else [], joined, self.refused)
