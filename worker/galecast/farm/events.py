"""What goes into a farm and what comes out. A period is a count of periods since 1970; an arrival is in ms."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.recording.outages import Notice
from galecast.farm.recording.outlooks import PowerSaid, Run
from galecast_models.base import MASSES, PART_FEATURES, Floats, Ints, Source

NEVER = -(2**40)  # A period before all others.
NO_PARTS = (math.nan,) * PART_FEATURES


class Interval(NamedTuple):
    """Which of its period's intervals a finer reading covers."""

    place: int
    of: int


class Reading(NamedTuple):
    """A farm's metered power over one period, or over one interval of it."""

    period: int
    revision: int
    arrival: int
    power: float
    capacity: float  # NaN unless declared.
    record: Any = None  # The Kafka record that it came in, which the farm only hands back.
    available: float = math.nan  # What the farm could have delivered, if its owner says.
    parts: tuple[float, ...] = NO_PARTS  # The features of its finer readings.
    interval: Interval | None = None
    is_curtailed: bool = False  # Whether its owner says that it was held back.

    @property
    def identity(self) -> str:
        """What tells this reading from the others of its period. It sorts finer readings into time order."""
        return f"{self.interval.place:04}" if self.interval else ""


class Action(NamedTuple):
    """A balancing action: energy that a farm was told to withhold or add in one period."""

    period: int
    revision: int
    arrival: int
    side: str
    action_id: str
    volume: float
    record: Any = None
    derived: bool = False  # Worked out from live instructions, and good until official volumes come.

    @property
    def identity(self) -> str:
        """What tells this action from the others of its period."""
        return f"{self.side}\t{self.action_id}\t{self.derived}"


class OutlookRun(NamedTuple):
    """One run of a weather model, or of a vendor's forecast."""

    period: int  # The first origin that may see it.
    arrival: int
    name: str
    is_power: bool
    run: Run
    record: Any = None
    is_early: bool = False  # Whether it came before the time that it gave, so that its arrival stands for that.
    readings_follow: bool = False  # Whether it is history that was sent ahead of the readings up to its time.

    @property
    def source(self) -> Source:
        return self.name, self.is_power

    @property
    def identity(self) -> str:
        """What tells this run from the others of its period."""
        return f"{self.name}\t{self.run.available_at}"

    @property
    def revision(self) -> int:
        """Always zero, so that the later arrival wins."""
        return 0


class OutageNotice(NamedTuple):
    """One revision of an announced outage."""

    period: int  # The first origin that may see it.
    arrival: int
    outage_id: str
    notice: Notice
    record: Any = None
    is_early: bool = False  # This and the next are as for a run.
    readings_follow: bool = False

    @property
    def identity(self) -> str:
        """What tells this notice from the others of its period. It sorts them by time."""
        return f"{self.notice.available_at:012}\t{self.outage_id}\t{self.notice.revision:010}"

    @property
    def revision(self) -> int:
        """Always zero, since every revision of an outage is kept for the time that it was in force."""
        return 0


class Refinement(NamedTuple):
    """A fleet's refinement of one of a farm's intraday forecasts."""

    period: int  # That forecast's origin.
    revision: int  # That forecast's.
    arrival: int  # When the last of the readings arrived that the fleet used.
    values: bytes  # Little-endian doubles, laid out as that forecast's are.
    record: Any = None

    @classmethod
    def each_of(cls, forecasts: "Forecasts") -> list["Refinement"]:
        values = map(np.ndarray.tobytes, forecasts.values.astype("<f8"))
        return list(
            map(cls, forecasts.origin.tolist(), forecasts.revision.tolist(), forecasts.issued_at.tolist(), values)
        )


class Reissue(NamedTuple):
    """A request for a new current forecast, which a rebuild makes."""

    period: int  # The origin that the forecast will have.
    arrival: int
    record: Any = None


# A hindsight replay takes each period's events in this order, so that a reading comes after what bears on it.
InputEvent = OutageNotice | OutlookRun | Action | Reading
Event = InputEvent | Refinement | Reissue
Events = dict[str, list[Event]]  # By farm.


