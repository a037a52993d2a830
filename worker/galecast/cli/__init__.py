"""The `galecast` command. Each command imports what it needs when it runs, so that all of them start quickly."""

import gc
import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from galecast.cli import analysis, desk, inputs, local, logs, operations, services
from galecast.errors import GalecastError

EXTRAS = {"matplotlib": "report", "jinja2": "report"}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *(local.demo, local.local, services.init, services.run, services.score, services.fleet),
    *(inputs.ingest, inputs.fetch, services.tail, desk.export),
    *(analysis.scores, analysis.replay, analysis.backtest, analysis.study, analysis.report),
    *(operations.status, operations.doctor, operations.rebuild, operations.reset, operations.retire),
    *(operations.recover, operations.repartition),
):
    app.command()(command)
app.add_typer(operations.dead_letters, name="dead-letters")
app.add_typer(analysis.replays, name="replays")


@app.callback(invoke_without_command=True)
def options(show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Wind power forecasts, as quantiles, from now to two days ahead. Settings: GALECAST_* variables, or .env."""
    if show_version:
        print(version("galecast"))


def explain(error: Exception) -> str | None:
    """A plain message for a failure that is not a fault of ours."""
    from galecast.services.failures import SERVER_ERRORS, diagnose
    from galecast.settings import load_settings
    from galecast.store.leases import Fenced

    if isinstance(error, Fenced):
        return f"{error}. Stop the services and try again."
    if isinstance(error, SERVER_ERRORS):
        return diagnose(error, load_settings()).text
    if isinstance(error, OSError) and error.strerror:
        return (
            f"{error.filename or 'a file or socket'}: {error.strerror}. Check the path, its permissions and free space."
        )
    if isinstance(error, ModuleNotFoundError) and error.name in EXTRAS:
        return f"this needs {error.name}. Install Galecast with its extra: pip install '.[{EXTRAS[error.name]}]'."
    return None


def main() -> None:
    # Our matrices are tiny, and a BLAS thread pool would only compete with the servers and our own threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Batches make many small objects and no cycles, so the default pace of collection is wasted work.
    gc.set_threshold(200_000)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    logs.configure()
    try:
        app(prog_name="galecast")
    except Exception as error:
        if not (message := str(error) if isinstance(error, GalecastError) else explain(error)):
            raise
        sys.exit(f"galecast: {message}")
