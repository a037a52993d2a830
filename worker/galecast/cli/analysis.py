"""Scores, backtests and reports."""

import logging
import time
from pathlib import Path
from typing import Annotated, Literal

import typer

from galecast.cli import common
from galecast.cli.desk import GateTime, LocalTimezone, print_gate_scores
from galecast.durations import moment_in, seconds_in
from galecast.errors import GalecastError, printable, refuse_unknown
from galecast.ingest.options import ReadOptions

Models = Annotated[
    list[str] | None,
    typer.Option("--model", help="A model's name; or all, which leaves out current, fleet and day-ahead. Repeatable."),
]
TestFrom = Annotated[str | None, typer.Option(help="Data before this date is for training.")]
Steps = Annotated[
    int | None, typer.Option(help="Periods ahead, in place of GALECAST_STEPS or GALECAST_DAY_AHEAD_HOURS.")
]
Portfolios = Annotated[
    Path | None,
    typer.Option(help="A table of portfolio_id, farm_id and perhaps share, in place of the setting."),
]
TrialSources = Annotated[
    list[str] | None, typer.Option("--trial-source", help="A source of outlooks to score, and not to use. Repeatable.")
]

replays = typer.Typer(help="List and delete replays.", no_args_is_help=True, rich_markup_mode=None)
log = logging.getLogger(__name__)


def scores(
    run: common.Run = "live",
    farms: common.Farms = None,
    window: Annotated[
        Literal["1", "7", "30", "all"], typer.Option(help="Days back from each farm's newest outcome.")
    ] = "30",
    steps: Annotated[
        list[int] | None, typer.Option("--step", min=1, help="Repeatable. Default: the first, 4 and the last.")
    ] = None,
    by_farm: Annotated[bool, typer.Option("--by-farm", help="A row for each farm, in place of means.")] = False,
    gate: GateTime = None,
    local_timezone: LocalTimezone = None,
) -> None:
    """Print how good each model's forecasts have been."""
    from galecast.store import queries
    from galecast.store.database import connect

    settings = common.settings(gate=gate, local_timezone=local_timezone)
    queries.check_run(engine := connect(settings), run, farms)
    days, by_farm = None if window == "all" else int(window), by_farm or bool(farms)
    title = f"{run}, {f'last {days}' if days else 'all'} days"
    if gate:
        from galecast.desk.days import Gate
        from galecast.desk.gate_scores import of_run

        if steps:
            raise GalecastError("a gate decides the steps. Give --gate or --step, and not both.")
        return print_gate_scores(title, Gate.of(settings), *of_run(engine, run, farms, Gate.of(settings), days))
    common.print_scores(title, queries.mean_scores(engine, run, farms, days), steps, by_farm)
    common.print_outlook_scores(queries.outlook_scores(engine, run, farms, days), steps, by_farm)


