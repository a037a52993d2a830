"""Moments and lengths of time, as a user writes them in an option."""

import re
from datetime import UTC, date, datetime, tzinfo

from galecast.errors import GalecastError

SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_AMOUNT = r"(\d{1,9}(?:\.\d+)?) ?(?:(d)(?:ays?)?|(h)(?:ours?|rs?)?|(m)(?:in(?:ute)?s?)?|(s)(?:ec(?:ond)?s?)?) ?"


def moment_in(given: str | date | None, option: str, zone: tzinfo = UTC) -> datetime | None:
    """The date or time that an option gives, if any. It is in this zone unless it has its own."""
    if given is None:
        return None
    try:
        found = datetime.fromisoformat(given if isinstance(given, str) else given.isoformat())
    except ValueError:
        raise GalecastError(f"{option} {given!r} is not a date. Write it as 2024-03-01 or 2024-03-01T12:00Z.") from None
    return found if found.tzinfo else found.replace(tzinfo=zone)


def seconds_in(text: str, option: str) -> int:
    """The seconds in a length such as 6h, 90m, 30d or 4h30m."""
    plain = text.strip().lower()
    if plain != "0" and not re.fullmatch(f"(?:{_AMOUNT})+", plain):
        raise GalecastError(f"{option} {text!r} is not a length of time. Write it as 90m, 6h or 30d.")
    return round(sum(float(number) * SECONDS["".join(unit)] for number, *unit in re.findall(_AMOUNT, plain)))
