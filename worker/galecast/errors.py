"""What goes wrong, as a user is told of it. Every text names the cause and the fix."""

import difflib
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

LONGEST_CAUSE = 300


class GalecastError(Exception):
    """A problem that the user can put right. A command reports it as one plain message, and stops."""


class Blocked(GalecastError):
    """A problem with a server's set-up. A service that is already running waits for it to be put right."""


class RegistryAway(GalecastError):
    """The Schema Registry does not answer. A service waits for it."""


def printable(text: object) -> str:
    """Text with its control characters escaped, so that what a user wrote cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def cause_of(error: Exception) -> str:
    """An error's type and text, as one short line that is safe to print and to store."""
    return printable(f"{type(error).__name__}: {error}"[:LONGEST_CAUSE]).rstrip(":. ")


def unknown(noun: str, given: Iterable[str], known: Collection[str], advice: str) -> str | None:
    """A message for the first of these names that is not known, with the likeliest one that is."""
    for name in given:
        if name not in known:
            spellings = {each.casefold(): each for each in known}
            close = difflib.get_close_matches(name.casefold(), spellings, 1)
            return f"there is no {noun} {name!r}. {advice}" + "".join(f" Did you mean {spellings[c]!r}?" for c in close)
    return None


def refuse_unknown(noun: str, given: Iterable[str], known: Collection[str], advice: str) -> None:
    if message := unknown(noun, given, known, advice):
        raise GalecastError(message)


class Problem(NamedTuple):
    """What a check found. One that is not fatal weakens a guarantee, but lets the services run."""

    text: str
    fatal: bool = True


def refuse_fatal(problems: Iterable[Problem]) -> list[Problem]:
    """The problems, if none is fatal."""
    found = list(problems)
    if fatal := [problem.text for problem in found if problem.fatal]:
        raise Blocked(" Also, ".join(fatal))
    return found


# How many seconds an error may go on before it is taken to need an operator.
INCURABLE, MAY_PASS, WILL_PASS = 0.0, 60.0, math.inf


class Failure(NamedTuple):
    """An error from a server."""

    text: str
    patience: float
