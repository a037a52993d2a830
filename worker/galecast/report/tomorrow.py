"""The report's first section: tomorrow's energy, and how yesterday's forecast at the gate did."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import polars as pl
from sqlalchemy import Engine

from galecast.desk import days, gate_scores
from galecast.desk.bid import Export
from galecast.desk.days import Gate
from galecast.report.page import Grid, Section
from galecast.settings import Settings
from galecast.store import gate_queries
from galecast.store.tables import LIVE

SCENARIOS = 500
MINUTES = 30  # Any day is a whole number of these.


def section(engine: Engine, names: list[str], settings: Settings, now: datetime) -> Section | None:
    """A row for each of these portfolios or farms, if any has a forecast for tomorrow or had one for yesterday."""
    gate = Gate.of(settings)
    today = days.day_at(now.timestamp(), gate.zone)
    ahead, behind = _tomorrow(engine, names, settings, now), _yesterday(engine, names, gate, now)
    if not (ahead or behind):
        return None
    headings = f"{today + days.ONE_DAY:%a %-d %b}\nMWh", f"{today - days.ONE_DAY:%a %-d %b}\nerror, MWh", "flags"
    rows = []
    for name in names:
        energy, flags = ahead.get(name, ("not covered", ""))
        rows.append((name, energy, behind.get(name, "not scored"), flags))
    text = (
        "Tomorrow's expected energy, over the range that should hold 80% of outcomes. Beside it is yesterday's "
        f"forecast at the gate of {gate}, less what could have been delivered."
    )
    return Section("Tomorrow", text, [Grid("", pl.DataFrame(rows, ["farm", *headings], orient="row"), has_notes=True)])


def _tomorrow(engine: Engine, names: list[str], settings: Settings, now: datetime) -> dict[str, tuple[str, str]]:
    """The energy with its range, and the flags, for each forecast that covers the whole day."""
    export = replace(Export.of(settings, "tomorrow", now.timestamp()), minutes=MINUTES, scenarios=SCENARIOS)
    (start, end), hours, found = days.bounds(export.day, export.zone), MINUTES / 60, {}
    for (name,), rows in export.read(engine, names).rows.partition_by("farm_id", as_dict=True).items():
        if 60 * MINUTES * len(rows) == end - start:
            low, high = np.quantile(hours * rows.select(export.scenario_columns).to_numpy().sum(axis=0), [0.1, 0.9])
            flags = sorted({flag for of_period in rows["flags"] for flag in of_period})
            found[name] = (
                f"{hours * rows['mean_mw'].to_numpy().sum():,.0f}\n{low:,.0f}\u2013{high:,.0f}",
                "\n".join(flags),
            )
    return found


def _yesterday(engine: Engine, names: list[str], gate: Gate, now: datetime) -> dict[str, str]:
    """The error in energy, over the periods that have been metered."""
    day, hours = days.day_at(now.timestamp(), gate.zone) - days.ONE_DAY, gate_queries.period_seconds(engine) / 3600
    start, end = days.bounds(day, gate.zone)
    rows = gate_queries.scores(engine, LIVE, names, gate.at, gate.zone.key, since=datetime.fromtimestamp(start, UTC))
    sums = (
        gate_scores.with_days(rows, gate)
        .filter(day=day)
        .group_by("farm_id")
        .agg(pl.len() * hours, pl.col("mean_mw", "observed_mw").sum() * hours)
    )
    found = {}
    for name, metered_hours, forecast, outcome in sums.iter_rows():
        part = f"\nin {metered_hours:g} hours" * (3600 * metered_hours < end - start)
        found[name] = f"{forecast - outcome:+,.0f}\n{forecast:,.0f} against {outcome:,.0f}{part}"
    return found
