"""A trading desk's commands."""

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from galecast.cli import common
from galecast.durations import moment_in, seconds_in
from galecast.errors import GalecastError

if TYPE_CHECKING:
    import polars as pl

    from galecast.desk.days import Gate

INCOMPLETE = 3  # The exit status when the file was written, but lacks something. Any other failure gives 1 or 2.
LocalTimezone = Annotated[str | None, typer.Option(help="The market's zone, in place of GALECAST_LOCAL_TIMEZONE.")]
GateTime = Annotated[
    str | None,
    typer.Option(
        "--gate", help="A local time, such as 11:00. Only the forecast that stood then counts, for the next day."
    ),
]


def export(
    day: Annotated[str, typer.Option(help="A local day, such as 2024-03-01; or today or tomorrow.")] = "tomorrow",
    as_of: Annotated[
        str | None, typer.Option(help="The forecasts that stood at this time, which is local unless it has a zone.")
    ] = None,
    minutes: Annotated[
        Literal["15", "30", "60"] | None, typer.Option(help="The products' length. Default: the forecasts' periods.")
    ] = None,
    farms: Annotated[list[str] | None, typer.Option("--farm", help="Only this farm or portfolio. Repeatable.")] = None,
    quantiles: Annotated[
        list[float] | None, typer.Option("--quantile", help="One more level, such as 0.4 for p40_mw. Repeatable.")
    ] = None,
    scenarios: Annotated[int, typer.Option(min=0, max=10_000, help="Add so many whole paths, a column for each.")] = 0,
    seed: Annotated[int, typer.Option(min=0, help="For the scenarios.")] = 0,
    max_age: Annotated[
        str | None, typer.Option(help="A forecast that is older than this, such as 3h, is stale.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A .csv, .xlsx, .parquet or .json file. Default: CSV on standard output.")
    ] = None,
    local_timezone: LocalTimezone = None,
) -> None:
    """Write one local day of the current forecasts, to bid from. It exits with 3 if any is missing, short or stale."""
    from galecast.desk import files
    from galecast.desk.bid import Export
    from galecast.store.database import connect

    settings = common.settings(local_timezone=local_timezone)
    given = moment_in(as_of, "--as-of", settings.zone)
    moment, write = given.timestamp() if given else time.time(), out and files.bid_writer(out)
    if wrong := [level for level in quantiles or () if not 0 < level < 1]:
        raise GalecastError(f"--quantile {wrong[0]:g} is not between 0 and 1. Write the 40% quantile as 0.4.")
    job = replace(
        Export.of(settings, day, moment),
        minutes=int(minutes) if minutes else None,
        levels=tuple(quantiles or ()),
        scenarios=scenarios,
        seed=seed,
        max_age_seconds=seconds_in(max_age, "--max-age") if max_age else None,
    )
    bid = job.read(connect(settings, time_limited=True), farms, is_past=bool(given))
    if write:
        write(bid.rows)
        print(f"Wrote {job.day} for {bid.rows['farm_id'].n_unique():,} farm(s) and portfolio(s) to {out}.")
    else:
        sys.stdout.buffer.write(files.as_csv(bid.rows))
    for problem in bid.problems:
        print(f"galecast: {problem}", file=sys.stderr)
    if bid.problems:
        raise typer.Exit(INCOMPLETE)


def print_gate_scores(
    title: str,
    gate: "Gate",
    scores: "pl.DataFrame",
    of_outlooks: "pl.DataFrame",
    of_trials: "pl.DataFrame | None" = None,
) -> None:
    from galecast.desk import gate_scores, trial

    if scores.is_empty():
        print(f"No scores at {gate} yet: that needs outlooks, and readings of the day after a gate.")
    for heading, rows, names, shown in (
        (f"{title}, at the gate of {gate}. Errors are of the mean", scores, ["farm_id", "model"], gate_scores.SHOWN),
        ("Power outlooks beside our mean", of_outlooks, ["farm_id", "source", "model"], gate_scores.OUTLOOKS_SHOWN),
        (
            "On trial. The gain is the fall in our MAE, with 95% confidence",
            of_trials,
            ["farm_id", "source"],
            trial.SHOWN,
        ),
    ):
        if rows is not None and len(rows):
            common.print_table(heading, [*names, *shown.values()], rows.select(*names, *shown).iter_rows())
