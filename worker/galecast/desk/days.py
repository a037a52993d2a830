"""The market's days and its gate. Times are in seconds since 1970."""

from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from galecast.errors import GalecastError
from galecast.settings import Settings

ONE_DAY = timedelta(days=1)


def day_at(seconds: float, zone: ZoneInfo) -> date:
    return datetime.fromtimestamp(seconds, zone).date()


def bounds(day: date, zone: ZoneInfo) -> tuple[int, int]:
    """The start and the end of a local day, which may be 23 or 25 hours apart."""
    start, end = (int(datetime.combine(each, time(), zone).timestamp()) for each in (day, day + ONE_DAY))
    return start, end


def day_named(text: str, as_of: float, zone: ZoneInfo) -> date:
    """The day that --day names. `today` and `tomorrow` count from `as_of`."""
    if (days_ahead := {"today": 0, "tomorrow": 1}.get(text.lower())) is not None:
        return day_at(as_of, zone) + days_ahead * ONE_DAY
    try:
        if 1970 < (day := date.fromisoformat(text)).year < 2200:
            return day
    except ValueError:
        pass
    raise GalecastError(f"--day {text!r} is not a day. Write it as 2024-03-01, today or tomorrow.")


class Gate(NamedTuple):
    """The local time by which the next day must be bid."""

    at: time
    zone: ZoneInfo

    @classmethod
    def of(cls, settings: Settings) -> "Gate":
        hour, minute = map(int, settings.gate.split(":"))
        return cls(time(hour, minute), settings.zone)

    def __str__(self) -> str:
        return f"{self.at:%H:%M} {self.zone.key}"

    def closes(self, day: date) -> int:
        """When the gate for a day closes. If a change of the clocks allows two readings, PostgreSQL takes the later."""
        local = datetime.combine(day - ONE_DAY, self.at, self.zone)
        return int(max(local.replace(fold=fold).timestamp() for fold in (0, 1)))

    def next_day(self, seconds: float) -> date:
        """The first day whose gate does not close before a time."""
        tomorrow = day_at(seconds, self.zone) + ONE_DAY
        return tomorrow if seconds <= self.closes(tomorrow) else tomorrow + ONE_DAY
