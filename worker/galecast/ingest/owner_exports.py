"""An owner's own export: one row a reading or an action, or one column a farm. Our message fields are one case."""

import re
from collections.abc import Sequence

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import cells as values
from galecast.ingest import contents as found
from galecast.ingest import times
from galecast.ingest.contents import Found
from galecast.ingest.options import ReadOptions, Unrecognised
from galecast.ingest.table import LINE, Table, plain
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


def _time_like(header: str) -> re.Match[str] | None:
    match = _TIME.fullmatch(plain(header))
    return match if match and (match["a"] or match["what"]) else None


def header_score(cells: Sequence[str], options: ReadOptions) -> int:
    """A header has a time column. Among rows that do, it is the one with the most words, as against numbers."""
    names = {plain(options.time_column or ""), "elexonbmunit"} - {""}
    if not any(plain(cell) in names or _time_like(cell) for cell in cells):
        return 0
    return sum(bool(re.match(r"\s*[^\W\d]", cell)) for cell in cells) + 1


def _split_unit(header: str) -> tuple[str, str | None]:
    header = header.strip().replace("\uff08", "(").replace("\uff09", ")")
    match = _UNIT.search(header)
    return (header[: match.start()], _UNITS[plain(match[1])]) if match else (header, None)


def _named(table: Table, name: str | None, option: str) -> str | None:
    if name and not table.find(name):
        raise GalecastError(f"it has no column {name!r} ({option}). Its columns are {table.headers}.")
    return table.find(name)


def recognise(table: Table, options: ReadOptions, period_seconds: int) -> Found:
    clock = [
        header
        for header in table.headers
        if _time_like(header) or plain(header) in ("sp", "settlementperiod", "period")
    ]
    clock = [time] if (time := _named(table, options.time_column, "--time-column")) else clock
    if not any(time or _time_like(header) for header in clock):
        raise Unrecognised(f"none of its columns, {table.headers}, is known as a time. Give --time-column.")
    farm_header = _named(table, options.farm_column, "--farm-column") or table.find(*FARMS)
    value_header = _named(table, options.value_column, "--value-column") or _value_header(table, clock)
    if farm_header and not value_header:
        raise Unrecognised(f"none of its columns, {table.headers}, is known as power or energy. Give --value-column.")
    if not value_header:
        return _wide(table, clock, options, period_seconds)

    if farm_header:
        farm = table.add("farm", values.ids(table, farm_header))
        table.reject(farm.is_null(), "{} is not a farm's id, which is 1 to 200 characters of plain text", farm_header)
    elif options.farm_id and (farm_id := values.clean_id(options.farm_id)):
        farm = table.add("farm", pl.lit(farm_id))
    else:
        raise GalecastError(f"none of its columns, {table.headers}, names the farm. Give --farm-column or --farm-id.")
    unit, (instant, stamp) = _unit(value_header, options), _instants(table, clock, farm, options)
    farms = set(table.frame.select(farm.unique()).to_series())
    value = values.amounts(table, "value", value_header, options.decimal, large=unit.startswith("k"))
    more = {"revision": values.whole_numbers(table, "revision", header)} if (header := table.find("revision")) else {}
    if table.find("side") or plain(_split_unit(value_header)[0]) == "volume":
        start = instant - period_seconds * (stamp == "end")
        table.reject(start % period_seconds != 0, "{} is not on the period grid", clock[0])
        energy = value / (1000 if unit.startswith("k") else 1) * (1 if unit.endswith("h") else period_seconds / 3600)
        return Found(f"balancing actions ({unit})", actions=_actions(table, farm, start, energy, options, more))
    if header := table.find("capacity_mw"):
        more["capacity_mw"] = capacity = table.add("capacity", values.numbers(table, header, options.decimal))
        wrong = values.column(table, header).is_not_null() & ~capacity.is_between(0, MAX_MW).fill_null(False)
        if table.frame[header].dtype.is_float():  # Data frame libraries write an empty cell as NaN.
            wrong &= values.column(table, header).is_not_nan()
        table.reject(wrong, f"{header} is {{}}, not a capacity", header)
    interval = _interval(table, farm, instant, unit, options, period_seconds)
    start = instant - interval * (stamp == "end")
    table.reject(start % interval != 0, f"{{}} is not on the {interval / 60:g}-minute grid", clock[0])
    readings = found.readings(table.frame, farm, start, _megawatts(value, unit, interval), **more)
    kind = f"metering, one row a reading ({unit}, {stamp} stamps"
    return _into_periods(Found(kind, readings, farms=farms), interval, period_seconds)


