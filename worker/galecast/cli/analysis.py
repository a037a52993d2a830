"""Scores, backtests and reports."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from galecast.cli import common
from galecast.errors import GalecastError
from galecast.ingest.options import ReadOptions

if TYPE_CHECKING:
    from galecast.fleet.membership import Membership
    from galecast.settings import Settings
    from galecast.study.series import FarmSeries

Models = Annotated[
    list[str] | None, typer.Option("--model", help="A model's name; fleet; or all, which leaves out fleet. Repeatable.")
]
TestFrom = Annotated[str | None, typer.Option(help="Data before this date is for training.")]
Steps = Annotated[int | None, typer.Option(help="Periods ahead, in place of GALECAST_STEPS.")]
Portfolios = Annotated[
    Path | None, typer.Option(help="For --model fleet: a table of portfolio_id and farm_id, in place of the setting.")
]

replays = typer.Typer(help="List and delete replays.", no_args_is_help=True, rich_markup_mode=None)
log = logging.getLogger(__name__)


def _expand(models: list[str]) -> list[str]:
    from galecast_models.registry import MODELS

    return list(dict.fromkeys(name for model in models for name in (MODELS if model == "all" else [model])))


def _with_baseline(settings: "Settings", models: list[str]) -> "Settings":
    from galecast.fleet.events import BASE_MODEL
    from galecast.fleet.events import MODEL as FLEET
    from galecast.settings import changed
    from galecast_models.registry import BASELINE

    models = [BASE_MODEL if name == FLEET else name for name in models]  # `fleet` is no model of one farm.
    return changed(settings, model=models[0], shadow_models=(*models[1:], BASELINE))


def _membership(settings: "Settings", models: list[str], portfolios: Path | None) -> "Membership | None":
    """None unless the model `fleet` is wanted."""
    if "fleet" in models:
        return common.membership(settings)
    if portfolios:
        raise GalecastError("only the model fleet forecasts portfolios. Add --model fleet.")
    return None


def _farms(
    paths: list[Path], reading: ReadOptions, settings: "Settings", only: list[str] | None
) -> tuple[list["FarmSeries"], dict[str, str]]:
    from galecast.ingest.reader import read
    from galecast.study.series import farm_series

    data = read(paths, reading, settings.period_seconds)
    if unknown := sorted(set(only or ()) - data.farms):
        raise GalecastError(f"the data has no farm {unknown[0]!r}. Check --farm.")
    farms, unusable = farm_series(data, settings)
    for farm_id, reason in unusable.items():
        log.warning("Skipping %s: %s.", farm_id, reason)
    return [farm for farm in farms if not only or farm.farm_id in only], unusable


def scores(
    run: common.Run = "live",
    farms: common.Farms = None,
    window: Annotated[
        Literal["1", "7", "30", "all"], typer.Option(help="Days back from each farm's newest outcome.")
    ] = "30",
    steps: Annotated[
        list[int] | None, typer.Option("--step", help="Repeatable. Default: the first, 4 and the last.")
    ] = None,
    by_farm: Annotated[bool, typer.Option("--by-farm", help="A row for each farm, in place of means.")] = False,
) -> None:
    """Print the score table."""
    from galecast.store import queries
    from galecast.store.database import connect

    queries.check_run(engine := connect(common.settings()), run)
    found = queries.mean_scores(engine, run, farms, None if window == "all" else int(window))
    common.print_scores(
        f"{run}, {'all' if window == 'all' else f'last {window}'} days", found, steps, by_farm or bool(farms)
    )


def replay(
    run: Annotated[str, typer.Option(help="A name for the results. Give it again to resume.")],
    models: Models = None,
    test_from: TestFrom = None,
    to: Annotated[str | None, typer.Option(help="Leave out periods from this date on.")] = None,
    farms: common.Farms = None,
    order: Annotated[
        Literal["arrival", "hindsight"], typer.Option(help="hindsight knows each action before its reading.")
    ] = "arrival",
    steps: Steps = None,
    portfolios: Portfolios = None,
) -> None:
    """Backtest from the input topics, leaving the live run untouched."""
    from galecast.cli.bars import bars
    from galecast.jobs.replay import Options, Replay
    from galecast.store import queries

    options = Options(
        common.moment(test_from, "--test-from"), common.moment(to, "--to"), tuple(sorted(farms or ())), order
    )
    if options.test_from and options.to and options.to <= options.test_from:
        raise GalecastError("--to must be after --test-from.")
    settings = common.settings(steps=steps, portfolios=portfolios)
    chosen = _expand(models or [*settings.models, *(["fleet"] if portfolios else [])])
    kafka, engine = common.servers(_with_baseline(settings, chosen))
    job = Replay(kafka, engine, run, options, _membership(settings, chosen, portfolios))
    with bars() as bar:
        job.run(bar)
    for reason, count in sorted((+job.refused).items()):
        log.warning(
            "%d records were refused: %s.%s",
            count,
            reason,
            " --order hindsight takes them in." * (reason == "too_late"),
        )
    common.print_scores(f"Replay {run}", queries.mean_scores(engine, run))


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
    from galecast.jobs.replay import delete_replay
    from galecast.store.database import connect

    delete_replay(connect(common.settings()), run)
    print(f"Deleted {common.printable(run)}.")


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
) -> None:
    """Backtest from files, with no server. Without --model: every model at --steps 1, else GALECAST_MODEL."""
    from galecast.cli.bars import bars
    from galecast.farm.rules import Rules
    from galecast.fleet.membership import Membership
    from galecast.report.spreadsheet import write_csv
    from galecast.study import backtest as job

    settings = common.settings(steps=steps, portfolios=portfolios)
    written = _expand(models or ["fleet" if portfolios else "all" if settings.steps == 1 else settings.model])
    membership = _membership(settings, written, portfolios) or Membership()
    rules = Rules.of(_with_baseline(settings, written), common.moment(test_from, "--test-from"))
    series, _ = _farms(paths, reading, settings, farms)
    with bars() as bar:
        found = job.backtest(series, rules, written, membership, out, bar)
    write_csv(found, out / "scores.csv")
    common.print_scores(f"Backtest, in {out}", found)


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
    """Run the paper's whole case study on your fleet."""
    from galecast.cli.bars import bars
    from galecast.farm.rules import Rules
    from galecast.report import study as page
    from galecast.report.spreadsheet import write_csv
    from galecast.study import study as job
    from galecast.study.tables import BLOCK_DAYS

    models = [name for name in _expand(["all"]) if name != "history-only"]  # A study has period means alone.
    settings = _with_baseline(common.settings(steps=1), models)
    rules = Rules.of(settings, common.moment(test_from, "--test-from"))
    series, unusable = _farms(paths, reading, settings, farms)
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
) -> None:
    """Write one HTML file of scores, calibration and fan charts."""
    from galecast.report.run import write
    from galecast.store.database import connect

    out = out / "report.html" if out.is_dir() else out
    write(connect(common.settings()), run, farms, out, credit)
    print(f"Wrote {out}.")
