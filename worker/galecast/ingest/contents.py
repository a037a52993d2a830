"""What a table turned out to hold."""

from dataclasses import dataclass, field

import polars as pl

PART_MARK = "\x1f"  # Between a farm and its turbine or meter, until they are summed. No id can hold it.

# `start` is a period's start, in seconds since 1970.
READINGS = pl.Schema(
    {
        "farm_id": pl.String(),
        "start": pl.Int64(),
        "power_mw": pl.Float64(),
        "revision": pl.Int64(),
        "capacity_mw": pl.Float64(),
        "available_mw": pl.Float64(),
        "parts_mw": pl.List(pl.Float64),
        "learn_capacity": pl.Boolean(),
        "curtailed": pl.Boolean(),
    }
)
ACTIONS = pl.Schema(
    {
        "farm_id": pl.String,
        "start": pl.Int64,
        "side": pl.String,
        "volume_mwh": pl.Float64,
        "action_id": pl.String,
        "revision": pl.Int64,
        "derived": pl.Boolean,
    }
)
OUTLOOKS = pl.Schema(
    {
        "available_at": pl.Int64,
        "farm_id": pl.String,
        "source": pl.String,
        "are_starts": pl.Boolean,
        "is_power": pl.Boolean,
        "time": pl.Int64,
        "value": pl.Float64,
        "direction": pl.Float64,
    }
)
# A row is one span of a notice. One that withdraws its outage has a single row, with nulls from `start` on.
OUTAGES = pl.Schema(
    {
        "available_at": pl.Int64,
        "farm_id": pl.String,
        "outage_id": pl.String,
        "revision": pl.Int64,
        "unit": pl.String,
        "start": pl.Int64,
        "end": pl.Int64,
        "unavailable_mw": pl.Float64,
    }
)
# Of live instructions, and of notifications, which have no acceptance.
SEGMENTS = pl.Schema(
    {
        "farm_id": pl.String,
        "start": pl.Int64,
        "end": pl.Int64,
        "start_mw": pl.Float64,
        "end_mw": pl.Float64,
        "acceptance": pl.Int64,
        "accepted_at": pl.Int64,
    }
)


@dataclass
class Contents:
    """What one table holds."""

    description: str  # For the user.
    readings: pl.DataFrame = field(default_factory=READINGS.to_frame)
    actions: pl.DataFrame = field(default_factory=ACTIONS.to_frame)
    segments: pl.DataFrame = field(default_factory=SEGMENTS.to_frame)
    outlooks: pl.DataFrame = field(default_factory=OUTLOOKS.to_frame)
    outages: pl.DataFrame = field(default_factory=OUTAGES.to_frame)
    aliases: dict[str, str] = field(default_factory=dict)  # National Grid id to Elexon id.
    farms: set[str] = field(default_factory=set)  # Named as metered, whether or not any row was usable.
    is_export: bool = False
    is_said_to_be_outlooks: bool = False


def shown(series: str) -> str:
    return repr(series.replace(PART_MARK, ", "))


def readings(frame: pl.DataFrame, farm: pl.Expr, start: pl.Expr, power: pl.Expr, **more: pl.Expr) -> pl.DataFrame:
    columns = {
        "revision": pl.lit(0),
        **dict.fromkeys(("capacity_mw", "available_mw", "parts_mw"), pl.lit(None)),
        **dict.fromkeys(("learn_capacity", "curtailed"), pl.lit(False)),
        **more,
    }
    return frame.select(farm_id=farm, start=start, power_mw=power, **columns).cast(READINGS)


def is_as_next(*names: str) -> pl.Expr:
    """Whether a row has the same values in these columns as the row after it."""
    return pl.all_horizontal(pl.col(name).eq_missing(pl.col(name).shift(-1)) for name in names)


def is_declaration() -> pl.Expr:
    """Whether a reading says anything of its farm's capacity. What it says holds until the next that does."""
    return pl.col("capacity_mw").is_not_null() | pl.col("learn_capacity")


def deliverable() -> pl.Expr:
    """The power that a farm could deliver, for summing readings of which only some say what was available."""
    return pl.max_horizontal("power_mw", "available_mw")


def has_lower_bound() -> pl.Expr:
    """Whether any of some readings that are summed was held back by an amount that is not known."""
    return (pl.col("curtailed") & pl.col("available_mw").is_null()).any()


def has_available() -> pl.Expr:
    """Whether the available power is known of some readings that are summed."""
    return (pl.col("available_mw").count() > 0) & ~has_lower_bound()


def actions(
    frame: pl.DataFrame, farm: pl.Expr, start: pl.Expr, side: pl.Expr, volume: pl.Expr, **more: pl.Expr
) -> pl.DataFrame:
    """A frame of actions. The side decides the sign, and rows with no id are summed."""
    signed = pl.when(side == "bid").then(0 - volume.abs()).otherwise(volume.abs())
    columns = {"action_id": pl.lit(""), "revision": pl.lit(0), "derived": pl.lit(False), **more}
    rows = frame.select(farm_id=farm, start=start, side=side, volume_mwh=signed, **columns).cast(ACTIONS)
    unnamed = pl.col("action_id") == ""
    summed = (
        rows.filter(unnamed).group_by(pl.exclude("volume_mwh"), maintain_order=True).agg(pl.sum("volume_mwh").round(9))
    )
    return pl.concat([summed.select(ACTIONS.names()), rows.filter(~unnamed)])
