"""One self-contained HTML page."""

import time
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2
import polars as pl

from galecast.whole_files import save_whole


class Picture(NamedTuple):
    caption: str
    uri: str
    choice: str = ""  # If it has one, the reader shows or hides it by a box with this label.
    is_shown: bool = True


class Grid(NamedTuple):
    caption: str
    frame: pl.DataFrame
    has_notes: bool = False  # Whether a cell's later lines are notes on its first, and are set smaller.


class Section(NamedTuple):
    """A heading of an HTML report, with what stands under it."""

    title: str
    text: str
    items: list[Picture | Grid]


def _cell(value: object) -> str:
    return "" if value is None else f"{value:z.2f}" if isinstance(value, float) else str(value)


def write(
    path: Path, title: str, answer: str, sections: list[Section], credit: str = "", every: float | None = None
) -> None:
    """Write the page in one step, since a browser may be reading it. With `every`, it reloads after so many seconds."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["cell"] = _cell
    template = environment.from_string(resources.files("galecast.report").joinpath("page.html").read_text("utf-8"))
    text = template.render(title=title, answer=answer, sections=sections, credit=credit, every=every, made=time.time())
    save_whole(path, text.encode())
