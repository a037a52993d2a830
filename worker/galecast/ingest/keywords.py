"""The reader's options as keywords, for type checkers. `make schemas` writes this file from `options.py`."""

from pathlib import Path
from typing import Literal, TypedDict


class Keywords(TypedDict, total=False):
    """What a table cannot say about itself: the options of `galecast ingest`, with _ for -."""

    kind: Literal["metering", "actions", "outlooks", "outages"]
    farm_column: str
    time_column: str
    value_column: str
    farm_id: str
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "m/s", "km/h", "mph", "kn"]
    timezone: str
    stamp: Literal["start", "end"]
    side: Literal["bid", "offer"]
    date_order: Literal["dmy", "mdy"]
    decimal: Literal["point", "comma"]
    interval: int
    encoding: str
    skip_repeated_hour: bool
    register: str | Path
    mapping: str | Path
    sum: str
    missing: Literal["gap", "zero", "scale"]
    where: list[str]
    sheet: str
    values: Literal["interval", "counter"]
    flip_sign: bool
    mixed_intervals: bool
    repeats: Literal["last"]
    max_unpacked_mb: int
    source: str
    run_column: str
    available_at: str
    delay: str
    lead_column: str
    speed_column: str
    direction_column: str
    u_column: str
    v_column: str
    lead: str
    available_column: str
    curtailed_column: str
    remaining_column: str
    capacity_column: str
    capacity: float
