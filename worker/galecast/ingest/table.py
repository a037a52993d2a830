"""A table from a file, whatever its format, and the rows that were set aside."""

import re
import unicodedata
from dataclasses import dataclass, field

import polars as pl

from galecast.errors import GalecastError

LINE = "\0line"  # No header can have this name.


def bare_name(name: str) -> str:
    """A header without its case, spaces and punctuation: `Quantity (MW)` is `quantitymw`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


class NoSuchColumn(GalecastError):
    pass


@dataclass
class Table:
    name: str
    frame: pl.DataFrame  # The file's columns under their own names, then whatever parsing adds.
    row_word: str = "line"
    separator: str = ""
    sheet: str = ""
    set_aside: list[tuple[int, str]] = field(default_factory=list)
    cells_set_aside: list[tuple[int, str]] = field(default_factory=list)  # From rows whose other cells were taken.

    def __post_init__(self) -> None:
        self.headers = [name for name in self.frame.columns if name != LINE]
        self.rows = len(self.frame) + len(self.set_aside)

    def find(self, *names: str | None) -> str | None:
        """The header that is the first of these names, by `bare_name` spelling."""
        headers = {bare_name(header): header for header in reversed(self.headers)}
        return next((headers[bare_name(name)] for name in names if name and bare_name(name) in headers), None)

    def named(self, name: str | None, option: str) -> str | None:
        """The header that an option names, if it is given."""
        if name in self.headers:
            return name
        if name and not self.find(name):
            raise NoSuchColumn(f"it has no column {name!r} ({option}). Its columns are {self.headers}.")
        return self.find(name)

    def add(self, name: str, values: pl.Series | pl.Expr) -> pl.Expr:
        self.frame = self.frame.with_columns(values.alias("\0" + name))
        return pl.col("\0" + name)

    def reject(self, where: pl.Expr, why: str, quoting: str | None = None) -> None:
        """Set rows aside. `why` may hold {}, for the row's value in the column `quoting`."""
        bad = self.frame.select(where.fill_null(False)).to_series()
        if bad.any():
            rows = self.frame.filter(bad)
            for line, value in zip(rows[LINE], rows[quoting or LINE], strict=True):
                self.set_aside.append(
                    (line, why.replace("{}", "an empty cell" if value is None else repr(str(value)[:60])))
                )
            self.frame = self.frame.filter(~bad)
