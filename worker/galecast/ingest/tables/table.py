"""A table from a file, whatever its format, and the rows that were set aside."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.options import Kind

LINE = "\0line"  # No header can have this name.
MAX_COLUMNS, MAX_CELL_CHARACTERS = 10_000, 1_000_000
_NOTE = re.compile(r"[(\[][^)\]]*[)\]]")

HeaderScore = Callable[[Sequence[str]], int]  # How much a row looks like the header; 0 if not at all.


def bare_name(name: str) -> str:
    """A header without its case, spaces and punctuation: `Quantity (MW)` is `quantitymw`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def without_notes(header: str) -> str:
    """A header without what it has in brackets, which may be the full-width ones of Chinese and Japanese."""
    return _NOTE.sub("", unicodedata.normalize("NFKC", header))


def plain_name(header: str) -> str:
    return bare_name(without_notes(header))


def words(header: str) -> str:
    """A header as words in lower case: `windSpeed_100m` is `wind speed 100m`."""
    # The unit kW is one word, although it has a capital in the middle.
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])(?!(?<=k)W)|(?<=[a-z])(?=kW)", " ", unicodedata.normalize("NFKC", header))
    return re.sub(r"[\W_]+", " ", spaced).lower().strip()


def refuse_too_many_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise GalecastError(
            f"it has {count:,} columns, and a table may have {MAX_COLUMNS:,}. Split it, or give one row a reading."
        )


class NoSuchColumn(GalecastError):
    """An option names a column that the table does not have."""


@dataclass
class Table:
    """A file's rows, with their line numbers, and the reasons for those that were set aside."""

    name: str
    frame: pl.DataFrame  # The file's columns under their own names, then whatever parsing adds.
    row_word: str = "line"
    separator: str = ""
    sheet: str = ""
    kind: Kind | None = None  # What it holds, if a data folder or the caller says so.
    set_aside: list[tuple[int, str]] = field(default_factory=list)
    cells_set_aside: list[tuple[int, str]] = field(default_factory=list)  # From rows whose other cells were taken.

    def __post_init__(self) -> None:
        self.headers = [name for name in self.frame.columns if name != LINE]
        refuse_too_many_columns(len(self.headers))
        self._refuse_long_cells()
        self.take_out()
        self.rows = len(self.frame) + len(self.set_aside)

    def _refuse_long_cells(self) -> None:
        advice = f"has a cell of over {MAX_CELL_CHARACTERS:,} characters, which is the limit. Mend it."
        if any(len(header) > MAX_CELL_CHARACTERS for header in self.headers):
            raise GalecastError(f"the header {advice}")
        text = [column for column in self.frame.iter_columns() if column.dtype == pl.String]
        if text and (place := (pl.concat(text).str.len_chars() > MAX_CELL_CHARACTERS).arg_true()).len():
            raise GalecastError(f"{self.row_word} {self.frame[LINE][place[0] % len(self.frame)]} {advice}")

    def find(self, *names: str | None) -> str | None:
        """The header that is the first of these names, by `bare_name` spelling."""
        headers = self._by_bare_name
        return next((headers[bare_name(name)] for name in names if name and bare_name(name) in headers), None)

    def named(self, name: str | None, option: str) -> str | None:
        """The header that an option names, if it is given."""
        if name in self.headers:
            return name
        if not name or self.find(name):
            return self.find(name)
        # A header may carry a note, as `wind_speed_100m (km/h)` does.
        if len(found := [header for header in self.headers if plain_name(header) == bare_name(name)]) != 1:
            raise NoSuchColumn(f"it has no column {name!r} ({option}). Its columns are {self.headers}.")
        return found[0]

    def is_chosen_by(self, header: str, conditions: list[str] | None) -> bool:
        """Whether one of the conditions of --where is on this column."""
        return any(
            bare_name(each.partition("=")[0]) in (bare_name(header), plain_name(header)) for each in conditions or ()
        )

    def take_out(self, *headers: str | None) -> None:
        """Hide these columns from what is decided next. They can still be read."""
        self.headers = [header for header in self.headers if header not in headers]
        self._by_bare_name = {bare_name(header): header for header in reversed(self.headers)}

    def part(self, rows: pl.DataFrame) -> "Table":
        """A table of some of this one's rows and columns."""
        return Table(self.name, rows, self.row_word, self.separator, self.sheet, self.kind)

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
