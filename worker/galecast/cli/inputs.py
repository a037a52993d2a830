"""Getting data in."""

import logging
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated, Literal

import typer

from galecast.cli import common
from galecast.durations import moment_in
from galecast.errors import GalecastError
from galecast.ingest.options import HELP, ReadOptions

USUAL_HISTORY = timedelta(28)  # Public metering is days late, so today alone would give a farm no reading.

log = logging.getLogger(__name__)


@common.reads_files
def ingest(
    paths: common.Paths,
    reading: ReadOptions,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the messages as JSON lines; use no server.")
    ] = False,
) -> None:
    """Send files or folders to the input topics."""
    import msgspec

    from galecast.ingest import reader
    from galecast.jobs import send
    from galecast.jobs.loading import Load
    from galecast.jobs.progress import bars
    from galecast.stream.kafka import Kafka

    settings = common.settings()
    kafka = None if dry_run else Kafka(settings).check()
    data = reader.read(paths, reading, settings.period_seconds)
    if not kafka:
        sys.stdout.buffer.writelines(
            msgspec.json.encode(message) + b"\n" for message in send.messages(data, settings.period_seconds)
        )
        return
    load = Load.of(kafka, data)
    with bars() as bar:
        send.send(kafka, send.messages(data, settings.period_seconds), sum(data.count()), bar, load)
    readings, actions, runs, notices = data.count()
    more = f" Sent {runs:,} outlooks." * (runs > 0) + f" Sent {notices:,} outage notices." * (notices > 0)
    print(f"Sent {readings:,} readings and {actions:,} actions.{more}")
    if advice := load.advice():
        print(advice)


def fetch(
    first: Annotated[
        str | None,
        typer.Option(
            "--from", help="The first settlement day, such as 2024-03-01. Default: 28 days ago with units, else today."
        ),
    ] = None,
    last: Annotated[str | None, typer.Option("--to", help="The last settlement day, included. Default: today.")] = None,
    units: Annotated[
        list[str] | None, typer.Option("--unit", help="An Elexon or National Grid id. Repeatable.")
    ] = None,
    all_wind: Annotated[bool, typer.Option("--all-wind", help="Every unit that the register marks as wind.")] = False,
    coordinates: Annotated[
        Path | None, typer.Option(help="A table of farm_id, latitude and longitude, for outlooks from Open-Meteo.")
    ] = None,
    weather_model: Annotated[str, typer.Option(help="Open-Meteo's name for the model.")] = "ecmwf_ifs",
    grid_points: Annotated[
        Literal["1", "5"] | None,
        typer.Option(help="Points of weather for each farm. Default: 5, or 1 for over 75 farms on the free service."),
    ] = None,
    out: Annotated[Path, typer.Option(help="The data folder. It also lets a later run resume.")] = Path("elexon"),
    topics: Annotated[bool, typer.Option("--topics", help="Also send what is new to the input topics.")] = False,
    mapping: Annotated[Path | None, typer.Option(help=f"With --topics. {HELP['mapping']}")] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep polling.")] = False,
    every: Annotated[float, typer.Option(min=0.1, help="Seconds between polls.")] = 1800,
    instructions_every: Annotated[
        float, typer.Option(min=0.1, help="Seconds between polls for live instructions and notifications.")
    ] = 120,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Get settled days again, for later settlement runs.")
    ] = False,
    base_url: Annotated[str | None, typer.Option(help="The API's address, in place of GALECAST_ELEXON_URL.")] = None,
) -> None:
    """Get metering, volumes, instructions, notifications and outages from Elexon; and outlooks from Open-Meteo."""
    from galecast.ingest.mapping import read_mapping
    from galecast.ingest.remote import open_meteo
    from galecast.ingest.remote.elexon import Fetcher
    from galecast.ingest.remote.insights import Insights
    from galecast.ingest.remote.web import Unavailable
    from galecast.ingest.tables.times import LONDON
    from galecast.jobs.fetch import Fetch
    from galecast.jobs.progress import bars
    from galecast.stream.kafka import Kafka

    settings = common.settings(elexon_url=base_url)
    start, end = moment_in(first, "--from"), moment_in(last, "--to")
    if not (units or all_wind or coordinates):
        raise GalecastError("no units are chosen. Give --unit or --all-wind; or, for outlooks, --coordinates.")
    now = datetime.now(LONDON)
    if not start and (units or all_wind):
        start = (end or now) - USUAL_HISTORY
    if (start or now).date() > (end or now).date():
        raise GalecastError("--from is after --to, or in the future. Give the earlier day first.")
    if mapping:
        read_mapping(mapping, None, {})  # So that a fault in it shows before the download.
    if mapping and not topics:
        log.warning(
            "Without --topics, nothing is summed: the folder keeps each unit as Elexon gives it. Give the same "
            "--mapping to the command that reads it, as in `galecast backtest %s --mapping %s`.",
            *(out, mapping),
        )
    places = open_meteo.read_places(coordinates) if coordinates else []
    has_room = len(places) <= open_meteo.MOST_FARMS_WITH_SIDES or settings.open_meteo_api_key.get_secret_value()
    if grid_points == "5" or (has_room and not grid_points):
        places = open_meteo.with_points_around(places)
    weather = open_meteo.OutlookFetcher(settings, out, places, weather_model) if places else None
    kafka = Kafka(settings).check() if topics else None
    elexon = Fetcher(Insights(settings.elexon_url), out, units or (), all_wind) if units or all_wind else None
    days = start and start.date(), end and end.date()
    job = Fetch(out, *days, elexon, weather, kafka, mapping, every, refresh, follow)
    while True:
        try:
            with bars() as bar:
                changed = job.poll(bar)
            print(
                f"{changed:,} files in {out} are new or changed. Units: {len(elexon.units) if elexon else 0}.",
                flush=True,
            )
        except Unavailable as error:
            if not follow:
                raise
            log.warning("%s", error)
        if not follow:
            break
        time.sleep(min(every, instructions_every) if elexon else every)
    if elexon:
        print(f"Contains BMRS data © Elexon Limited copyright and database right {datetime.now(LONDON).year}.")
    if weather:
        print(open_meteo.CREDIT)
