"""The reasons of the view farm_attention, in words."""

import polars as pl

from galecast.report.page import Grid, Section

# Most urgent first. {value} and {percent} are the view's value, and a hundred times it.
WORDS = {
    "farm_failed": "It has failed, and lacks some records or gets no forecasts. Run galecast rebuild --farm.",
    "frozen": "Its meter repeats one value. Check the feed.",
    "implausible": "Its newest reading cannot be right. Check the feed's unit, sign and clock.",
    "capacity_mismatch": "Its readings do not fit its declared capacity; {value} MW is in use. Check both.",
    "off_grid": "It sends readings that do not start a period. Give them interval_minutes.",
    "capacity_too_large": "Its readings give it a capacity of {value} MW. If they are in kW, mend the feed and run "
    "galecast reset. If they are right, declare its capacity_mw.",
    "early_readings": "Its newest reading came {value} minutes before its period ended. Check that it stamps each "
    "reading with the period's start, in the right zone.",
    "incomplete_periods": "{value} of its last 12 periods have half of their finer readings or fewer, and so no "
    "reading. Check the feed, and its interval_minutes.",
    "stale": "Its newest reading is {value} hours old. Check the feed, or retire the farm.",
    "outlook_mismatch": "The outlook {source} disagrees with its meter or with earlier runs. Check the outlook's "
    "unit, and that it is for this farm.",
    "outlook_late": "The next run of the outlook {source} is overdue. Check its feed.",
    "outlook_stale": "The outlook {source} has run out. Check its feed.",
    "outage_too_large": "An outage notice has {value} MW out, which is many times its capacity, so it is ignored. "
    "Check its unit, and send it again as a higher revision.",
    "skill_below_persistence": "{model} is behind persistence at step {step} over 7 days, with a skill of {percent}%.",
    "calibration_drift": "Over 30 days, a quantile of {model} is {percent} points from its level.",
    "awaiting_actions": "It may still be curtailed. Its forecast is in doubt until the actions arrive.",
    "nu_jump": "The shape parameter of {model} has moved by {value}.",
}
NO_MEMBER = "It has sent nothing, or is retired. Check its id, or take it out of the portfolio."
NO_READING = "It has actions, but no reading. Check that both use the same id."
MOST_ROWS = 50


def in_order(rows: pl.DataFrame) -> pl.DataFrame:
    urgency = (
        pl.col("reason")
        .cast(pl.String)
        .str.strip_prefix("member_")
        .replace_strict(list(WORDS), range(len(WORDS)), default=-1)
    )
    return rows.sort(urgency, maintain_order=True) if len(rows) else rows


def section(rows: pl.DataFrame) -> Section:
    if rows.is_empty():
        return Section("Needs attention", "Nothing: no feed is flagged, and no farm's scores have slipped.", [])
    found = [(farm_id, _words(*rest)) for farm_id, *rest in rows.head(MOST_ROWS).iter_rows()]
    text = "Most urgent first." + " The rest are in the view galecast.farm_attention." * (len(rows) > MOST_ROWS)
    return Section("Needs attention", text, [Grid("", pl.DataFrame(found, ["farm", "what is wrong"], orient="row"))])


def _words(
    reason: str, model: str | None, value: float | None, step: int | None, source: str | None, member: str | None
) -> str:
    if member:
        own = reason.removeprefix("member_")
        return f"Its member {member}: " + (
            NO_MEMBER if own == "missing" else _words(own, model, value, step, source, None)
        )
    if reason == "stale" and value is None:
        return NO_READING
    shown, percent = ("none", "none") if value is None else (f"{value:,.1f}".removesuffix(".0"), f"{100 * value:.1f}")
    return WORDS.get(reason, reason).format(model=model, value=shown, percent=percent, step=step, source=source)
