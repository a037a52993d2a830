"""An export's values to mean MW in each period, with the checks that need the table that they came from."""

import logging
import re
from dataclasses import replace

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import contents
from galecast.ingest.contents import shown
from galecast.ingest.layouts import checks, headers, parts, quantities, spacing, units, withheld
from galecast.ingest.layouts.layout import Layout
from galecast.ingest.layouts.outlook_headers import METRES_PER_SECOND
from galecast.ingest.layouts.spacing import SAME_SERIES
from galecast.ingest.layouts.units import PER_MEGA
from galecast.ingest.options import ReadOptions
from galecast.ingest.tables.table import LINE, Table, words

UNITS = pl.Enum([*PER_MEGA, *METRES_PER_SECOND])
# Repeated times are a second series, and not a few corrections, if this share of the rows are repeats.
MANY_REPEATS, LEAST_UNEXPLAINED_REPEATS = 0.2, 6
# A counter hardly ever falls. A short one must also be far larger than its steps, and then gets only a warning.
COUNTER_FALLS, COUNTER_ROWS, SHORT_COUNTER_ROWS, SHORT_COUNTER_STEPS = 0.03, 48, 4, 20

# Words in the header of a column that tells repeated rows apart.
_PARTS = re.compile(r"\b(turbine|wtg)\b")
_KINDS = re.compile(
    r"\b(channel|signal|variable|quantity|measure|metric|parameter|direction|height|level|scenario|run)\b"
)

VALUE = pl.col("value")

log = logging.getLogger(__name__)


def readings(
    table: Table, rows: pl.DataFrame, layout: Layout, options: ReadOptions, period: int
) -> tuple[pl.DataFrame, str]:
    """The readings, and a few words on how they were made. The rows are in order of series, then time."""
    is_counter = options.values == "counter"
    options = replace(options, stamp="end" if is_counter or layout.clock.stamp == "end" else "start")
    rows = spacing.without_jitter(rows)
    check_repeats(table, rows, layout, options)
    is_energy = any(map(units.is_energy, layout.units.values()))
    rows = spacing.with_seconds(table, rows, is_energy, options, period)
    seconds = pl.col("seconds")
    off_grid = pl.col("at") % seconds != 0
    spacing.refuse_irregular(rows, off_grid)
    rows = set_aside(table, layout, rows, off_grid, "its time is not on the {seconds}-second grid")
    rows = set_aside(
        table, layout, rows, checks.is_placeholder(rows, VALUE, pl.col("farm_id")), "{value:g} is a placeholder"
    )
    if is_counter:
        rows = _differences(table, layout, rows)
    elif not options.values:
        _check_counter(table, rows)

    power = megawatts(layout)
    start = pl.col("at") - seconds * (options.stamp == "end")
    fields = {
        name: pl.col(name) for name in (*layout.fields, "curtailed") if name in contents.READINGS and name in rows
    }
    if options.flip_sign:
        power = 0 - power
        fields |= {"parts_mw": 0 - fields["parts_mw"]} if "parts_mw" in fields else {}
    if layout.withheld and layout.withheld.unit:
        fields["available_mw"] = withheld.available(layout.withheld, power, options)
    found = contents.readings(rows, pl.col("farm_id"), start, power, **fields)
    lengths = rows["seconds"].unique().sort().to_list() or [period]
    summary = f"{' and '.join(f'{length / 60:g}' for length in lengths)}-minute {'counter' if is_counter else 'rows'}"
    if lengths == [period]:
        return found, summary
    found, short = _averaged(found.with_columns(rows["seconds"], rows[LINE]), period)
    left_out = f"; {short:,} periods left out for having half of theirs or fewer" if short else ""
    return found, f"{summary}, averaged{left_out}"


def megawatts(layout: Layout) -> pl.Expr:
    """Each row's mean power, from its value, its unit and the seconds that it covers."""
    unit = pl.col("unit")
    per_hour = pl.when(unit.is_in(["Wh", "kWh", "MWh"])).then(3600 / pl.col("seconds")).otherwise(1.0)
    converted = (VALUE / unit.replace_strict(PER_MEGA, return_dtype=pl.Float64) * per_hour).round(9)
    return VALUE if set(layout.units.values()) == {"MW"} else pl.when(unit == "MW").then(VALUE).otherwise(converted)


def set_aside(table: Table, layout: Layout, rows: pl.DataFrame, where: pl.Expr, why: str) -> pl.DataFrame:
    """Set rows aside. `why` may name their columns."""
    if not (bad := rows.with_columns(bad=where.fill_null(False))["bad"]).any():
        return rows
    whole_rows = layout.shape in ("one row a reading", "one row a point")
    for row in rows.filter(bad).iter_rows(named=True):
        reason = why.format(**row) if whole_rows else f"for {shown(row['farm_id'])}, {why.format(**row)}"
        (table.set_aside if whole_rows else table.cells_set_aside).append((row[LINE], reason))
    return rows.filter(~bad)


