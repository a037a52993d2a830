"""A section of the report: who may shut down in a storm, and when."""

from datetime import timedelta, tzinfo

import polars as pl

from galecast.farm.flags import NAMES, STORM
from galecast.report.page import Grid, Section

MOST_ROWS = 50


def at_risk(rows: pl.DataFrame) -> pl.DataFrame:
    """Those of a current forecast's rows that have the flag `storm`."""
    return rows.filter(pl.col("flags").cast(pl.List(pl.String)).list.contains(NAMES[STORM]))


def section(current: dict[str, pl.DataFrame], period: timedelta, zone: tzinfo | None) -> Section | None:
    """A row for each of these forecasts that has a step at risk, if any has."""
    found = []
    for name, rows in current.items():
        if len(steps := at_risk(rows)):
            start, end = (
                time.astimezone(zone) for time in (steps["period_start"][0], steps["period_start"][-1] + period)
            )
            lowest = steps.select(pl.min("median_mw", "p10_mw")).row(0)
            found.append(
                (name, f"{start:%a %H:%M}", f"{end:%a %H:%M}", len(steps) * period / timedelta(hours=1), *lowest)
            )
    if not found:
        return None
    headings = ["farm", "from", "until", "hours at risk", "lowest median, MW", "lowest 10% quantile, MW"]
    text = "The wind may be strong enough to shut turbines down, with a chance of one in ten or more."
    text += " The rest have the flag storm in galecast.current_forecasts." * (len(found) > MOST_ROWS)
    return Section("Storms", text, [Grid("", pl.DataFrame(found[:MOST_ROWS], headings, orient="row"))])
