"""The messages on the topics. docs/schemas is generated from these types."""

import re
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

MAX_RECORD_BYTES = 65_536
MAX_ID_LENGTH = 200
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # Not allowed in an id or a name.
MAX_MW = 1e9
MAX_OUTLOOK_BYTES, MAX_POINTS = 524_288, 5000
MAX_SPANS = 500
MAX_SPEED = 1000.0  # Far above any wind, so that an outlook in another unit is still taken.
MAX_REVISION = 2**31 - 1
YEAR_2200 = 7_258_118_400  # In seconds since 1970. The times in inputs lie between those two years.

FarmId = Annotated[
    str, Meta(min_length=1, max_length=MAX_ID_LENGTH, description="Also the record's key. No control characters.")
]
Name = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
PeriodStart = Annotated[datetime, Meta(tz=True, description="A period's start: RFC 3339, with a zone, on the grid.")]
Amount = Annotated[float, Meta(ge=-MAX_MW, le=MAX_MW)]
Revision = Annotated[int, Meta(ge=0, le=MAX_REVISION, description="The highest wins, then the later arrival.")]
Capacity = Annotated[float, Meta(ge=0, le=MAX_MW, description="Available capacity in MW.")]
Available = Annotated[
    float, Meta(ge=-MAX_MW, le=MAX_MW, description="What the farm could have delivered. Actions are not added to it.")
]
Flags = Annotated[list[str], Meta(description="Reasons for doubt; empty when all is well. More names may be added.")]


class Metering(Struct, omit_defaults=True, gc=False):
    """A farm's mean metered power over one period. A capacity holds from that period on."""

    farm_id: FarmId
    period_start: PeriodStart
    power_mw: Amount
    revision: Revision = 0
    capacity_mw: Capacity | None = None
    available_mw: Available | None = None
    parts_mw: (
        Annotated[list[Amount | None], Meta(max_length=1440, description="The period's finer readings.")] | None
    ) = None
    interval_minutes: Annotated[int, Meta(ge=1, le=1440, description="If this is one finer reading.")] | None = None
    learn_capacity: Annotated[bool, Meta(description="Forget the declared capacity, and use the learned one.")] = False
    curtailed: Annotated[bool, Meta(description="The farm was held back, by an amount that is not known.")] = False


class Balancing(Struct, omit_defaults=True, gc=False):
    """Energy that the system operator told a farm to withhold (bid) or add (offer). Zero withdraws the action."""

    farm_id: FarmId
    period_start: PeriodStart
    side: Literal["bid", "offer"]
    volume_mwh: Amount
    action_id: Annotated[str, Meta(max_length=MAX_ID_LENGTH)] = ""
    revision: Revision = 0
    derived: Annotated[bool, Meta(description="Worked out from live instructions. Official volumes replace it.")] = (
        False
    )


class Point(Struct, omit_defaults=True, gc=False):
    """It has a time or a period_start, and a wind speed or a power. The direction is where the wind comes from."""

    time: Annotated[datetime, Meta(tz=True)] | None = None
    period_start: Annotated[datetime, Meta(tz=True, description="The value is the mean until the next.")] | None = None
    wind_speed_ms: Annotated[float, Meta(ge=0, le=MAX_SPEED)] | None = None
    wind_direction_deg: Annotated[float, Meta(ge=-360, le=360)] | None = None
    power_mw: Amount | None = None


class Outlook(Struct, gc=False):
    """One run of a weather model, or a vendor's power forecast. Its points are all of one kind."""

    farm_id: FarmId
    source: Name
    available_at: Annotated[datetime, Meta(tz=True, description="When you could first have had it, not when it began.")]
    points: Annotated[list[Point], Meta(min_length=1, max_length=MAX_POINTS)]


class OutageSpan(Struct, gc=False):
    """A time for which part of a farm is out."""

    start: Annotated[datetime, Meta(tz=True)]
    end: Annotated[datetime, Meta(tz=True)]
    unavailable_mw: Annotated[float, Meta(ge=0, le=MAX_MW)]


class Outage(Struct, omit_defaults=True, gc=False):
    """A notice of an outage. The highest revision holds, from its own available_at. No spans, or zero, withdraws it."""

    farm_id: FarmId
    outage_id: Name
    available_at: Annotated[datetime, Meta(tz=True, description="When you could first have had this revision.")]
    spans: Annotated[list[OutageSpan], Meta(max_length=MAX_SPANS)] = []
    revision: Revision = 0
    unit: Annotated[Name, Meta(description="Of one unit's overlapping notices, the largest holds.")] | None = None
    start: Annotated[datetime, Meta(tz=True, description="With end and unavailable_mw, this is one span.")] | None = (
        None
    )
    end: Annotated[datetime, Meta(tz=True)] | None = None
    unavailable_mw: Annotated[float, Meta(ge=0, le=MAX_MW)] | None = None


Input = Metering | Balancing | Outlook | Outage


class Refined(Struct, gc=False):
    """A fleet's refinement of a farm's forecast, on its way back to the worker. It is Galecast's own."""

    farm_id: FarmId
    packed: bytes


class Rebuilt(Struct, gc=False):
    """Word to the worker that a farm has been rebuilt. It is Galecast's own."""

    farm_id: FarmId


ToWorker = Input | Refined | Rebuilt


class Step(Struct, gc=False):
    """The forecast of one period. p_zero and p_full are the chances of being within 0.5% of capacity of a bound."""

    step: Annotated[int, Meta(ge=1, le=4320)]
    period_start: PeriodStart
    quantiles_mw: list[float]
    p_zero: Annotated[float, Meta(ge=0, le=1)]
    p_full: Annotated[float, Meta(ge=0, le=1)]


class Forecast(Struct, gc=False):
    """Quantiles of the power that a farm could deliver without instructions, for the periods after `origin`."""

    farm_id: FarmId
    model: Name
    origin: PeriodStart
    revision: Revision
    issued_at: Annotated[datetime, Meta(tz=True, description="When the input that caused this forecast arrived.")]
    capacity_mw: Annotated[float, Meta(ge=0)]
    warming_up: bool
    levels: Annotated[tuple[float, ...], Meta(min_length=1)]
    steps: Annotated[list[Step], Meta(min_length=1)]
    flags: Flags = []


class CurrentStep(Step, gc=False):
    """The current forecast of one period."""

    mean_mw: float
    model: Annotated[Name, Meta(description="The model that has most weight in this period.")]
    flags: Flags


class Correlation(Struct, gc=False):
    """How the errors of two periods go together, for drawing scenarios. docs/bidding.md has the formula."""

    fast_hours: Annotated[float, Meta(gt=0)]
    slow_hours: Annotated[float, Meta(gt=0)]
    slow_share: Annotated[float, Meta(ge=0, le=1)]


class Current(Forecast, gc=False):
    """A forecast by the model `current`. Its origin is the last period that had ended when it was issued."""

    steps: Annotated[list[CurrentStep], Meta(min_length=1)]  # type: ignore[assignment]
    correlation: Correlation | None = None


class Observation(Struct, gc=False):
    """A period's outcome: metered power, and that power corrected for balancing actions."""

    farm_id: FarmId
    period_start: PeriodStart
    revision: Revision
    metered_mw: float
    corrected_mw: float
    capacity_mw: Annotated[float, Meta(ge=0)]
    outlooks_mw: Annotated[
        dict[Name, dict[Annotated[datetime, Meta(tz=True)], Amount]],
        Meta(description="What each power outlook had said of this period, by source and by each run's available_at."),
    ] = {}
    curtailed: Annotated[bool, Meta(description="corrected_mw is only a lower bound, and is not scored.")] = False
