"""Writes `ingest/keywords.py` from the reader's options, since a type checker cannot derive one from the other."""

import dataclasses

from galecast.ingest.options import ReadOptions
from tests.commands import ROOT

PATH = ROOT / "worker/galecast/ingest/keywords.py"
HEAD = '''"""The reader's options as keywords, for type checkers. `make schemas` writes this file from `options.py`."""

from pathlib import Path
from typing import Literal, TypedDict


class Keywords(TypedDict, total=False):
    """What a table cannot say about itself: the options of `galecast ingest`, with _ for -."""

'''


def written(kind):
    text = kind.__name__ if isinstance(kind, type) else str(kind)
    text = text.replace("typing.", "").replace("'", '"').replace("pathlib.Path", "str | Path").removesuffix(" | None")
    return text.removeprefix("Optional[")[:-1] if text.startswith("Optional[") else text


def source():
    return HEAD + "".join(f"    {field.name}: {written(field.type)}\n" for field in dataclasses.fields(ReadOptions))


if __name__ == "__main__":
    PATH.write_text(source())
