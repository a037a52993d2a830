"""The work for a farm that holds very many revisions or spans of outage notices, against one that holds one notice."""

import time

from galecast.farm.events import OutageNotice, Reading
from galecast.farm.farm import Farm
from galecast.farm.recording.outages import Notice, Span
from galecast.farm.rules import Rules
from galecast.local.simulate import simulated_power
from galecast.settings import Settings
from galecast.store.farms import row_of
from tests.benchmarks.common import show
from tests.data import FIRST

PAST, TIMED, DAY = 200, 40, 86_400
NOW, POWER = (FIRST + PAST) * 1800, simulated_power(PAST + TIMED, 100, 0)


def notice(outage_id, revision, available_at, spans):
    made = Notice.of(revision, available_at, None, spans)
    return OutageNotice(-(-available_at // 1800) - 1, 1000 * available_at, outage_id, made)


def revision_of_one(number, available_at):
    return notice("cable", number, available_at, [Span(NOW - DAY, NOW + 9 * DAY + number, 10.0)])


def milliseconds(held):
    """The time for a live reading and one more revision, with the checkpoint of each."""
    farm = Farm("F", Rules.of(Settings(training_days=2)))
    readings = [Reading(FIRST + i, 0, 1_800_000 * (FIRST + i + 1), mw, 100.0) for i, mw in enumerate(POWER.tolist())]
    farm.apply([*held, *readings[:PAST]], publish=False)
    started = time.perf_counter()
    for number, reading in enumerate(readings[PAST:], 10_000):
        for event in (reading, revision_of_one(number, reading.arrival // 1000 + 60)):
            farm.apply([event])
            row_of(farm)
    return 1000 * (time.perf_counter() - started) / TIMED


def main():
    daily = [Span(NOW + day * DAY, NOW + day * DAY + 3600, 0.5) for day in range(-180, 185)]
    one = min(milliseconds([revision_of_one(0, NOW - DAY)]) for _ in range(2))
    for work, held in (
        ("4,000 revisions of one notice", [revision_of_one(n, NOW - DAY + 20 * n) for n in range(4000)]),
        ("50 notices of 365 spans", [notice(str(n), 0, NOW - DAY, daily) for n in range(50)]),
    ):
        many = milliseconds(held)
        show(
            f"A reading and a revision, with {work}", f"{many:.1f} ms", f"one notice: {one:.1f} ms", f"{many / one:.1f}"
        )