def _value_header(table: Table, clock: list[str]) -> str | None:
    if exact := table.find("power_mw", "volume_mwh"):
        return exact
    candidates = [
        h for h in table.headers if h not in clock and plain(h) and _QUANTITY.fullmatch(plain(_split_unit(h)[0]))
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


def _megawatts(value: pl.Expr, unit: str, interval: int) -> pl.Expr:
    if unit == "MW":
        return value
    return (value / (1000 if unit.startswith("k") else 1) * (3600 / interval if unit.endswith("h") else 1)).round(9)


def _instants(table: Table, clock: list[str], farm: pl.Expr, options: ReadOptions) -> tuple[pl.Expr, str]:
    """Each row's instant, and whether that is the start or the end of its interval."""
    matches = {header: match for header in clock if (match := _time_like(header))}
    words = {header: (match["a"] or match["b"] or "").replace("begin", "start") for header, match in matches.items()}
    day = next((header for header, match in matches.items() if match["what"] == "date"), None)
    hour = next((header for header, match in matches.items() if match["what"] == "time"), None)
    if day and (number := table.find("settlementPeriod", "SP")) and not options.time_column:
        return times.settlement_periods(table, day, number, options), "start"
    header = min(matches, key=lambda h: (words[h] != "start", words[h] != "end", h == day)) if matches else clock[0]
    stamp, zone = options.stamp or words.get(header), "UTC" if re.search("utc|gmt", plain(header)) else None
    if not stamp:
        raise GalecastError(
            f"{header!r} does not say whether a time starts or ends its interval. Give --stamp start or end."
        )
    # A spreadsheet keeps a bare time on the last day of 1899.
    of_day = values.column(table, header).cast(pl.String).str.replace(r"^1899-12-3\d[ T]", "")
    if day and header == hour and table.frame.select(of_day.str.contains(r"^\d\d?:\d\d").any()).item():
        date = values.column(table, day).cast(pl.String).str.replace(r"[ T]00:00:00\S*$", "")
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
    if usual != period and not (gaps == period).any() and (gaps == usual).sum() >= (2 if unit.endswith("h") else 10):
        raise GalecastError(
            f"its rows are {usual / 60:g} minutes apart, but a period is {period // 60}. Set GALECAST_PERIOD_MINUTES "
            "to match, or give --interval with the minutes that each row covers."
        )
    return period


def _into_periods(result: Found, interval: int, period: int) -> Found:
    if interval == period:
        result.kind += ")"
        return result
    latest = (
        result.readings.sort("revision", maintain_order=True).unique(["farm_id", "start"], keep="last").sort("start")
    )
    periods = latest.group_by("farm_id", pl.col("start") // period * period).agg(
        pl.mean("power_mw").round(9), pl.sum("revision"), pl.col("capacity_mw").drop_nulls().last(), pl.len()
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
        side = table.add("side", values.each_distinct(table.frame[header], plain, pl.String()))
        table.reject(~side.is_in(["bid", "offer"]).fill_null(False), "{} is neither bid nor offer", header)
    elif options.side:
        side = pl.lit(options.side)
    else:
        raise GalecastError("nothing says whether these volumes are bids or offers. Give --side bid or --side offer.")
    if header := table.find("action_id"):
        more["action_id"] = table.add(
            "id", values.each_distinct(table.frame[header], values.reference, pl.String()).fill_null("")
        )
        table.reject(more["action_id"].str.len_chars() > MAX_ID_LENGTH, "the action's id {} is too long", header)
    return found.actions(table.frame, farm, start, side, energy, **more)


def _holds_text(table: Table, header: str) -> bool:
    has_numbers = any(values.numbers(table, header, mark).count() for mark in ("point", "comma"))
    return bool(table.frame[header].count()) and not has_numbers and not _split_unit(header)[1]


def _times_repeat(table: Table, clock: list[str]) -> bool:
    return table.frame[clock].n_unique() < 0.9 * len(table.frame)


def _wide(table: Table, clock: list[str], options: ReadOptions, period: int) -> Found:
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
    units, one = {header: _unit(header, options) for header in headers}, table.add("farm", pl.lit(""))
    instant, stamp = _instants(table, clock, one, options)
    interval = _interval(table, one, instant, max(units.values(), key=len), options, period)
    start = instant - interval * (stamp == "end")
    table.reject(start % interval != 0, f"{{}} is not on the {interval / 60:g}-minute grid", clock[0])
    result = Found(f"metering, one column a farm ({', '.join(sorted(set(units.values())))}, {stamp} stamps")
    for header, unit in units.items():
        if not (farm_id := values.clean_id(_split_unit(header)[0])):
            raise GalecastError(f"the header {header!r} cannot be a farm's id. Rename the column.")
        value = table.add("value", values.numbers(table, header, options.decimal, large=unit.startswith("k")))
        unreadable = table.frame.filter(value.is_null() & values.column(table, header).is_not_null())
        table.cells_set_aside += [
            (n, f"{header} is {str(v)[:60]!r}, not a number")
            for n, v in zip(unreadable[LINE], unreadable[header], strict=True)
        ]
        rows = table.frame.filter(value.is_not_null())
        result.readings.vstack(
            found.readings(rows, pl.lit(farm_id), start, _megawatts(value, unit, interval)), in_place=True
        )
        result.farms.add(farm_id)
    return _into_periods(result, interval, period)
