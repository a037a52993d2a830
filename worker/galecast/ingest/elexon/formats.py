"""The files that Elexon and NESO publish."""

import re
from pathlib import Path

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest import contents
from galecast.ingest.contents import Contents
from galecast.ingest.elexon import remit
from galecast.ingest.layouts import checks
from galecast.ingest.options import ReadOptions, Unrecognised
from galecast.ingest.tables import cells, date_text, times
from galecast.ingest.tables.table import Table, bare_name
from galecast.ingest.tables.times import SETTLEMENT_SECONDS
from galecast.wire.messages import MAX_REVISION

RUNS = ("ii", "sf", "r1", "r2", "r3", "rf", "df")  # Settlement runs, earliest first.
ELEXON_IDS = ("bmUnit", "BM Unit ID", "elexonBmUnit")
GRID_IDS = ("nationalGridBmUnit", "nationalGridBmUnitId", "NGC BM Unit ID", "Generator_Name")
HOURS = SETTLEMENT_SECONDS / 3600
YEAR_2000 = 946_684_800


def recognise(table: Table, options: ReadOptions, period_seconds: int) -> Contents | None:
    if table.find("elexonBmUnit") and table.find(*GRID_IDS):
        return Contents("Elexon's unit register", aliases=_aliases(table))
    if remit.is_remit(table):
        return remit.read(table, options)
    readers = {
        "quantity": _insights_metering,
        "Quantity (MW)": _legacy_metering,
        "totalVolumeAccepted": _accepted_volumes,
        "BOA_Volume": _neso_volumes,
        "levelFrom": _segments,
    }
    for name, reader in readers.items():
        if (header := table.find(name)) and table.find(*ELEXON_IDS, *GRID_IDS):
            if period_seconds != SETTLEMENT_SECONDS:
                raise GalecastError("GB settlement data is half-hourly. Set GALECAST_PERIOD_MINUTES=30.")
            aliases = _aliases(table)
            farm = _unit(table)
            farms = set(table.frame.select(farm.unique()).to_series())
            result = reader(table, header, farm, options)
            result.aliases = aliases
            if reader in (_insights_metering, _legacy_metering):
                result.farms = farms
            return result
    return None


def _aliases(table: Table) -> dict[str, str]:
    grid, elexon = table.find(*GRID_IDS), table.find(*ELEXON_IDS)
    if not (grid and elexon):
        return {}
    pairs = pl.DataFrame({"grid": cells.ids(table, grid), "elexon": cells.ids(table, elexon)}).drop_nulls().unique()
    return dict(pairs.filter(pl.col("grid").is_unique()).iter_rows())


def _unit(table: Table) -> pl.Expr:
    headers = [header for header in (table.find(*ELEXON_IDS), table.find(*GRID_IDS)) if header]
    farm = table.add("farm", pl.coalesce(cells.ids(table, header) for header in headers))
    table.reject(farm.is_null(), "{} is not a unit's id", headers[0])
    return farm


def _start(table: Table, farm: pl.Expr, options: ReadOptions) -> pl.Expr:
    day, period = table.find("settlementDate", "Date"), table.find("settlementPeriod", "SP")
    if day and period:
        return times.numbered_periods(table, day, period, options, times.GB_SETTLEMENT)
    for name, shift in (("startTime", 0), ("halfHourEndTime", SETTLEMENT_SECONDS)):
        if header := table.find(name):
            start = times.instants(table, header, farm, options, "UTC") - shift
            table.reject(start % SETTLEMENT_SECONDS != 0, "{} is not on the half hour", header)
            return start
    raise GalecastError("it has no settlement date and period. Export it again with both columns.")


def _metered(table: Table, header: str, farm: pl.Expr, options: ReadOptions) -> pl.Expr:
    value = cells.amounts(table, "value", header, options.decimal)
    table.reject(checks.is_placeholder(table.frame, value, farm), "{} is a placeholder", header)
    return value


def _insights_metering(table: Table, header: str, farm: pl.Expr, options: ReadOptions) -> Contents:
    start = _start(table, farm, options)
    energy = _metered(table, header, farm, options)
    revision = pl.lit(0)
    if run := table.find("settlementRunType"):
        order = cells.each_distinct(
            table.frame[run], lambda text: RUNS.index(p) if (p := bare_name(text)) in RUNS else -1, pl.Int64()
        )
        revision = table.add("revision", order).fill_null(0)
        table.reject(revision < 0, "{} is not a settlement run", run)
    readings = contents.readings(table.frame, farm, start, energy / HOURS, revision=revision)
    return Contents("Insights B1610 metering (MWh)", readings)


