"""What the commands share: options, connections and tables."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from galecast.cli import logs
from galecast.errors import GalecastError, printable
from galecast.ingest.options import HELP, ReadOptions

if TYPE_CHECKING:
    import polars as pl
    from sqlalchemy import Engine

    from galecast.fleet.membership import Membership
    from galecast.settings import Settings
    from galecast.stream.kafka import Kafka

Farms = Annotated[list[str] | None, typer.Option("--farm", help="Only this farm. Repeatable.")]
Run = Annotated[str, typer.Option(help="live, or a replay's name.")]
Credit = Annotated[str, typer.Option(help="The data's attribution, for the report's footer.")]
Paths = Annotated[list[Path], typer.Argument(help="Files or folders.", show_default=False)]


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `reading` parameter with one option for each field of ReadOptions."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        reading = ReadOptions(**{name: arguments.pop(name) for name in HELP})
        command(reading=reading, **arguments)

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    for field in dataclasses.fields(ReadOptions):
        option = typer.Option(f"--{field.name.replace('_', '-')}", help=HELP[field.name], case_sensitive=False)
        kind = Annotated[field.type, option]  # type: ignore[name-defined]
        parameters.append(
            inspect.Parameter(field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=kind)
        )
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def settings(service: bool = False, **options: object) -> "Settings":
    from galecast.settings import changed, load_settings

    logs.configure(service=service)
    found = changed(load_settings(), **options)
    logs.configure(found.log_level, service)
    return found


def servers(chosen: "Settings", migrated: bool = True, time_limited: bool = False) -> tuple["Kafka", "Engine"]:
    from galecast.store.database import connect
    from galecast.stream.kafka import Kafka

    kafka, engine = Kafka(chosen), connect(chosen, migrated, time_limited)
    return kafka.check(), engine


def membership(chosen: "Settings") -> "Membership":
    from galecast.ingest.membership import read_membership

    return read_membership(chosen.fleets, chosen.portfolios)


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows, table = list(rows), Table(box=box.SIMPLE_HEAD, show_edge=False)
    for at, header in enumerate(headers):
        numeric = any(isinstance(row[at], int | float) for row in rows)
        table.add_column(header, justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        cells = (
            "" if v is None else f"{v:z.2f}" if isinstance(v, float) else f"{v:,}" if isinstance(v, int) else v
            for v in row
        )
        table.add_row(*(Text(printable(cell)) for cell in cells))
    print(f"\n{printable(title)}")
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def print_scores(title: str, scores: "pl.DataFrame", steps: Sequence[int] | None = None, by_farm: bool = False) -> None:
    import polars as pl

    from galecast.store.queries import by_horizon, by_model, headline_steps, shown_measures, without_portfolios

    if scores.is_empty():
        print("No scores yet: a forecast is scored once its outcome has arrived.")
        return
    if absent := sorted(set(steps or ()) - set(scores["step"])):
        raise GalecastError(f"there are no scores for step {absent[0]}. Give --step from 1 to {max(scores['step'])}.")
    for lead, of_lead in zip((", the current forecast", "", ", a day ahead"), by_horizon(scores), strict=True):
        chosen = of_lead.filter(pl.col("step").is_in(steps or headline_steps(of_lead)))
        for kind, rows in zip(("", ": portfolios"), without_portfolios(chosen), strict=True):
            if len(rows):
                is_listed = by_farm or bool(kind)
                rows = rows.sort("farm_id", "step", "crps") if is_listed else by_model(rows)
                names = ["farm_id", "step", "model", "n"] if is_listed else ["step", "model", "farms", "n"]
                shown = rows.select(*names, *shown_measures()).rename({"n": "forecasts"})
                print_table(title + lead + kind, shown.columns, shown.iter_rows())


def print_outlook_scores(scores: "pl.DataFrame", steps: Sequence[int] | None = None, by_farm: bool = False) -> None:
    from galecast.store.queries import headline_steps, shown_outlook_scores, steps_of_outlooks

    if len(scores):
        shown = shown_outlook_scores(scores, steps or steps_of_outlooks(scores, headline_steps(scores)), by_farm)
        print_table("Power outlooks beside our median, on the same periods", shown.columns, shown.iter_rows())
