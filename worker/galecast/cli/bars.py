"""Progress bars, on stderr."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID

from galecast.jobs.progress import Bar


@contextmanager
def bars() -> Iterator[Bar]:
    console = Console(stderr=True)
    tasks: dict[str, TaskID] = {}
    shown: dict[str, int] = {}
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(*columns, console=console, disable=not console.is_terminal, redirect_stdout=False) as progress:

        def bar(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = progress.add_task(label)
            progress.update(tasks[label], completed=done, total=total)
            # A log file gets a line for each quarter instead.
            if not console.is_terminal and (quarter := 4 * done // max(total, 1)) > shown.get(label, 0):
                shown[label] = quarter
                console.print(f"{label}: {100 * done // total}% ({done:,} of {total:,})", markup=False)

        yield bar
