"""An owner's own export: one row a reading or an action, or one column a farm. Our message fields are one case."""

import re
from collections.abc import Sequence

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import cells, contents, times
from galecast.ingest.contents import Contents
from galecast.ingest.options import ReadOptions, Unrecognised
from galecast.ingest.table import LINE, Table, bare_name
from galecast.wire.messages import MAX_ID_LENGTH, MAX_MW

FARMS = (
    *("farm_id", "farm", "farm_name", "wind_farm", "site", "site_id", "site_name"),
    *("asset", "asset_id", "plant", "station", "unit_id", "bm_unit", "name"),
)
_TIME = re.compile(
    r"(period|interval|halfhour|local|utc|settlement)?(?P<a>start|begin|end)?(ing|ning)?"
    r"(?P<what>timestamp|datetime|date|time|ts)?(?P<b>start|end)?(utc|gmt|local)?"
)
_QUANTITY = re.compile(
    r"(metered|mean|average|avg|net|active|actual)*(power|output|generation|energy|production|export|value|volume)?"
)
_UNIT = re.compile(r"(?i)(?:^|[\s_(\[]+|(?-i:(?<=[a-z])(?=[kKM]W)))([km] ?w ?h?)[)\]]?$")
_UNITS = {unit.lower(): unit for unit in ("kW", "MW", "kWh", "MWh")}
# How many equal gaps show that rows are further apart than a period. A wrong interval scales energy, so it takes fewer.
GAPS_FOR_ENERGY, GAPS_FOR_POWER = 2, 10
MIN_DISTINCT_TIMES = 0.9  # As a share of the rows, in a file with one column a farm.


def _time_like(header: str) -> re.Match[str] | None:
    match = _TIME.fullmatch(bare_name(header))
    return match if match and (match["a"] or match["what"]) else None


def header_score(row: Sequence[str], options: ReadOptions) -> int:
    """A header has a time column. Among rows that do, it is the one with the most words, as against numbers."""
    names = {bare_name(options.time_column or ""), "elexonbmunit"} - {""}
    if not any(bare_name(cell) in names or _time_like(cell) for cell in row):
        return 0
    return sum(bool(re.match(r"\s*[^\W\d]", cell)) for cell in row) + 1


def _split_unit(header: str) -> tuple[str, str | None]:
    header = header.strip().replace("\uff08", "(").replace("\uff09", ")")
    match = _UNIT.search(header)
    return (header[: match.start()], _UNITS[bare_name(match[1])]) if match else (header, None)


def _named(table: Table, name: str | None, option: str) -> str | None:
    if name and not table.find(name):
        raise GalecastError(f"it has no column {name!r} ({option}). Its columns are {table.headers}.")
    return table.find(name)


def recognise(table: Table, options: ReadOptions, period_seconds: int) -> Contents:
    clock = [
        header
        for header in table.headers
        if _time_like(header) or bare_name(header) in ("sp", "settlementperiod", "period")
    ]
    if chosen := _named(table, options.time_column, "--time-column"):
        clock = [chosen]
    elif not any(_time_like(header) for header in clock):
        raise Unrecognised(f"none of its columns, {table.headers}, is known as a time. Give --time-column.")
    farm_header = _named(table, options.farm_column, "--farm-column") or table.find(*FARMS)
    value_header = _named(table, options.value_column, "--value-column") or _value_header(table, clock)
    if farm_header and not value_header:
        raise Unrecognised(f"none of its columns, {table.headers}, is known as power or energy. Give --value-column.")
    if not value_header:
        return _wide(table, clock, options, period_seconds)

    if farm_header:
        farm = table.add("farm", cells.ids(table, farm_header))
        table.reject(farm.is_null(), "{} is not a farm's id, which is 1 to 200 characters of plain text", farm_header)
    elif options.farm_id and (farm_id := cells.clean_id(options.farm_id)):
        farm = table.add("farm", pl.lit(farm_id))
    else:
        raise GalecastError(f"none of its columns, {table.headers}, names the farm. Give --farm-column or --farm-id.")
    unit = _unit(value_header, options)
    instant, stamp = _instants(table, clock, farm, options)
    farms = set(table.frame.select(farm.unique()).to_series())
    value = cells.amounts(table, "value", value_header, options.decimal, large=unit.startswith("k"))
    more = {}
    if header := table.find("revision"):
        more["revision"] = cells.whole_numbers(table, "revision", header)
    if table.find("side") or bare_name(_split_unit(value_header)[0]) == "volume":
        start = instant - period_seconds * (stamp == "end")
        table.reject(start % period_seconds != 0, "{} is not on the period grid", clock[0])
        hours = 1 if unit.endswith("h") else period_seconds / 3600
        energy = _in_mega(value, unit) * hours
        return Contents(f"balancing actions ({unit})", actions=_actions(table, farm, start, energy, options, more))
    if header := table.find("capacity_mw"):
        more["capacity_mw"] = _capacities(table, header, options)
    if header := table.find("available_mw"):
        more["available_mw"] = table.add("available", cells.numbers(table, header, options.decimal))
    interval = _interval(table, farm, instant, unit, options, period_seconds)
    start = instant - interval * (stamp == "end")
    table.reject(start % interval != 0, f"{{}} is not on the {interval / 60:g}-minute grid", clock[0])
    readings = contents.readings(table.frame, farm, start, _megawatts(value, unit, interval), **more)
    kind = f"metering, one row a reading ({unit}, {stamp} stamps"
    return _into_periods(Contents(kind, readings, farms=farms), interval, period_seconds)


