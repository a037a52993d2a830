"""How a run that ends says how far it has got."""

from collections.abc import Callable

Bar = Callable[[str, int, int], None]  # What is being done, how much is done, and of how much.


def silent(label: str, done: int, total: int) -> None:
    """A progress bar that shows nothing."""
