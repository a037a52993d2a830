"""A section of the report: each farm's and portfolio's current forecast, as a table."""

from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import polars as pl

from galecast.report.page import Grid, Section

HOURS_AHEAD = 0, 1, 2, 3, 4, 6, 12, 24, 36, 47  # More columns would not fit a screen of 1,280 pixels.
MOST_ROWS = 200


class InputTimes(NamedTuple):
    """When the newest inputs behind a forecast are from. A new forecast may rest on old ones."""

    reading: datetime | None = None
    run: datetime | None = None

    def ages(self, now: datetime) -> list[str]:
        return [f"{name} {age(time, now)} old" for name, time in zip(self._fields, self, strict=True) if time]


def age(since: datetime, now: datetime) -> str:
    """How long ago something was, in words."""
    minutes = max(int((now - since).total_seconds()) // 60, 0)
    return (
        f"{minutes} min" if minutes < 120 else f"{minutes // 60} h" if minutes < 72 * 60 else f"{minutes // 1440} days"
    )


def made_by(rows: pl.DataFrame, now: datetime) -> tuple[str, str]:
    """The models behind one farm's forecast, and its age."""
    return ", ".join(rows["model"].unique(maintain_order=True)), f"issued {age(rows['issued_at'][0], now)} ago"


def section(
    current: dict[str, pl.DataFrame],
    inputs: dict[str, InputTimes],
    without: list[str],
    period: timedelta,
    now: datetime,
) -> Section:
    """`current` has the forecasts by id, in the order to show them. `without` are the ids that have none.

    Times are shown in the zone of `now`.
    """
    lacking = f" No forecast reaches the present for {', '.join(without[:10])}{', ...' * (len(without) > 10)}."
    if not current:
        return Section("The coming hours", "No forecast reaches the present. Check the feeds and the worker.", [])
    this_period = datetime.fromtimestamp(now.timestamp() // period.total_seconds() * period.total_seconds(), UTC)
    last = max(rows["period_start"][-1] for rows in current.values())
    starts = sorted(
        {start for hours in HOURS_AHEAD if (start := this_period + timedelta(hours=hours) // period * period) <= last}
    )
    local = [start.astimezone(now.tzinfo) for start in starts]
    # When the clocks go back, an hour comes twice.
    headings, table = [f"{start:%a}\n{start:%H:%M}" + " again" * start.fold for start in local], []
    for name, rows in list(current.items())[:MOST_ROWS]:
        by_start = {row["period_start"]: row for row in rows.iter_rows(named=True)}
        cells = {heading: _cell(by_start.get(start)) for start, heading in zip(starts, headings, strict=True)}
        flags = sorted({flag for row in by_start.values() for flag in row["flags"]})
        lines = *made_by(rows, now), ", ".join(inputs.get(name, InputTimes()).ages(now)), ", ".join(flags)
        table.append({"farm": name, **cells, "from": "\n".join(filter(None, lines))})
    text = "The median in MW, over the range that should hold 80% of outcomes, for the period that starts then."
    return Section("The coming hours", text + lacking * bool(without), [Grid("", pl.DataFrame(table), has_notes=True)])


def _cell(row: dict[str, Any] | None) -> str:
    if not row:
        return ""
    digits = 1 if row["capacity_mw"] < 20 else 0
    has_range = row["p10_mw"] is not None and row["p90_mw"] is not None
    median = "" if row["median_mw"] is None else f"{row['median_mw']:,.{digits}f}"
    return median + (f"\n{row['p10_mw']:,.{digits}f}\u2013{row['p90_mw']:,.{digits}f}" if has_range else "")
