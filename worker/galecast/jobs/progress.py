"""How a run that ends says how far it has got."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID

Bar = Callable[[str, int, int], None]  # What is being done, how much is done, and of how much.


def silent(label: str, done: int, total: int) -> None:
    """A progress bar that shows nothing."""


@contextmanager
def bars(in_logs: bool = True) -> Iterator[Bar]:
    """Progress bars, in a terminal or a notebook. Anywhere else, `in_logs` gives a line on stderr for each quarter."""
    console = Console(stderr=True)
    is_watched = console.is_terminal or console.is_jupyter
    tasks: dict[str, TaskID] = {}
    shown: dict[str, int] = {}
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, disable=not is_watched, redirect_stdout=False) as progress:

        def bar(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = progress.add_task(label)
            progress.update(tasks[label], completed=done, total=total)
            if in_logs and not is_watched and (quarter := 4 * done // max(total, 1)) > shown.get(label, 0):
                shown[label] = quarter
                console.print(f"{label}: {100 * done // total}% ({done:,} of {total:,})", markup=False)

        yield bar
