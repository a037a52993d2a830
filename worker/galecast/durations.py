"""Lengths of time as a user writes them in an option."""

import re

from galecast.errors import GalecastError

SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_AMOUNT = r"(\d{1,9}(?:\.\d+)?) ?(?:(d)(?:ays?)?|(h)(?:ours?|rs?)?|(m)(?:in(?:ute)?s?)?|(s)(?:ec(?:ond)?s?)?) ?"


def seconds_in(text: str, option: str) -> int:
    """The seconds in a length such as 6h, 90m, 30d or 4h30m."""
    plain = text.strip().lower()
    if plain != "0" and not re.fullmatch(f"(?:{_AMOUNT})+", plain):
        raise GalecastError(f"{option} {text!r} is not a length of time. Write it as 90m, 6h or 30d.")
    return round(sum(float(number) * SECONDS["".join(unit)] for number, *unit in re.findall(_AMOUNT, plain)))
