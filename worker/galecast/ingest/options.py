"""The reader's options. The commands' options and the Python API's keywords are both made from these."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from galecast.errors import GalecastError

Unit = Literal["W", "kW", "MW", "Wh", "kWh", "MWh", "m/s", "km/h", "mph", "kn"]
Kind = Literal["metering", "actions", "outlooks", "outages"]


class Unrecognised(GalecastError):
    """The file holds no table that we know. In a folder such a file is passed over, with a warning."""


def _option(default: object, help: str) -> Any:
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True)
class ReadOptions:
    """What a file cannot say about itself. After changing a field, run `make schemas` to write `keywords.py` again."""

    kind: Kind | None = _option(None, "What the files hold, if their columns do not show it.")
    farm_column: str | None = _option(None, "The column that names the farm.")
    time_column: str | None = _option(None, "The column of times.")
    value_column: str | None = _option(None, "The column of power or energy. For several, * matches any text.")
    farm_id: str | None = _option(None, "The farm, for a file that does not name it.")
    unit: Unit | None = _option(None, "The values' unit, if the header does not state it.")
    timezone: str | None = _option(None, "The zone of times that have none, such as Europe/London.")
    stamp: Literal["start", "end"] | None = _option(None, "Whether a time starts or ends its interval.")
    side: Literal["bid", "offer"] | None = _option(None, "What a file of volumes holds.")
    date_order: Literal["dmy", "mdy"] | None = _option(None, "The order of day and month in dates such as 03/04/2024.")
    decimal: Literal["point", "comma"] | None = _option(None, "The decimal mark in numbers such as 1,234.")
    interval: int | None = _option(None, "The minutes that each row covers.")
    encoding: str | None = _option(None, "The text encoding, such as cp1252.")
    skip_repeated_hour: bool = _option(
        False, "Leave out the autumn hour that happens twice, where its rows cannot be told apart."
    )
    register: Path | None = _option(None, "Elexon's unit register, to join National Grid ids to Elexon ids.")
    mapping: Path | None = _option(None, "A table with the columns unit and farm_id, to sum units into farms.")
    sum: str | None = _option(
        None, "Add up turbines or meters: the column that names them; or columns, files or sheets."
    )
    missing: Literal["gap", "zero", "scale"] = _option(
        "gap", "Where a turbine or a mapped unit has no reading: leave a gap, count zero, or scale up the others."
    )
    where: list[str] | None = _option(None, "COLUMN=VALUE: take only those rows. Repeatable.")
    sheet: str | None = _option(None, "Take only this sheet of a workbook.")
    values: Literal["interval", "counter"] | None = _option(
        None, "Whether each value is for its own interval, or is a cumulative counter of energy."
    )
    flip_sign: bool = _option(False, "Export is written below zero.")
    mixed_intervals: bool = _option(
        False, "The spacing changes within a file, and each row covers the time to the next."
    )
    repeats: Literal["last"] | None = _option(
        None, "Take the later of rows that have the same farm and time, with no more said."
    )
    max_unpacked_mb: int = _option(1000, "The most that one .gz or .zip may unpack to.")
    source: str | None = _option(None, "The outlooks' source, if no column names it. Default: weather, or vendor.")
    run_column: str | None = _option(
        None, "The column that gives the time of each outlook's run, or of each outage's notice."
    )
    available_at: str | None = _option(None, "The time of a file's only run, such as 2024-03-13T06:00Z.")
    delay: str | None = _option(None, "How long after its time a run could first be had, such as 6h or 90m.")
    lead_column: str | None = _option(None, "The column of hours after the run's time, in place of a time column.")
    speed_column: str | None = _option(None, "The column of an outlook's wind speed.")
    direction_column: str | None = _option(None, "The column of the direction that the wind comes from, in degrees.")
    u_column: str | None = _option(None, "The column of the wind's eastward component, in place of a speed.")
    v_column: str | None = _option(None, "The column of the wind's northward component.")
    lead: str | None = _option(None, "For outlooks with no run time: how long before its time each point was known.")
    available_column: str | None = _option(None, "The column of the power that the wind would have given.")
    curtailed_column: str | None = _option(None, "The column of what was curtailed, or of whether anything was.")
    remaining_column: str | None = _option(None, "The column of what remains in an outage, in place of what is out.")
    capacity_column: str | None = _option(
        None, "The column of the capacity, for outages given as a remainder or a share."
    )
    capacity: float | None = _option(None, "That capacity in MW, if no column gives it.")

    def __post_init__(self) -> None:
        if self.capacity is not None and not (isinstance(self.capacity, int | float) and 0 < self.capacity < 1e6):
            raise GalecastError(f"--capacity {self.capacity!r} is not a farm's capacity. Give it in MW, above zero.")


HELP: dict[str, str] = {option.name: option.metadata["help"] for option in fields(ReadOptions)}
