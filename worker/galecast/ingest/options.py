"""What a file cannot say about itself."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from galecast.errors import GalecastError

Unit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh"]


class Unrecognised(GalecastError):
    """The file holds no table that we know. In a folder such a file is passed over, with a warning."""


@dataclass(frozen=True)
class ReadOptions:
    farm_column: str | None = None
    time_column: str | None = None
    value_column: str | None = None
    farm_id: str | None = None
    unit: Unit | None = None
    timezone: str | None = None
    stamp: Literal["start", "end"] | None = None
    side: Literal["bid", "offer"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    interval: int | None = None
    encoding: str | None = None
    skip_repeated_hour: bool = False
    register: Path | None = None
    mapping: Path | None = None
    sum: str | None = None
    missing: Literal["gap", "zero", "scale"] = "gap"
    where: list[str] | None = None
    sheet: str | None = None
    values: Literal["interval", "counter"] | None = None
    flip_sign: bool = False
    mixed_intervals: bool = False
    repeats: Literal["last"] | None = None
    max_unpacked_mb: int = 1000