def check_repeats(table: Table, rows: pl.DataFrame, layout: Layout, options: ReadOptions) -> None:
    """Object to rows that give one time two values. Rows that are alike must be next to each other."""
    identity = [name for name in rows.columns if name in ("farm_id", "at", "revision", "source", "available_at")]
    repeat = pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in identity)
    repeat &= pl.col("seconds").eq_missing(pl.col("seconds").shift())  # A whole reading is no repeat of a finer one.
    clashes = rows.filter(repeat & (VALUE.shift() != VALUE))
    if options.repeats or clashes.is_empty():
        return
    repeated = rows.join(clashes, identity, "semi").select(*identity, LINE)
    many = rows.select(repeat.sum()).item() >= MANY_REPEATS * len(rows)
    said = f"{table.row_word} {clashes[LINE][0]} repeats a time of {shown(clashes['farm_id'][0])} with another value"
    if column := _telling_apart(table, layout, repeated, identity):
        values = sorted(table.frame[column].cast(pl.String).drop_nulls().unique())
        said += (
            f", and {column!r} tells such rows apart ({', '.join(values[:4])}). {_advice_for_repeats(column, values)}"
        )
    else:
        many &= len(clashes) >= LEAST_UNEXPLAINED_REPEATS
        said += ", and no column tells them apart. Export it with one, or give --repeats last to take the later row."
    if many:
        raise GalecastError(said)
    log.warning("%s: %s", table.name, said)


def _advice_for_repeats(column: str, values: list[str]) -> str:
    """What to do with rows that this column tells apart. Only the parts of a farm may be added up."""
    add, pick = f"--sum {column!r}", f"--where '{column}=VALUE'"
    is_of_kinds = headers.is_version(column) or headers.is_status(column) or _KINDS.search(words(column))
    if is_of_kinds or any(quantities.is_other(value) or headers.is_reading(value) for value in values[:100]):
        return f"Take one of them, with {pick}."
    if _PARTS.search(words(column)) or all(map(headers.is_turbine, values)):
        return f"To add them up into the farm, give {add}."
    return f"If they are turbines or meters, give {add}; if they are channels, {pick}; if corrections, --repeats last."


def _telling_apart(table: Table, layout: Layout, repeated: pl.DataFrame, identity: list[str]) -> str | None:
    """The column that tells repeated rows apart. Of several it is the one with the fewest values."""
    found = []
    for header in layout.unused:
        if not table.frame[header].dtype.is_nested():
            labels = pl.DataFrame({LINE: table.frame[LINE], "label": table.frame[header]})
            labelled = repeated.join(labels, LINE)
            apart, count = labelled.n_unique([*identity, "label"]), labelled["label"].n_unique()
            if apart > repeated.n_unique(identity):
                found.append((apart / len(repeated) < 0.9, count, header))
    return min(found)[-1] if found else None


def _check_counter(table: Table, rows: pl.DataFrame) -> None:
    step = pl.col("step")
    steps = rows.select("farm_id", VALUE, step=pl.when(SAME_SERIES).then(VALUE.diff()))
    by_series = steps.group_by("farm_id").agg(
        pl.len(), falls=(step < 0).mean(), rises=(step > 0).mean(), large=VALUE.min() > SHORT_COUNTER_STEPS * step.max()
    )
    rising = by_series.filter(pl.col("falls") <= COUNTER_FALLS, pl.col("rises") > 0.5).sort("farm_id")
    advice = (
        "only ever rise, as a cumulative counter's do. If it is one, give --values counter; if not, --values interval."
    )
    if len(sure := rising.filter(pl.col("len") >= COUNTER_ROWS)):
        raise GalecastError(f"the values of {shown(sure['farm_id'][0])} {advice}")
    if len(likely := rising.filter(pl.col("len") >= SHORT_COUNTER_ROWS, "large")):
        log.warning("%s: the values of %s %s", table.name, shown(likely["farm_id"][0]), advice)


def _differences(table: Table, layout: Layout, rows: pl.DataFrame) -> pl.DataFrame:
    """The energy since the row before. A series' first row only gives the next its start."""
    rows = rows.unique(["farm_id", "at"], keep="last", maintain_order=True)
    rows = rows.with_columns(VALUE.diff(), since=pl.col("at").diff()).filter(SAME_SERIES)
    gap = pl.col("since") != pl.col("seconds")
    rows = set_aside(table, layout, rows, gap, "the counter's reading before it is missing")
    return set_aside(table, layout, rows, VALUE < 0, "the counter fell, as at a reset")


def _averaged(readings: pl.DataFrame, period: int) -> tuple[pl.DataFrame, int]:
    """The periods that have more than half of their time covered, and how many have not.

    A period may have a whole reading beside its finer ones. Both are returned then, in the order of their last rows.
    """
    is_whole = pl.col("seconds") == period
    whole, finer = readings.filter(is_whole), readings.filter(~is_whole)
    latest = finer.sort("revision", maintain_order=True).unique(["farm_id", "start"], keep="last").sort("start")
    weight = pl.col("seconds") / pl.mean("seconds")
    periods = latest.group_by("farm_id", pl.col("start") // period * period).agg(
        (pl.col("power_mw") * weight).mean().round(9),
        pl.sum("revision", "seconds"),
        pl.max(LINE),
        pl.col("capacity_mw").filter(contents.is_declaration()).last(),
        pl.col("learn_capacity").filter(contents.is_declaration()).last().fill_null(False),
        curtailed=contents.has_lower_bound(),
        available_mw=pl.when(contents.has_available()).then((contents.deliverable() * weight).mean().round(9)),
    )
    kept = periods.filter(pl.col("seconds") > period / 2).join(parts.from_rows(latest, period), parts.KEY, "left")
    both = pl.concat([kept.select(whole.columns), whole]).sort(LINE, maintain_order=True)
    return both.select(contents.READINGS.names()), len(periods) - len(kept)
