"""The outage notices that a farm holds, and what they had announced by each time."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.recording.grid import SAMPLES
from galecast_models.base import Floats, Ints

MAX_NOTICES = 5000
# An outage is kept this long after its last notice, so that a repeat of an older revision cannot bring it back.
REMEMBERED_SECONDS = 90 * 86_400
MOST_CAPACITIES = 3.0  # A notice for more than this many times the farm's capacity cannot be right.
TRIP_SECONDS = 300  # An outage that starts this soon after its notice is taken to have begun.
FOR_EVER = 2**62
_AVAILABLE_AT, _RANK = attrgetter("available_at"), attrgetter("revision", "available_at")
_START, _MEGAWATTS = attrgetter("start"), attrgetter("unavailable_mw")


class Span(NamedTuple):
    """A time for which part of a farm is out. Times are in seconds."""

    start: int
    end: int
    unavailable_mw: float


class Notice(NamedTuple):
    """One revision of an outage. One that has no spans withdraws it."""

    revision: int
    available_at: int
    unit: str  # Empty if it names none.
    spans: tuple[Span, ...]

    @classmethod
    def of(cls, revision: int, available_at: int, unit: str | None, spans: Iterable[Span]) -> "Notice":
        """A notice with those of its spans that take anything out."""
        kept = sorted(span for span in spans if span.unavailable_mw > 0 and span.start < span.end)
        return cls(revision, available_at, unit or "", tuple(kept))

    @property
    def largest_mw(self) -> float:
        return max(map(_MEGAWATTS, self.spans), default=0.0)

    def spans_between(self, start: int, end: int) -> list[Span]:
        return [span for span in self.spans[: bisect_left(self.spans, end, key=_START)] if start < span.end]


class Announcement(NamedTuple):
    """The times that a new run or notice says something of. All are in seconds."""

    available_at: int
    spans: Sequence[tuple[int, int]]  # Each has a start and an end. A notice's include those that it replaces.
    replaced_at: int = FOR_EVER  # By a later notice that had come before it.

    def touches(self, start: int, end: int) -> bool:
        """Whether it changes what is known, from `start` on, of the time between these two."""
        return self.replaced_at > start and any(first < end and start < last for first, last in self.spans)


class Announced(NamedTuple):
    """What the notices said at each of some times."""

    unavailable: Floats  # The share of capacity that is unavailable, by time and period.
    is_too_large: NDArray[np.bool_]  # Whether a notice was left out, because it cannot be right.


@dataclass
class Outages:
    """Each outage's notices, by its id. Each holds until the next, which has a later time and no lower a revision."""

    notices: dict[str, list[Notice]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Release 0.2.0 also stored notices that never held, since a higher revision had been available before them.
        self.notices = {outage_id: _that_held(notices) for outage_id, notices in self.notices.items()}

    def __len__(self) -> int:
        return sum(map(len, self.notices.values()))

    def copy(self) -> "Outages":
        return Outages(self.notices)

    def news_in(self, outage_id: str, notice: Notice) -> Announcement | None:
        """What a notice would change. None if it is a repeat, or if a higher revision was available by its time."""
        held = self.notices.get(outage_id, [])
        first, after = _place_of(notice, held)
        replaced_at = held[after].available_at if after < len(held) else FOR_EVER
        if replaced_at <= notice.available_at or notice in held[first:after]:
            return None
        spans = [(span.start, span.end) for each in (notice, *held[max(first - 1, 0) : after]) for span in each.spans]
        return Announcement(notice.available_at, spans, replaced_at)

    def put(self, outage_id: str, notice: Notice) -> None:
        """Add a notice, in place of any of its time or later that it outranks."""
        if self.news_in(outage_id, notice):
            held = self.notices.setdefault(outage_id, [])
            held[slice(*_place_of(notice, held))] = [notice]

    def forget_before(self, time: int) -> bool:
        """Drop the notices that say nothing from this time on. Returns whether there were any."""
        before = len(self)
        for outage_id, notices in list(self.notices.items()):
            del notices[: max(bisect_right(notices, time, key=_AVAILABLE_AT) - 1, 0)]
            if notices[-1].available_at < time - REMEMBERED_SECONDS and not notices[-1].spans_between(time, FOR_EVER):
                del self.notices[outage_id]
        return len(self) < before

    def largest_mw(self, time: int) -> float:
        """The most that any notice has out, of those that are not replaced and have not ended by this time."""
        newest = (notices[-1] for notices in self.notices.values())
        return max(
            (each.largest_mw for each in newest if any(time < span.end for span in reversed(each.spans))), default=0.0
        )

    def has_begun_since(self, start: int, known_by: int) -> bool:
        """Whether an outage that began from `start` on was announced only once it had, as a trip is."""
        return any(
            start <= span.start <= notice.available_at + TRIP_SECONDS
            for notice, _ in self._in_force([known_by])
            for span in notice.spans_between(start, known_by + TRIP_SECONDS + 1)
        )

    def announced(self, known_by: Ints, firsts: Ints, width: int, seconds: int, capacity: Floats) -> Announced:
        """What had been announced by each time, for `width` periods from each of `firsts`. Both must be in order."""
        offsets = (np.arange(width * SAMPLES) + 0.5) * seconds / SAMPLES
        by_unit: dict[str, Floats] = defaultdict(lambda: np.zeros((len(firsts), len(offsets))))
        is_too_large, starts = np.zeros(len(firsts), bool), firsts * seconds
        for notice, rows in self._in_force(known_by.tolist()):
            if not (spans := notice.spans_between(int(starts[rows][0]), int(starts[rows][-1]) + width * seconds)):
                continue
            instants, unavailable = starts[rows, None] + offsets, np.zeros((rows.stop - rows.start, len(offsets)))
            is_touched = np.zeros(len(instants), bool)
            for start, end, megawatts in spans:
                unavailable += megawatts * ((start <= instants) & (instants < end))
                is_touched |= (start < starts[rows] + width * seconds) & (starts[rows] < end)
            is_possible = notice.largest_mw <= MOST_CAPACITIES * capacity[rows]
            is_too_large[rows] |= is_touched & ~is_possible
            unavailable[~is_possible] = 0.0
            # Of one unit's notices the largest holds. Those that name no unit add up.
            total = by_unit[notice.unit]
            total[rows] = np.maximum(total[rows], unavailable) if notice.unit else total[rows] + unavailable
        megawatts_out = sum((by_unit[unit] for unit in sorted(by_unit)), np.zeros((len(firsts), len(offsets))))
        means = megawatts_out.reshape(-1, width, SAMPLES).mean(axis=2)
        return Announced((means / np.maximum(capacity, 1e-9)[:, None]).clip(0, 1), is_too_large & (capacity > 0))

    def _in_force(self, times: list[int]) -> Iterator[tuple[Notice, slice]]:
        """Each notice that held at any of these times, which are in order, with the places of those at which it did."""
        for _, notices in sorted(self.notices.items()):
            first = bisect_left(times, notices[0].available_at)
            while first < len(times):
                following = bisect_right(notices, times[first], key=_AVAILABLE_AT)
                last = bisect_left(times, notices[following].available_at) if following < len(notices) else len(times)
                yield notices[following - 1], slice(first, last)
                first = last


def _place_of(notice: Notice, held: list[Notice]) -> tuple[int, int]:
    """The range of an outage's notices that a new one outranks, and that are no earlier than it."""
    after = bisect_right(held, notice[:2], key=_RANK)
    return bisect_left(held, notice.available_at, hi=after, key=_AVAILABLE_AT), after


def _that_held(notices: list[Notice]) -> list[Notice]:
    """Those of an outage's notices, which are in order of rank, that no later one was available before."""
    kept: list[Notice] = []
    for notice in reversed(notices):
        if not kept or notice.available_at < kept[-1].available_at:
            kept.append(notice)
    return kept[::-1]