def _capacities(table: Table, header: str, options: ReadOptions) -> pl.Expr:
    capacity = table.add("capacity", cells.numbers(table, header, options.decimal))
    wrong = cells.column(table, header).is_not_null() & ~capacity.is_between(0, MAX_MW).fill_null(False)
    if table.frame[header].dtype.is_float():  # Data frame libraries write an empty cell as NaN.
        wrong &= cells.column(table, header).is_not_nan()
    table.reject(wrong, f"{header} is {{}}, not a capacity", header)
    return capacity


def _value_header(table: Table, clock: list[str]) -> str | None:
    if exact := table.find("power_mw", "volume_mwh"):
        return exact
    candidates = [
        h
        for h in table.headers
        if h not in clock and bare_name(h) and _QUANTITY.fullmatch(bare_name(_split_unit(h)[0]))
    ]
    if len(candidates) > 1:
        raise GalecastError(f"any of {candidates} could be the reading. Give --value-column.")
    return candidates[0] if candidates else None


def _unit(header: str, options: ReadOptions) -> str:
    written = _split_unit(header)[1]
    if written and options.unit and written != options.unit:
        raise GalecastError(
            f"the column {header!r} is in {written}, but --unit says {options.unit}. Drop or mend --unit."
        )
    if not (unit := written or options.unit):
        raise GalecastError(f"the column {header!r} does not state its unit. Give --unit kW, MW, kWh or MWh.")
    return unit


def _in_mega(value: pl.Expr, unit: str) -> pl.Expr:
    return value / (1000 if unit.startswith("k") else 1)


def _megawatts(value: pl.Expr, unit: str, interval: int) -> pl.Expr:
    if unit == "MW":
        return value
    per_hour = 3600 / interval if unit.endswith("h") else 1
    return (_in_mega(value, unit) * per_hour).round(9)


def _instants(table: Table, clock: list[str], farm: pl.Expr, options: ReadOptions) -> tuple[pl.Expr, str]:
    """Each row's instant, and whether that is the start or the end of its interval."""
    matches = {header: match for header in clock if (match := _time_like(header))}
    words = {header: (match["a"] or match["b"] or "").replace("begin", "start") for header, match in matches.items()}
    day = next((header for header, match in matches.items() if match["what"] == "date"), None)
    hour = next((header for header, match in matches.items() if match["what"] == "time"), None)
    number = table.find("settlementPeriod", "SP")
    if day and number and not options.time_column:
        return times.settlement_periods(table, day, number, options), "start"
    header = min(matches, key=lambda h: (words[h] != "start", words[h] != "end", h == day)) if matches else clock[0]
    stamp = options.stamp or words.get(header)
    zone = "UTC" if re.search("utc|gmt", bare_name(header)) else None
    if not stamp:
        raise GalecastError(
            f"{header!r} does not say whether a time starts or ends its interval. Give --stamp start or end."
        )
    # A spreadsheet keeps a bare time on the last day of 1899.
    of_day = cells.column(table, header).cast(pl.String).str.replace(r"^1899-12-3\d[ T]", "")
    if day and header == hour and table.frame.select(of_day.str.contains(r"^\d\d?:\d\d").any()).item():
        date = cells.column(table, day).cast(pl.String).str.replace(r"[ T]00:00:00\S*$", "")
        table.frame = table.frame.with_columns((date + " " + of_day).alias(header))
    elif header == day and number is None and (number := table.find("period")):
        raise GalecastError(f"if {number!r} is the GB settlement period, name the column settlement_period.")
    return times.instants(table, header, farm, options, zone), stamp


def _interval(table: Table, farm: pl.Expr, instant: pl.Expr, unit: str, options: ReadOptions, period: int) -> int:
    """The seconds that one row covers."""
    if options.interval:
        if period % (options.interval * 60):
            raise GalecastError(f"--interval must divide the period of {period // 60} minutes.")
        return options.interval * 60
    rows = table.frame.select(farm=farm, at=instant).sort("farm", "at")
    gaps = rows.select(pl.col("at").diff().filter(pl.col("farm") == pl.col("farm").shift())).to_series()
    gaps = gaps.filter(gaps > 0)
    usual = int(gaps.mode().max() or period)  # type: ignore[arg-type]
    if usual < period and period % usual == 0 and (gaps == usual).sum() > len(gaps) / 2:
        return usual
    enough = GAPS_FOR_ENERGY if unit.endswith("h") else GAPS_FOR_POWER
    if usual != period and not (gaps == period).any() and (gaps == usual).sum() >= enough:
        raise GalecastError(
            f"its rows are {usual / 60:g} minutes apart, but a period is {period // 60}. Set GALECAST_PERIOD_MINUTES "
            "to match, or give --interval with the minutes that each row covers."
        )
    return period