def _legacy_metering(table: Table, header: str, farm: pl.Expr, options: ReadOptions) -> Contents:
    start = _start(table, farm, options)
    power = _metered(table, header, farm, options)
    return Contents("legacy B1610 metering (MW)", contents.readings(table.frame, farm, start, power))


def _accepted_volumes(table: Table, header: str, farm: pl.Expr, options: ReadOptions) -> Contents:
    # The API gives null for an acceptance that has no volume, which is no fault of the file.
    nulls = table.frame[header].null_count()
    table.frame, table.rows = table.frame.filter(table.frame[header].is_not_null()), table.rows - nulls
    start = _start(table, farm, options)
    volume = cells.amounts(table, "value", header, options.decimal)
    side = options.side or _side(table, volume)
    more = {}
    if acceptance := table.find("acceptanceId"):
        more["action_id"] = table.add(
            "id", cells.each_distinct(table.frame[acceptance], cells.reference, pl.String()).fill_null("")
        )
    if created := table.find("createdDateTime"):
        # A recalculation is made later, so its time serves as its revision.
        made = date_text.parse(
            table.frame[created].cast(pl.String).drop_nulls().unique().to_list(), options.date_order or "dmy"
        )
        seconds = {text: wall - (offset or 0) - YEAR_2000 for text, (wall, offset) in made.items()}
        revision = cells.each_distinct(table.frame[created], seconds.get, pl.Int64())
        more["revision"] = table.add("revision", revision.fill_null(0).clip(0, MAX_REVISION))
    kind = f"Insights BOAV {side}s (MWh)" + f"; {nulls:,} rows have no volume" * (nulls > 0)
    return Contents(kind, actions=contents.actions(table.frame, farm, start, pl.lit(side), volume, **more))


def _side(table: Table, volume: pl.Expr) -> str:
    """Whether a file's volumes are bids or offers.

    The reply does not say, but its name may, and only bids are negative.
    """
    named = {word.rstrip("s") for word in re.findall("[a-z]+", Path(table.name).name.lower())} & {"bid", "offer"}
    negative, positive = table.frame.select(below=(volume < 0).any(), above=(volume > 0).any()).row(0)
    if len(named) == 1 and not (negative and named == {"offer"}):
        return str(named.pop())
    if not named and not positive and (negative or table.frame.is_empty()):
        return "bid"
    raise GalecastError("nothing says whether these volumes are bids or offers. Give --side bid or --side offer.")


def _segments(table: Table, header: str, farm: pl.Expr, options: ReadOptions) -> Contents:
    number, dataset = table.find("acceptanceNumber"), table.find("dataset")
    if dataset and (others := set(table.frame[dataset].drop_nulls()) - {"BOALF" if number else "PN"}):
        # MELS, MILS and QPN have the same columns as PN, and would give wrong volumes.
        raise Unrecognised(f"it holds the dataset {min(others)}. Only BOALF and PN are read; leave it out.")

    def needed(name: str) -> str:
        if not (found := table.find(name)):
            raise GalecastError(f"it has no column {name}. Download it again with all its columns.")
        return found

    def instant(name: str) -> pl.Expr:
        return table.add(name, times.instants(table, needed(name), farm, options, "UTC"))

    segments = {
        "start": instant("timeFrom"),
        "end": instant("timeTo"),
        "start_mw": cells.amounts(table, "from", header, options.decimal),
        "end_mw": cells.amounts(table, "to", needed("levelTo"), options.decimal),
        "acceptance": cells.whole_numbers(table, "number", number) if number else pl.lit(None),
        "accepted_at": instant("acceptanceTime") if number else pl.lit(None),
    }
    length = segments["end"] - segments["start"]
    table.reject(~length.is_between(0, 86_400), "timeTo, {}, is not within a day after timeFrom", needed("timeTo"))
    kind = "Insights BOALF acceptances (MW)" if number else "Insights PN notifications (MW)"
    return Contents(kind, segments=table.frame.select(farm_id=farm, **segments).cast(contents.SEGMENTS))


def _neso_volumes(table: Table, header: str, farm: pl.Expr, options: ReadOptions) -> Contents:
    start = _start(table, farm, options)
    power = cells.amounts(table, "value", header, options.decimal)
    side = pl.when(power > 0).then(pl.lit("offer")).otherwise(pl.lit("bid"))
    return Contents(
        "NESO wind BOA volumes (mean MW)", actions=contents.actions(table.frame, farm, start, side, power * HOURS)
    )
