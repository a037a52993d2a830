"""A company's names and units for a message's fields, turned into ours."""

from datetime import datetime, timedelta
from typing import Any

from galecast.farm.events import Refusal, Skipped

# A reading has one field of each group. The first is the plain one.
AMOUNTS = "power_mw", "power_kw", "energy_mwh", "energy_kwh"
TIMES = "period_start", "period_end"


class MissingField(Refusal):
    """A record that lacks a field which a setting names."""


def renamed(row: dict[str, Any], names: dict[str, str], setting: str) -> dict[str, Any]:
    """A row under our names. `names` gives the company's for each of ours.

    A field that the row lacks is looked for under our own name, so that `galecast ingest` can share the topic.
    """
    found = {ours: row[theirs] for ours, theirs in names.items() if theirs in row}
    replaced = {name for group in (AMOUNTS, TIMES) if found.keys() & group for name in group}
    result = {name: value for name, value in row.items() if name not in replaced and name not in names.values()} | found
    for group in (("farm_id",), AMOUNTS, TIMES, ("side",), ("volume_mwh",)):
        if (mapped := [name for name in group if name in names]) and not result.keys() & group:
            raise MissingField(
                "invalid",
                f"The record has no field {names[mapped[0]]!r}, which {setting} gives for {mapped[0]}. Its fields are "
                f"{', '.join(map(str, row))[:300]}. Mend the setting.",
            )
    return result


def as_plain_reading(row: dict[str, Any], period_minutes: int) -> None:
    """Give a reading power_mw and period_start, in place, from whichever fields stand for them."""
    given = [name for name in AMOUNTS if row.get(name) is not None]
    if not given and row.keys() & AMOUNTS:
        raise Skipped("null_reading", "The reading is null.")
    if len(given) > 1 and given[0] != "power_mw":
        raise Refusal("invalid", f"The record has both {given[0]} and {given[1]}. Send one of them.")
    minutes = row.get("interval_minutes")
    minutes = minutes if type(minutes) is int and 0 < minutes <= 1440 else period_minutes
    if given and type(amount := row[given[0]]) in (int, float) and abs(amount) < 1e300:
        megawatts = amount / 1000 if "_kw" in given[0] else amount
        row["power_mw"] = megawatts * 60 / minutes if given[0].startswith("energy") else megawatts
    elif given:
        row["power_mw"] = row[given[0]]
    if "period_start" not in row and (end := row.get("period_end")) is not None:
        row["period_start"] = end - timedelta(minutes=minutes) if isinstance(end, datetime) and end.year > 1 else end
