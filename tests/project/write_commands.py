"""Writes `docs/commands.md` from the commands themselves, so that the reference cannot fall behind them."""

import typer

from galecast.cli import app
from galecast.ingest.options import HELP
from tests.commands import ROOT

GROUP = typer.main.get_command(app)
PATH = ROOT / "docs/commands.md"
HEAD = """# Commands

`make schemas` writes this page from the code, and `galecast COMMAND --help` prints the same. Commands also read the
[settings](settings.md). `galecast --version` prints the version.
"""


def leaves(name, command):
    """Each command that can be run, with its whole name."""
    if not hasattr(command, "commands"):
        yield name, command
    for word, inner in getattr(command, "commands", {}).items():
        yield from leaves(f"{name} {word}", inner)


def row(parameter):
    """A row of a table, from what `--help` prints for an option."""
    usage, meaning = parameter.get_help_record(typer.Context(GROUP))
    cells = f"`{usage}`", " ".join(meaning.split())
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def table(parameters):
    return "\n".join(["| Option | Meaning |", "|---|---|", *map(row, parameters)])


def source():
    commands, sections = dict(leaves("galecast", GROUP)), [HEAD]
    reading = [each for each in commands["galecast ingest"].params if each.name in HELP]
    for name, command in commands.items():
        reads_files = HELP.keys() <= {each.name for each in command.params}
        own = [each for each in command.params if not (reads_files and each.name in HELP)]
        also = " It also takes the [options for reading files](#options-for-reading-files)." * reads_files
        sections.append(f"## {name}\n\n{command.help}{also}\n" + (f"\n{table(own)}\n" if own else ""))
    sections.append(f"## Options for reading files\n\n[Files](input.md) shows these in use.\n\n{table(reading)}\n")
    return "\n".join(sections)


if __name__ == "__main__":
    PATH.write_text(source())
