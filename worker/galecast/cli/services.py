"""Setting up, running the services, and following their output."""

import logging
import signal
import sys
import threading
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

from galecast.cli import common
from galecast.errors import GalecastError, unknown

if TYPE_CHECKING:
    from galecast.services.health import Health
    from galecast.settings import Settings

ExitAtEnd = Annotated[bool, typer.Option("--exit-at-end", help="Stop once the input is consumed.")]

log = logging.getLogger(__name__)


def init(
    alter_topics: Annotated[
        bool, typer.Option("--alter-topics", help="Give topics that already exist the settings that Galecast needs.")
    ] = False,
    change_group: Annotated[
        bool, typer.Option("--change-group", help="Move this database to the GALECAST_GROUP_PREFIX that is now set.")
    ] = False,
) -> None:
    """Create the topics and migrate the database. Safe to repeat."""
    from galecast.jobs.doctor import examine
    from galecast.jobs.init import initialise

    settings = common.settings()
    count = initialise(*common.servers(settings, migrated=False), alter_topics, change_group)
    # None of these stops `init`: another user may run the services, and `recover` needs the topics that it makes.
    problems = examine(settings, with_offsets=False)
    for problem in problems:
        log.warning("%s", problem.text)
    state = f"Set up, with {len(problems)} warning(s)" if problems else "Ready"
    print(f"{state}: the topics {settings.topic_prefix}.* have {count} partitions, and the database is up to date.")


def _serve(name: str, exit_at_end: bool) -> None:
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())

    from galecast.services.health import Health
    from galecast.services.supervisor import supervise

    settings = common.settings(service=True)
    health = Health(settings.timeout_seconds)
    supervise(lambda: _run_service(name, settings, health, stopping, exit_at_end), health, stopping)


def _run_service(
    name: str, settings: "Settings", health: "Health", stopping: threading.Event, exit_at_end: bool
) -> None:
    from galecast.services import warm
    from galecast.services.checks import check_start
    from galecast.services.fleet_service import FleetService
    from galecast.services.forecaster import Forecaster
    from galecast.services.health import serve
    from galecast.services.loop import Loop
    from galecast.services.scorer import Scorer
    from galecast.services.service import Service

    kafka, engine = common.servers(settings, time_limited=True)
    _, warnings = check_start(kafka, engine, name)
    for problem in warnings:
        log.warning("%s", problem.text)
    service: Service
    if name == "fleet":
        service, compile_kernels = FleetService(settings, engine, common.membership(settings)), warm.fleet
    elif name == "score":
        service, compile_kernels = Scorer(settings, engine), warm.scorer
    else:
        service, compile_kernels = Forecaster(settings, engine), lambda: warm.forecaster(settings.models)
    serve(settings, name, health)
    compile_kernels()
    Loop(kafka, engine, service, stopping, health).run(exit_at_end)


def run(exit_at_end: ExitAtEnd = False) -> None:
    """Run the worker: it reads the input topics, and publishes forecasts."""
    _serve("run", exit_at_end)


def score(exit_at_end: ExitAtEnd = False) -> None:
    """Run the scorer: it scores the forecasts, and keeps the SQL views up to date."""
    _serve("score", exit_at_end)


def fleet(exit_at_end: ExitAtEnd = False) -> None:
    """Run the optional fleet service: forecasts that learn from other farms, and portfolios."""
    _serve("fleet", exit_at_end)


def _warn_of_unknown(settings: "Settings", farms: list[str]) -> None:
    """Warn of farm ids that the database lacks.

    It is only a warning, since a subscriber may wait for a new farm, and may have no access to the database.
    """
    from galecast.store import queries
    from galecast.store.database import connect
    from galecast.store.failures import DATABASE_ERRORS

    try:
        known = queries.farm_ids(connect(settings), "live")
    except (GalecastError, *DATABASE_ERRORS):
        log.warning("--farm cannot be checked without the database. A misspelt id will show nothing.")
    else:
        if message := unknown("farm", farms, known, "Nothing will show for it until it sends a reading."):
            log.warning("So far %s", message)


def tail(
    farms: common.Farms = None,
    from_start: Annotated[bool, typer.Option("--from-start", help="Begin with the oldest forecast.")] = False,
    shadow: Annotated[bool, typer.Option("--shadow", help="Follow the shadow models instead.")] = False,
    of_fleet: Annotated[bool, typer.Option("--fleet", help="Follow the fleet's forecasts instead.")] = False,
    day_ahead: Annotated[bool, typer.Option("--day-ahead", help="Follow the day-ahead forecasts instead.")] = False,
    current: Annotated[bool, typer.Option("--current", help="Follow the current forecasts instead.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print whole messages.")] = False,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
) -> None:
    """Print forecasts as they are published."""
    from itertools import islice

    from galecast.stream.follow import follow, summary
    from galecast.stream.kafka import Kafka
    from galecast.wire.topics import Topics

    kafka = Kafka(settings := common.settings()).check()
    if farms:
        _warn_of_unknown(settings, farms)
    topics = Topics.of(settings)
    others = {
        topics.current: current,
        topics.fleet_forecasts: of_fleet,
        topics.shadow: shadow,
        topics.day_ahead: day_ahead,
    }
    topic = next((topic for topic, is_chosen in others.items() if is_chosen), topics.forecasts)
    records = follow(
        kafka, topic, from_start, lambda: print(f"Following {topic}. Ctrl-C stops.", file=sys.stderr, flush=True)
    )
    keys = {farm.encode() for farm in farms or ()}
    try:
        for value in islice((value for key, value in records if not keys or key in keys), count):
            print(value.decode(errors="replace") if as_json else summary(value, datetime.now(UTC)), flush=True)
    except KeyboardInterrupt:
        return
    finally:
        records.close()
