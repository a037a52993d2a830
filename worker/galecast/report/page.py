"""One self-contained HTML page."""

from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2
import polars as pl


class Picture(NamedTuple):
    caption: str
    uri: str
    choice: str = ""  # If it has one, the reader shows or hides it by a box with this label.
    is_shown: bool = True


class Grid(NamedTuple):
    caption: str
    frame: pl.DataFrame


class Section(NamedTuple):
    """A heading of an HTML report, with what stands under it."""

    title: str
    text: str
    items: list[Picture | Grid]


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.2f}" if isinstance(value, float) else str(value)


def write(path: Path, title: str, answer: str, sections: list[Section], credit: str = "") -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["cell"] = _cell
    template = environment.from_string(resources.files("galecast.report").joinpath("page.html").read_text("utf-8"))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(template.render(title=title, answer=answer, sections=sections, credit=credit), "utf-8")
