"""What the view farm_attention needs to know of a farm, beyond its newest forecast's flags."""

import math

from galecast.farm.farm import Farm
from galecast.farm.flags import OUTLOOK_LATE
from galecast.farm.learning import feed
from galecast.farm.learning.sources import SourceUse
from galecast.farm.recording.outages import MOST_CAPACITIES
from galecast.farm.recording.readings import PERIOD

LARGEST_LIKELY_MW = 5000.0  # No wind farm is this large, so such readings are most likely in kW.
RECENT_PERIODS, MANY_INCOMPLETE = 12, 3


def findings(farm: Farm) -> dict[str, float]:
    """Each reason that holds, with the value that the view shows for it."""
    window, found, now = farm.window, {}, (farm.newest + 1) * farm.rules.period_seconds
    if farm.head.capacity > LARGEST_LIKELY_MW and math.isnan(feed.declared(farm.head.feed)):
        found["capacity_too_large"] = farm.head.capacity
    if farm.rules.is_early(window.newest, window.newest_arrival):
        period_end = (window.newest + 1) * farm.rules.period_seconds
        found["early_readings"] = round(period_end / 60 - window.newest_arrival / 60_000)
    incomplete = [each for each in window.gatherer.incomplete(RECENT_PERIODS) if each not in window.rows[:, PERIOD]]
    if len(incomplete) >= MANY_INCOMPLETE:
        found["incomplete_periods"] = len(incomplete)
    if 0 < MOST_CAPACITIES * farm.head.capacity < (largest := window.outages.largest_mw(now)):
        found["outage_too_large"] = largest
    return found


def outlook_sources(farm: Farm) -> list[dict[str, object]]:
    """Each source that the farm has used or holds runs of, for the views source_states and outlook_sources."""
    window, published_at = farm.window, farm.revisions.current_issued_at // 1000
    uses = farm.head.sources.uses(window.outlooks, farm.head.capacity, float(farm.rules.periods_per_day))
    uses |= dict.fromkeys(window.on_trial.runs, SourceUse(0, False, 0.0))
    held, due_times = window.outlooks.runs | window.on_trial.runs, window.outlooks.due_times()
    total_weight = math.fsum(each.weight for each in uses.values()) or 1.0
    return [
        {
            "source": source[0],
            "flags": use.flags | OUTLOOK_LATE * (due_times.get(source, math.inf) < published_at),
            "due_at": due_times.get(source),
            "newest_run": held[source][-1].available_at if source in held else None,
            "until": farm.rules.start_of(max(run.end for run in held[source][-2:])) if source in held else None,
            "weight": round(use.weight / total_weight, 4),
            "is_on_trial": source in window.on_trial.runs,
            "is_set_aside": use.is_set_aside,
        }
        for source, use in sorted(uses.items())
    ]