def replay(
    context: typer.Context,
    run: Annotated[str, typer.Option(help="A name for the results. The name alone resumes a replay.")],
    models: Models = None,
    test_from: TestFrom = None,
    to: Annotated[str | None, typer.Option(help="Leave out periods from this date on.")] = None,
    farms: common.Farms = None,
    order: Annotated[
        Literal["arrival", "hindsight"], typer.Option(help="hindsight knows each action before its reading.")
    ] = "arrival",
    steps: Steps = None,
    portfolios: Portfolios = None,
    trial_sources: TrialSources = None,
) -> None:
    """Backtest from the input topics, leaving the live run untouched."""
    from galecast.jobs.progress import bars
    from galecast.jobs.replay import Replay
    from galecast.jobs.replay_options import Begun, Options, as_begun
    from galecast.settings import changed
    from galecast.store import queries
    from galecast.store.replays import remove
    from galecast.stream.kafka import Kafka
    from galecast.study.choices import PORTFOLIO_MODELS, expand, with_baseline, with_steps

    kafka, engine = common.servers(common.settings())
    begun = as_begun(engine, kafka.settings, run)
    settings, before, membership = begun or Begun(kafka.settings, Options(), None)
    has_order = (source := context.get_parameter_source("order")) is not None and source.name != "DEFAULT"
    options = Options(
        moment_in(test_from, "--test-from") or before.test_from,
        moment_in(to, "--to") or before.to,
        tuple(sorted(farms or before.farms)),
        order if has_order else before.order,
        "current" in models if models else before.current,
    )
    if options.test_from and options.to and options.to <= options.test_from:
        raise GalecastError("--to must be after --test-from.")
    settings = with_steps(changed(settings, portfolios=portfolios, trial_sources=trial_sources), models or (), steps)
    as_live = [*settings.models, *["day-ahead"] * bool(settings.day_ahead_steps)]
    # Portfolios are the fleet's, so it runs whenever one of their models does. A resumed replay stays as it was.
    has_portfolios = membership if begun else settings.portfolios
    needs_fleet = portfolios or (has_portfolios and (not models or PORTFOLIO_MODELS & set(models)))
    chosen = expand([*(models or as_live), *["fleet"] * bool(needs_fleet)])
    if "fleet" not in chosen:
        membership = None
    elif portfolios or not membership:
        membership = common.membership(settings)
    job = Replay(Kafka(with_baseline(settings, chosen)), engine, run, options, membership)
    with bars() as bar:
        job.run(bar)
    for reason, count in sorted((+job.refused).items()):
        log.warning(
            "%d records were refused: %s.%s",
            count,
            reason,
            " --order hindsight takes them in." * (reason == "too_late"),
        )
    replayed = queries.farm_ids(engine, run)
    if replayed or not options.farms:
        common.print_scores(f"Replay {run}", queries.mean_scores(engine, run))
        common.print_outlook_scores(queries.outlook_scores(engine, run))
    else:
        remove(engine, run)  # It holds nothing, and its name is wanted for the next try.
    if absent := [farm_id for farm_id in options.farms if farm_id not in replayed]:
        others = queries.farm_ids(engine, "live") - set(absent)
        refuse_unknown("farm", absent, others, "The topics hold no readings under that id, in the span replayed.")


@replays.command("list")
def list_replays() -> None:
    """List the replays."""
    from galecast.store import queries
    from galecast.store.database import connect

    query = """
        SELECT run, to_char(started_at, 'YYYY-MM-DD HH24:MI'), finished_at IS NOT NULL AS done,
               options -> 'models' AS models, options ->> 'order' AS sequence
        FROM galecast.replays ORDER BY started_at
    """
    found = queries.frame(connect(common.settings()), query).iter_rows()
    rows = [
        (run, at, "finished" if done else "unfinished", ", ".join(models), order)
        for run, at, done, models, order in found
    ]
    common.print_table(f"{len(rows)} replays", ["run", "started (UTC)", "state", "models", "order"], rows)


@replays.command("delete")
def delete(run: Annotated[str, typer.Argument(help="The replay's name.")]) -> None:
    """Delete a replay's state and scores."""
    from galecast.store.database import connect
    from galecast.store.replays import remove

    remove(connect(common.settings()), run)
    print(f"Deleted {printable(run)}.")


@common.reads_files
def backtest(
    paths: common.Paths,
    reading: ReadOptions,
    models: Models = None,
    test_from: TestFrom = None,
    steps: Steps = None,
    farms: common.Farms = None,
    out: Annotated[Path, typer.Option(help="The folder for forecasts.parquet and scores.csv.")] = Path("backtest"),
    portfolios: Portfolios = None,
    metering_delay: Annotated[
        str | None,
        typer.Option(help="For current and day-ahead: how long after its period a reading is known, such as 30d."),
    ] = None,
    gate: GateTime = None,
    local_timezone: LocalTimezone = None,
    trial_sources: TrialSources = None,
) -> None:
    """Backtest from files, with no server. The default model is GALECAST_MODEL; all at --steps 1; current at a gate."""
    from galecast.desk.days import Gate
    from galecast.desk.files import write_csv
    from galecast.fleet.membership import Membership
    from galecast.ingest.reader import read
    from galecast.jobs.progress import bars
    from galecast.store.queries import mark_portfolios
    from galecast.study import backtest as job
    from galecast.study.choices import PORTFOLIO_MODELS, chosen_models, rules_for, usable_farms, with_steps
    from galecast.study.forecast_file import parquet_file
    from galecast.study.gate_backtest import at_gate

    settings = common.settings(
        portfolios=portfolios, gate=gate, local_timezone=local_timezone, trial_sources=trial_sources
    )
    models = models or ["current"] * bool(gate)
    settings = with_steps(settings, models, steps)
    written = chosen_models(settings, models, bool(portfolios))
    membership = common.membership(settings) if PORTFOLIO_MODELS & set(written) else Membership()
    rules = rules_for(settings, written, moment_in(test_from, "--test-from"))
    delay = seconds_in(metering_delay or "0", "--metering-delay")
    series, _ = usable_farms(read(paths, reading, settings.period_seconds), settings, farms or (), trial_sources or ())
    with bars() as bar, parquet_file(out / "forecasts.parquet", rules) as sink:
        plan = job.Plan(series, rules, written, membership, delay)
        found = at_gate(plan, Gate.of(settings), sink, bar) if gate else job.backtest(plan, sink, bar)
    for name, table in found._asdict().items():
        (out / f"{name}.csv").unlink(missing_ok=True)
        if len(table) or table is found.scores:
            write_csv(table, out / f"{name}.csv")
    if gate:
        return print_gate_scores(f"Backtest, in {out}", Gate.of(settings), *found)
    common.print_scores(f"Backtest, in {out}", mark_portfolios(found.scores, membership.portfolios))
    common.print_outlook_scores(found.outlook_scores)