def _into_periods(result: Contents, interval: int, period: int) -> Contents:
    if interval == period:
        result.kind += ")"
        return result
    latest = (
        result.readings.sort("revision", maintain_order=True).unique(["farm_id", "start"], keep="last").sort("start")
    )
    periods = latest.group_by("farm_id", pl.col("start") // period * period).agg(
        pl.mean("power_mw").round(9),
        pl.sum("revision"),
        pl.col("capacity_mw").drop_nulls().last(),
        pl.len(),
        available_mw=pl.when(pl.col("available_mw").count() > 0).then(contents.deliverable().mean().round(9)),
    )
    result.readings = periods.filter(pl.col("len") > period / interval / 2).drop("len")
    result.kind += f", {interval / 60:g}-minute readings averaged"
    short = len(periods) - len(result.readings)
    result.kind += f"; {short:,} periods left out for having half of theirs or fewer)" if short else ")"
    return result


def _actions(
    table: Table, farm: pl.Expr, start: pl.Expr, energy: pl.Expr, options: ReadOptions, more: dict[str, pl.Expr]
) -> pl.DataFrame:
    if header := table.find("side"):
        side = table.add("side", cells.each_distinct(table.frame[header], bare_name, pl.String()))
        table.reject(~side.is_in(["bid", "offer"]).fill_null(False), "{} is neither bid nor offer", header)
    elif options.side:
        side = pl.lit(options.side)
    else:
        raise GalecastError("nothing says whether these volumes are bids or offers. Give --side bid or --side offer.")
    if header := table.find("action_id"):
        more["action_id"] = table.add(
            "id", cells.each_distinct(table.frame[header], cells.reference, pl.String()).fill_null("")
        )
        table.reject(more["action_id"].str.len_chars() > MAX_ID_LENGTH, "the action's id {} is too long", header)
    if header := table.find("derived"):
        more["derived"] = (
            cells.column(table, header).cast(pl.String).str.to_lowercase().is_in(["true", "1"]).fill_null(False)
        )
    return contents.actions(table.frame, farm, start, side, energy, **more)


def _holds_text(table: Table, header: str) -> bool:
    has_numbers = any(cells.numbers(table, header, mark).count() for mark in ("point", "comma"))
    return bool(table.frame[header].count()) and not has_numbers and not _split_unit(header)[1]


def _times_repeat(table: Table, clock: list[str]) -> bool:
    return table.frame[clock].n_unique() < MIN_DISTINCT_TIMES * len(table.frame)


def _wide(table: Table, clock: list[str], options: ReadOptions, period: int) -> Contents:
    headers = [header for header in table.headers if header not in clock and not _time_like(header)]
    plainly_wide = sum(bool(_split_unit(header)[1]) for header in headers) > 1 and not _times_repeat(table, clock)
    for header in [header for header in headers if _holds_text(table, header)]:
        if not plainly_wide:
            raise Unrecognised(
                f"the column {header!r} holds text. If it names the farm, give --farm-column and --value-column."
            )
        headers.remove(header)
    if not headers:
        raise Unrecognised("it has no column of readings. Export it again with one.")
    units = {header: _unit(header, options) for header in headers}
    one = table.add("farm", pl.lit(""))  # All the farms share each row's time.
    instant, stamp = _instants(table, clock, one, options)
    interval = _interval(table, one, instant, max(units.values(), key=len), options, period)
    start = instant - interval * (stamp == "end")
    table.reject(start % interval != 0, f"{{}} is not on the {interval / 60:g}-minute grid", clock[0])
    result = Contents(f"metering, one column a farm ({', '.join(sorted(set(units.values())))}, {stamp} stamps")
    for header, unit in units.items():
        if not (farm_id := cells.clean_id(_split_unit(header)[0])):
            raise GalecastError(f"the header {header!r} cannot be a farm's id. Rename the column.")
        value = table.add("value", cells.numbers(table, header, options.decimal, large=unit.startswith("k")))
        unreadable = table.frame.filter(value.is_null() & cells.column(table, header).is_not_null())
        table.cells_set_aside += [
            (n, f"{header} is {str(v)[:60]!r}, not a number")
            for n, v in zip(unreadable[LINE], unreadable[header], strict=True)
        ]
        rows = table.frame.filter(value.is_not_null())
        result.readings.vstack(
            contents.readings(rows, pl.lit(farm_id), start, _megawatts(value, unit, interval)), in_place=True
        )
        result.farms.add(farm_id)
    return _into_periods(result, interval, period)
