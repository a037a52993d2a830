"""The outage notices that a farm holds, and what they had announced by each time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galecast.farm.recording.grid import SAMPLES
from galecast_models.base import Floats, Ints

MAX_NOTICES = 5000
# An outage is kept this long after its last notice, so that a repeat of an older revision cannot bring it back.
REMEMBERED_SECONDS = 90 * 86_400
MOST_CAPACITIES = 3.0  # A notice for more than this many times the farm's capacity cannot be right.
FOR_EVER = 2**62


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
        return max((span.unavailable_mw for span in self.spans), default=0.0)

    def overlaps(self, start: int, end: int) -> bool:
        return any(span.start < end and start < span.end for span in self.spans)


class Announced(NamedTuple):
    """What the notices said at each of some times."""

    unavailable: Floats  # The share of capacity that is unavailable, by time and period.
    is_too_large: NDArray[np.bool_]  # Whether a notice was left out, because it cannot be right.


@dataclass
class Outages:
    """Each outage's notices, by its id, in order of revision and then of time."""

    notices: dict[str, list[Notice]] = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(map(len, self.notices.values()))

    def copy(self) -> "Outages":
        return Outages(dict(self.notices))

    def put(self, outage_id: str, notice: Notice) -> None:
        """Add a notice, in place of any that has its revision and its time."""
        others = (each for each in self.notices.get(outage_id, ()) if each[:2] != notice[:2])
        self.notices[outage_id] = sorted([*others, notice])

    def holds(self, outage_id: str, notice: Notice) -> bool:
        return notice in self.notices.get(outage_id, ())

    def forget_before(self, time: int) -> bool:
        """Drop the notices that say nothing from this time on. Returns whether there were any."""
        before = len(self)
        for outage_id, notices in list(self.notices.items()):
            kept = self.notices[outage_id] = [notice for notice, until in _in_force_until(notices) if until > time]
            if all(
                each.available_at < time - REMEMBERED_SECONDS and not each.overlaps(time, FOR_EVER) for each in kept
            ):
                del self.notices[outage_id]
        return len(self) < before

    def touches(self, outage_id: str, notice: Notice, start: int, end: int) -> bool:
        """Whether a notice changes what was announced for a time: by its own spans, or by those that it replaces."""
        held, key = self.notices.get(outage_id, []), notice[:2]
        if any(each[:2] > key and each.available_at <= max(notice.available_at, start) for each in held):
            return False
        replaced = (each for each, until in _in_force_until(held) if each[:2] <= key and until >= notice.available_at)
        return any(each.overlaps(start, end) for each in (notice, *replaced))

    def largest_mw(self, time: int) -> float:
        """The most that any notice has out, of those that are not replaced and have not ended by this time."""
        newest = (notices[-1] for notices in self.notices.values())
        return max((notice.largest_mw for notice in newest if notice.overlaps(time, FOR_EVER)), default=0.0)

    def announced(self, known_by: Ints, firsts: Ints, width: int, seconds: int, capacity: Floats) -> Announced:
        """What had been announced by each time, for `width` periods from each of `firsts`. Both must be in order."""
        offsets = (np.arange(width * SAMPLES) + 0.5) * seconds / SAMPLES
        by_unit: dict[str, Floats] = defaultdict(lambda: np.zeros((len(firsts), len(offsets))))
        is_too_large, starts = np.zeros(len(firsts), bool), firsts * seconds
        for notice, until in self._all():
            if not notice.overlaps(int(starts[0]), int(starts[-1]) + width * seconds):
                continue
            [rows] = ((notice.available_at <= known_by) & (known_by < until)).nonzero()
            begins, ends, _ = np.array(notice.spans).T
            rows = rows[((begins < starts[rows, None] + width * seconds) & (starts[rows, None] < ends)).any(axis=1)]
            is_possible = notice.largest_mw <= MOST_CAPACITIES * capacity[rows]
            is_too_large[rows[~is_possible]], rows = True, rows[is_possible]
            instants = starts[rows, None] + offsets
            unavailable = sum(mw * ((start <= instants) & (instants < end)) for start, end, mw in notice.spans)
            # Of one unit's notices the largest holds. Those that name no unit add up.
            total = by_unit[notice.unit]
            total[rows] = np.maximum(total[rows], unavailable) if notice.unit else total[rows] + unavailable
        megawatts = sum((by_unit[unit] for unit in sorted(by_unit)), np.zeros((len(firsts), len(offsets))))
        means = megawatts.reshape(-1, width, SAMPLES).mean(axis=2)
        return Announced((means / np.maximum(capacity, 1e-9)[:, None]).clip(0, 1), is_too_large & (capacity > 0))

    def _all(self) -> Iterator[tuple[Notice, int]]:
        for _, notices in sorted(self.notices.items()):
            yield from _in_force_until(notices)


def _in_force_until(notices: list[Notice]) -> Iterator[tuple[Notice, int]]:
    """Each of an outage's notices, with the time at which a higher revision or a later notice replaced it."""
    for at, notice in enumerate(notices):
        yield notice, min((later.available_at for later in notices[at + 1 :]), default=FOR_EVER)
