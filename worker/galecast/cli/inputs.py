"""Getting data in."""

import logging
import sys
import time
from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from galecast.cli import common
from galecast.errors import GalecastError
from galecast.ingest.options import ReadOptions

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

    from galecast.cli.bars import bars
    from galecast.ingest import reader
    from galecast.jobs import send
    from galecast.stream.kafka import Kafka

    settings = common.settings()
    kafka = None if dry_run else Kafka(settings).check()
    data = reader.read(paths, reading, settings.period_seconds)
    if not kafka:
        sys.stdout.buffer.writelines(msgspec.json.encode(message) + b"\n" for message in send.messages(data))
        return
    with bars() as bar:
        send.send(kafka, send.messages(data), len(data.actions) + len(data.readings), bar)
    print(f"Sent {len(data.readings):,} readings and {len(data.actions):,} actions.")


def fetch(
    first: Annotated[str, typer.Option("--from", help="The first settlement day, such as 2024-03-01.")],
    last: Annotated[str | None, typer.Option("--to", help="The last settlement day, included. Default: today.")] = None,
    units: Annotated[
        list[str] | None, typer.Option("--unit", help="An Elexon or National Grid id. Repeatable.")
    ] = None,
    all_wind: Annotated[bool, typer.Option("--all-wind", help="Every unit that the register marks as wind.")] = False,
    out: Annotated[Path, typer.Option(help="The data folder. It also lets a later run resume.")] = Path("elexon"),
    topics: Annotated[bool, typer.Option("--topics", help="Also send what is new to the input topics.")] = False,
    mapping: Annotated[Path | None, typer.Option(help=common.READ_HELP["mapping"])] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Keep polling.")] = False,
    every: Annotated[float, typer.Option(min=0.1, help="Seconds between polls.")] = 1800,
    instructions_every: Annotated[
        float, typer.Option(min=0.1, help="Seconds between polls for live instructions alone.")
    ] = 120,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Get settled days again, for later settlement runs.")
    ] = False,
    base_url: Annotated[str | None, typer.Option(help="The API's address, in place of GALECAST_ELEXON_URL.")] = None,
) -> None:
    """Get metering, accepted volumes, live instructions and the unit register from Elexon."""
    from galecast.cli.bars import bars
    from galecast.ingest import reader
    from galecast.ingest.fetch import Fetcher
    from galecast.ingest.insights import Insights, Unavailable
    from galecast.ingest.times import LONDON
    from galecast.jobs.send import send_new
    from galecast.stream.kafka import Kafka

    settings, start, end = (
        common.settings(elexon_url=base_url),
        common.moment(first, "--from"),
        common.moment(last, "--to"),
    )
    if not (units or all_wind):
        raise GalecastError("no units are chosen. Give --unit, or --all-wind.")
    if not start or start.date() > (end or datetime.now(LONDON)).date():
        raise GalecastError("--from is after --to, or in the future. Give the earlier day first.")
    kafka = Kafka(settings).check() if topics else None
    fetcher, unsent = Fetcher(Insights(settings.elexon_url), out, units or (), all_wind), True
    next_whole_poll = time.monotonic()
    while True:
        today = datetime.now(LONDON).date()
        try:
            with bars() as bar:
                days = start.date(), end.date() if end else today, today
                if time.monotonic() < next_whole_poll:
                    changed = fetcher.fetch_instructions(*days)
                else:
                    next_whole_poll = time.monotonic() + every
                    changed = fetcher.fetch(*days, refresh, bar)
                    refresh = False
                if kafka and (changed or unsent):
                    data = reader.read([out], ReadOptions(mapping=mapping), settings.period_seconds, may_be_empty=True)
                    log.info("Sent %d new messages.", send_new(kafka, out, data, bar))
            print(f"{changed:,} files in {out} are new or changed. Units: {len(fetcher.units)}.", flush=True)
            unsent = False
        except Unavailable as error:
            if not follow:
                raise
            unsent = True
            log.warning("%s", error)
        if not follow:
            print(f"Contains BMRS data © Elexon Limited copyright and database right {today.year}.")
            return
        time.sleep(min(every, instructions_every))
