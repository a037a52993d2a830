"""The local stack, and the demo that runs on it."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from galecast.cli import common
from galecast.errors import GalecastError

if TYPE_CHECKING:
    from sqlalchemy import Engine

    from galecast.settings import Settings

FLEET_WAIT_SECONDS = 4
LONG_HISTORY = 200_000  # Readings. Beyond this the demo forecasts one step, unless GALECAST_STEPS is set.


@contextmanager
def _until_stopped() -> Iterator[None]:
    def stop(*_: object) -> None:
        for number in signals:
            signal.signal(number, signal.SIG_IGN)  # A second Ctrl-C must not cut the clean-up short.
        raise KeyboardInterrupt

    signals = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    for number in signals:
        signal.signal(number, stop)
    try:
        yield
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)


def local(
    env_file: Annotated[Path, typer.Option(help="Where to write the settings once both are ready.")] = Path(".env"),
) -> None:
    """Run Kafka and PostgreSQL on loopback until stopped. Their data goes when they do."""
    from galecast.local import stack

    with _until_stopped(), stack.local_stack() as servers, stack.env_file(env_file, servers.environment):
        print(f"Kafka is on {servers.kafka.address} and PostgreSQL on 127.0.0.1:{servers.postgres.port}.")
        print(f"The settings are in {env_file}. Next: galecast init. Ctrl-C stops.", flush=True)
        while not (dead := [server.name for server in servers if not server.running]):
            time.sleep(0.5)
        raise GalecastError(f"{dead[0]} has stopped by itself. Check memory and disk space, and start again.")


def demo(
    data: Annotated[Path | None, typer.Option(help="A data folder, in place of the simulated fleet.")] = None,
    keep: Annotated[bool, typer.Option("--keep", help="Keep running afterwards, to try tail and SQL.")] = False,
    out: Annotated[Path, typer.Option(help="The folder for the report and the logs.")] = Path("galecast-demo"),
    credit: common.Credit = "",
) -> None:
    """Stream a fleet through a local Kafka and PostgreSQL, and show its forecasts and scores."""
    from galecast.ingest import reader
    from galecast.ingest.options import ReadOptions
    from galecast.jobs import send
    from galecast.jobs.init import initialise
    from galecast.jobs.loading import Load
    from galecast.jobs.progress import bars
    from galecast.local import demo as parts
    from galecast.local import stack
    from galecast.report import run as report
    from galecast.settings import changed, load_settings
    from galecast.store import queries
    from galecast.stream import dead_letters

    settings = common.settings(
        kafka_properties={}, kafka_oauth_callback="", score_retention_days=0, replication_factor=1
    )
    history = reader.read([data], ReadOptions(), settings.period_seconds) if data else None
    if history and len(history.readings) > LONG_HISTORY and "steps" not in load_settings().model_fields_set:
        settings = changed(settings, steps=1)
    if not data and "shadow_models" not in load_settings().model_fields_set:
        settings = changed(settings, shadow_models=("history-only", *settings.shadow_models))
    # The services run in another folder, so these paths must be whole.
    files = {name: path.resolve() for name in ("fleets", "portfolios") if (path := getattr(settings, name))}
    files = files if data else {"fleets": "", "portfolios": parts.write_portfolio(out)}
    settings = changed(settings, fleet_wait_seconds=FLEET_WAIT_SECONDS * (5 if data else 1), **files)
    fleet = parts.SimulatedFleet(settings, held_back_days=14 if keep else 0)
    print("Starting Kafka and PostgreSQL on loopback.", flush=True)
    with _until_stopped(), stack.local_stack() as servers:
        settings = changed(settings, kafka_bootstrap_servers=servers.kafka.address, database_url=servers.postgres.url)
        kafka, engine = common.servers(settings, migrated=False)
        partitions = initialise(kafka, engine)
        with (
            stack.env_file(out / ".env", parts.environment(settings, servers.environment)),
            parts.services(out) as services,
        ):
            with bars() as bar:
                if history:
                    messages = send.messages(history, settings.period_seconds)
                    send.send(kafka, messages, sum(history.count()), bar, Load.of(kafka, history))
                    history = None
                else:
                    print(f"Streaming {parts.HISTORY_DAYS} days of {len(parts.FARMS)} simulated farms.", flush=True)
                    fleet.send_history(kafka, bar)
                print("On a first start, the services compile their models, for a minute or two.", flush=True)
                services.await_idle(kafka, engine, partitions, bar)
            scores = queries.mean_scores(engine, "live")
            if len(scores):
                _print_forecast(engine, scores["farm_id"][0] if data else parts.CURTAILED)
            for farm_id, note in (
                () if data else ((parts.PORTFOLIO[0], "a portfolio"), (parts.SILENT, "whose meter has stopped"))
            ):
                _print_current(engine, farm_id, note)
            common.print_scores(f"Scores{'' if data else ', on simulated data'}", scores)
            _print_flags(engine)
            reasons = [letter.headers["reason"] for letter in dead_letters.read(kafka)]
            print(f"\nDead letters: {len(reasons):,}", *sorted(set(reasons)))
            if len(scores):
                report.write(
                    engine, settings, "live", None, out / "report.html", credit if data else "The data is simulated."
                )
                print(f"Report: {out / 'report.html'}", flush=True)
            _write_bid(engine, settings, out / "bid.csv")
            if keep:
                print("\nStill running; Ctrl-C stops. In another terminal:")
                print(f"  cd {out.resolve()}\n  {sys.argv[0]} tail{'' if data else ' --current'}")
                query = "SELECT * FROM galecast.rolling_crps LIMIT 5"
                print(f'  . ./.env && psql "$GALECAST_DATABASE_URL" -c "{query}"', flush=True)
                if data:
                    signal.pause()
                else:
                    fleet.trickle(kafka)


def _write_bid(engine: "Engine", settings: "Settings", path: Path) -> None:
    from galecast.desk.bid import Export
    from galecast.desk.files import bid_writer

    export = Export.of(settings, "tomorrow", time.time())
    rows, problems = export.read(engine, None)
    if rows.is_empty():
        path.unlink(missing_ok=True)
        print("There is no bid file, since no forecast reaches tomorrow.", flush=True)
    else:
        bid_writer(path)(rows)
        print(*problems, f"Bid file for {export.day}: {path}", sep="\n", flush=True)


def _print_flags(engine: "Engine") -> None:
    from galecast.store import queries

    query = """
        SELECT farm_id, array_to_string(flags, ', ') FROM galecast.latest_forecasts
        WHERE run = 'live' AND step = 1 AND cardinality(flags) > 0 ORDER BY 1
    """
    if len(flagged := queries.frame(engine, query)):
        common.print_table("Newest forecasts that have a flag", ["farm_id", "flags"], flagged.iter_rows())


def _print_current(engine: "Engine", farm_id: str, note: str) -> None:
    import polars as pl

    from galecast.store import queries

    if len(rows := queries.current_forecasts(engine, [farm_id])):
        chosen = rows[sorted({0, min(4, len(rows) - 1), len(rows) // 2, len(rows) - 1})]
        shown = chosen.select(pl.col("period_start").dt.strftime("%F %H:%M"), "model", "p10_mw", "median_mw", "p90_mw")
        headers = ["period (UTC)", "model", "10% MW", "50% MW", "90% MW"]
        common.print_table(f"Current forecast for {farm_id}, {note}", headers, shown.iter_rows())


def _print_forecast(engine: "Engine", farm_id: str) -> None:
    import numpy as np

    from galecast.store import queries

    steps = queries.latest_forecast(engine, "live", farm_id).rows(named=True)
    shown = [step for step in steps if step["step"] in (1, 4, len(steps))]
    rows = [
        (
            s["step"],
            f"{s['period_start']:%Y-%m-%d %H:%M}",
            *np.interp([0.1, 0.5, 0.9], s["levels"], s["quantiles_mw"]).tolist(),
        )
        for s in shown
    ]
    title = f"Newest forecast for {farm_id} ({steps[0]['model']}, capacity {steps[0]['capacity_mw']:g} MW)"
    common.print_table(title, ["step", "period (UTC)", "10% MW", "50% MW", "90% MW"], rows)