def as_it_would_come(event: Event, period_seconds: int, delay_seconds: int = 0) -> Event:
    """An event of a backtest, with the arrival that it would have had live. A period's records come at its end."""
    if isinstance(event, OutlookRun):
        return event._replace(arrival=1000 * event.run.available_at)
    if isinstance(event, OutageNotice):
        return event._replace(arrival=1000 * event.notice.available_at)
    return event._replace(arrival=1000 * ((event.period + 1) * period_seconds + delay_seconds))


class Refusal(Exception):
    """The reason why a record becomes a dead letter."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason, self.detail = reason, detail


class Skipped(Refusal):
    """A record that holds no value. It is counted, and makes no dead letter."""


class Observations(NamedTuple):
    """The outcomes of several periods of one farm, in MW."""

    period: Ints
    revision: Ints
    metered: Floats
    corrected: Floats
    capacity: Floats
    is_lower_bound: NDArray[np.bool_]  # Whether the farm was held back by an amount that is not known.
    outlooks: Sequence[PowerSaid] = ()

    @classmethod
    def joined(cls, several: list["Observations"]) -> "Observations":
        """Observations end to end."""
        starts = accumulate((len(each.period) for each in several), initial=0)
        placed = zip(several, starts, strict=False)
        outlooks = [said._replace(row=said.row + start) for each, start in placed for said in each.outlooks]
        period, revision, metered, corrected, capacity, is_lower_bound = map(
            np.concatenate, zip(*(each[:-1] for each in several), strict=True)
        )
        return cls(period, revision, metered, corrected, capacity, is_lower_bound, outlooks)

    def outlooks_by_row(self) -> dict[int, dict[str, dict[int, float]]]:
        """For each row that has any, what each source's runs said of its period, by their times."""
        found: dict[int, dict[str, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
        for source, rows, times, power in self.outlooks:
            for row, available_at, mw in zip(rows.tolist(), times.tolist(), power.tolist(), strict=True):
                found[row][source][available_at] = mw
        return found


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

    @classmethod
    def unissued(cls, model: str, origin: Ints, capacity: Floats, warming_up: bool, values: Floats) -> "Forecasts":
        """Forecasts that have no revision, time of issue or flags yet."""
        zero = np.zeros(len(origin), np.int64)
        return cls(model, origin, zero, zero, capacity, np.full(len(origin), warming_up), zero, values)

    @classmethod
    def joined(cls, several: list["Forecasts"]) -> "Forecasts":
        """One model's forecasts, end to end."""
        if len(several) == 1:
            return several[0]
        return cls(several[0].model, *map(np.concatenate, zip(*(each[1:] for each in several), strict=True)))

    def has_levels(self, count: int) -> bool:
        return bool(self.values.shape[2] == count + MASSES)

    def rows(self, rows: slice | NDArray[np.bool_]) -> "Forecasts":
        return Forecasts._make([self.model, *(column[rows] for column in self[1:])])


def joined_by_model(forecasts: list[Forecasts]) -> list[Forecasts]:
    """The same forecasts in the same order, with one entry for each model."""
    by_model: dict[str, list[Forecasts]] = defaultdict(list)
    for each in forecasts:
        by_model[each.model].append(each)
    return list(map(Forecasts.joined, by_model.values()))


class CurrentDetails(NamedTuple):
    """What a current forecast has beside its quantiles. The lists are by step."""

    mean: list[float]
    models: list[str]  # The one that has most weight.
    flags: list[int]
    outlook_due_at: int = 0  # The second after which a source's next run is overdue, or 0. It is not published.


class CurrentForecast(NamedTuple):
    """One current forecast."""

    forecast: Forecasts  # It has one row.
    details: CurrentDetails


class Output(NamedTuple):
    """What a farm publishes for some events, and the events that it refused."""

    observations: list[Observations]
    forecasts: list[Forecasts]
    current: list[CurrentForecast]
    refused: list[tuple[Event, Refusal]]

    @classmethod
    def joined(cls, several: Iterable["Output"]) -> "Output":
        """Outputs end to end, in as few arrays as possible, because each array has a cost downstream."""
        whole = cls([], [], [], [])
        for each in several:
            whole.observations.extend(each.observations)
            whole.forecasts.extend(each.forecasts)
            whole.current.extend(each.current)
            whole.refused.extend(each.refused)
        observations = [Observations.joined(whole.observations)] if len(whole.observations) > 1 else whole.observations
        return whole._replace(observations=observations, forecasts=joined_by_model(whole.forecasts))
