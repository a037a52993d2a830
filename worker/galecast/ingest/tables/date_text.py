"""Written dates and times to wall-clock seconds. A day and a month are never guessed."""

import re
import unicodedata
from collections.abc import Collection
from datetime import date
from typing import Literal, NamedTuple

from galecast.errors import GalecastError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?:(?P<year>\d{4})(?P<mark>[-/.]?)(?P<month>\d\d|(?<=[-/.])\d)(?P=mark)(?P<day>\d\d|(?<=[-/.])\d)
      |(?P<a>\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/.\s]+(?P<b>\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/.,\s]+(?P<last>\d{4}|\d\d))
    (?:(?:t|,?\s+)(?P<hour>\d\d?):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?
       \s*\(?(?P<zone>[a-z]{1,4}(?:/[a-z]{3,4})?)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?)?""",
    re.VERBOSE,
)
# Hours from UTC. A name with two meanings, such as CST or IST, or a pair such as CET/CEST, needs --timezone.
_ZONES = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "edt": -4, "mdt": -6, "pdt": -7},
}
_EPOCH = date(1970, 1, 1).toordinal()
SPREADSHEET_EPOCH = 25_569


class WrittenTime(NamedTuple):
    wall: int  # Wall-clock seconds since 1970.
    offset: int | None  # From UTC, if one is written.


def _match(text: str) -> re.Match[str] | None:
    return _STAMP.fullmatch(unicodedata.normalize("NFKC", text).strip().lower())


def is_time(text: str) -> bool:
    return bool((match := _match(text)) and match["hour"])


def parse(texts: Collection[str], date_order: str | None) -> dict[str, WrittenTime]:
    """The time that each text gives, for the texts that can be read."""
    matches = {text: match for text in texts if (match := _match(text))}
    date_order = date_order or _date_order(matches)
    times = {text: _from_match(matches[text], date_order) if text in matches else _from_count(text) for text in texts}
    return {text: time for text, time in times.items() if time}


def evident_order(texts: Collection[str]) -> Literal["dmy", "mdy"]:
    """The order of day and month in these texts. Raises an error if it matters and they do not show it."""
    return _date_order({text: match for text in texts if (match := _match(text))})


def _date_order(matches: dict[str, re.Match[str]]) -> Literal["dmy", "mdy"]:
    """The order of day and month in some dates. One such as 25/03/2024 settles it for them all."""
    numeric = {text: m for text, m in matches.items() if m["last"] and (m["a"] + m["b"]).isdigit()}
    pairs = {text: (int(m["a"]), int(m["b"])) for text, m in numeric.items()}
    short = [text for text, m in numeric.items() if len(m["last"]) == 2]  # Any of its three parts could be the year.
    orders = {"dmy" if a > 12 else "mdy" for a, b in pairs.values() if max(a, b) > 12 >= min(a, b)}
    ambiguous = short or [text for text, (a, b) in pairs.items() if a != b]
    if short or (ambiguous and len(orders) != 1):
        raise GalecastError(
            f"in {min(ambiguous)!r} the day and month cannot be told apart. Give --date-order dmy or mdy."
        )
    return "mdy" if orders == {"mdy"} else "dmy"


def _from_count(text: str) -> WrittenTime | None:
    """A time from a spreadsheet's count of days, or from Unix seconds or milliseconds, told apart by size."""
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", text):
        days = float(text.replace(",", ".")) - SPREADSHEET_EPOCH
        return WrittenTime(round(days * 86_400), None)
    # Weather files write 2024031306. As Unix seconds, such a number would lie in the 2030s.
    if compact := re.fullmatch(r"((?:199|20\d)\d[01]\d[0-3]\d)([0-2]\d)([0-5]\d)?", text):
        match = _match(f"{compact[1]}T{compact[2]}{compact[3] or '00'}")
        return match and _from_match(match, "dmy")
    if re.fullmatch(r"[12]\d{12}", text):
        return WrittenTime(round(int(text) / 1000), 0)
    return WrittenTime(int(text), 0) if re.fullmatch(r"[12]\d{9}", text) else None


def _from_match(m: re.Match[str], date_order: str) -> WrittenTime | None:
    try:
        if m["year"]:
            day = date(int(m["year"]), int(m["month"]), int(m["day"]))
        else:
            month_first = m["a"].isalpha() or (date_order == "mdy" and m["b"].isdigit())
            month, number = (m["a"], m["b"]) if month_first else (m["b"], m["a"])
            year = int(m["last"]) + 2000 * (len(m["last"]) == 2)
            day = date(year, int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(number))
    except ValueError:
        return None
    hour, minute = int(m["hour"] or 0), int(m["minute"] or 0)
    second = round(float((m["second"] or "0").replace(",", ".")))  # A spreadsheet can store noon as 11:59:59.999.
    if m["half"]:
        hour = hour % 12 + 12 * (m["half"] == "pm")
    clock = hour * 3600 + minute * 60 + second
    if minute > 59 or second > 60 or clock > 86_400:
        return None
    offset = 3600 * _ZONES[m["zone"]] if m["zone"] in _ZONES else None
    if m["sign"]:
        offset = int(m["sign"] + "1") * (int(m["hours"]) * 3600 + int(m["minutes"] or 0) * 60)
    return WrittenTime((day.toordinal() - _EPOCH) * 86_400 + clock, offset)