@common.reads_files
def study(
    paths: common.Paths,
    reading: ReadOptions,
    out: Annotated[Path, typer.Option(help="The folder for the tables and report.html.")] = Path("study"),
    test_from: Annotated[
        str | None, typer.Option(help="One split at this date, in place of one for each year.")
    ] = None,
    farms: common.Farms = None,
    disturbances: Annotated[
        int, typer.Option(min=0, help="For each part of the sensitivity analysis; 0 skips it.")
    ] = 200,
    seed: Annotated[int, typer.Option(min=0, help="For the disturbances and the bootstrap.")] = 0,
    credit: common.Credit = "",
) -> None:
    """Repeat the case study of the paper that Galecast starts from, on your own farms."""
    from galecast.desk.files import write_csv
    from galecast.ingest.reader import read
    from galecast.jobs.progress import bars
    from galecast.report import study as page
    from galecast.study import study as job
    from galecast.study.choices import expand, rules_for, usable_farms
    from galecast.study.tables import BLOCK_DAYS

    models = [name for name in expand(["all"]) if name != "history-only"]  # A study has period means alone.
    settings = common.settings(steps=1)
    rules = rules_for(settings, models, moment_in(test_from, "--test-from"))
    series, unusable = usable_farms(read(paths, reading, settings.period_seconds), settings, farms or ())
    out.mkdir(parents=True, exist_ok=True)
    with bars() as bar:
        tables = job.study(series, unusable, rules, disturbances, seed, bar)
    for name, table in tables.items():
        write_csv(table, out / f"{name}.csv")
    page.write(tables, BLOCK_DAYS, out / "report.html", credit)
    rows = (
        tables["summary"]
        .filter(year="all")
        .select("farms", "model", "cases", "crps_pct", "skill_pct", "miscalibration_pct")
    )
    common.print_table(
        f"Study, in {out / 'report.html'}",
        ["farms", "model", "cases", "CRPS %", "skill %", "miscalibration"],
        rows.iter_rows(),
    )


def report(
    run: common.Run = "live",
    farms: common.Farms = None,
    out: Annotated[Path, typer.Option(help="The HTML file.")] = Path("report.html"),
    credit: common.Credit = "",
    every: Annotated[
        float | None, typer.Option(min=1, metavar="SECONDS", help="Write it again this often. The page reloads itself.")
    ] = None,
    gate: Annotated[str | None, typer.Option(help="The gate's local time, in place of GALECAST_GATE.")] = None,
    local_timezone: LocalTimezone = None,
) -> None:
    """Write one HTML file of the current forecasts, what needs attention, and the scores."""
    from galecast.report.run import write
    from galecast.store.database import connect
    from galecast.store.failures import DATABASE_ERRORS, describe

    out = out / "report.html" if out.is_dir() else out
    settings = common.settings(gate=gate, local_timezone=local_timezone)
    engine = connect(settings, time_limited=every is not None)
    write(engine, settings, run, farms, out, credit, every)
    print(f"Wrote {out}." + " Ctrl-C stops." * bool(every), flush=True)
    while every:
        time.sleep(every)
        try:
            write(engine, settings, run, farms, out, credit, every)
        except DATABASE_ERRORS as error:  # The page says by itself that it has grown old.
            log.warning("The report is not written this time: %s", describe(error))
            engine.dispose()
