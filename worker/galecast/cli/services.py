"""Setting up, running the two services, and following their output."""

import signal
import sys
import threading
from typing import Annotated

import typer

from galecast.cli import common

ExitAtEnd = Annotated[bool, typer.Option("--exit-at-end", help="Stop once the input is consumed.")]


def init() -> None:
    """Create the topics and migrate the database. Safe to repeat."""
    from galecast.jobs.init import initialise

    kafka, engine = common.servers(settings := common.settings(), migrated=False)
    count = initialise(kafka, engine)
    print(f"Ready: the topics {settings.topic_prefix}.* have {count} partitions, and the database is up to date.")


def _serve(name: str, exit_at_end: bool) -> None:
    stopping = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())

    from galecast.services import metrics, warm
    from galecast.services.forecaster import Forecaster
    from galecast.services.layout import verify_layout
    from galecast.services.loop import Loop
    from galecast.services.scorer import Scorer

    kafka, engine = common.servers(settings := common.settings(service=True))
    verify_layout(engine, kafka)
    loop = Loop(kafka, engine, Forecaster(settings, engine) if name == "run" else Scorer(settings, engine), stopping)
    metrics.serve(settings, name, loop.health)
    if name == "run":
        warm.forecaster(settings.models)
    else:
        warm.scorer()
    loop.run(exit_at_end)


def run(exit_at_end: ExitAtEnd = False) -> None:
    """Run the worker: metering and actions in, forecasts out."""
    _serve("run", exit_at_end)


def score(exit_at_end: ExitAtEnd = False) -> None:
    """Run the scorer: forecasts and outcomes in, scores in SQL out."""
    _serve("score", exit_at_end)


def tail(
    farms: common.Farms = None,
    from_start: Annotated[bool, typer.Option("--from-start", help="Begin with the oldest forecast.")] = False,
    shadow: Annotated[bool, typer.Option("--shadow", help="Follow the shadow models instead.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print whole messages.")] = False,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
) -> None:
    """Follow the forecasts."""
    from itertools import islice

    from galecast.stream.follow import follow, summary
    from galecast.stream.kafka import Kafka
    from galecast.wire.topics import Topics

    kafka = Kafka(settings := common.settings()).check()
    topic = Topics.of(settings).shadow if shadow else Topics.of(settings).forecasts
    records = follow(
        kafka, topic, from_start, lambda: print(f"Following {topic}. Ctrl-C stops.", file=sys.stderr, flush=True)
    )
    keys = {farm.encode() for farm in farms or ()}
    try:
        for value in islice((value for key, value in records if not keys or key in keys), count):
            print(value.decode(errors="replace") if as_json else common.printable(summary(value)), flush=True)
    except KeyboardInterrupt:
        return
    finally:
        records.close()
