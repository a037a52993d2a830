"""What has been taken for one commit, and the room that is left."""

import time
from collections import Counter
from dataclasses import dataclass, field
from operator import attrgetter

from galecast.stream.kafka import PartitionOffsets, TopicAndPartition
from galecast.wire.records import Record

BATCH_BYTES = 48 << 20
BATCH_KEYS = 500  # Each farm in a batch costs some 60 kB while it is checkpointed, however few its records.


@dataclass
class Batch:
    """The records that are taken for one commit.

    `ends` must be read after the buffered records were. A topic that is at its end can then only add later records, and
    need not be waited for.

    With patience, a batch stays with a partition that has a backlog while more of that is fetched. It then holds long
    runs of a few farms, and not short runs of them all. Records past `ends` may be out of order in it.
    """

    ends: PartitionOffsets
    budget: int  # Used up by the records' costs.
    room: int = BATCH_BYTES
    patience: float = 0.0  # In seconds.
    awaited: int | None = None  # The partition that it stays with.
    keys: set[bytes | None] = field(default_factory=set)
    counts: Counter[TopicAndPartition] = field(default_factory=Counter)
    last: dict[int, dict[str, Record]] = field(default_factory=dict)  # By partition and topic.
    begun_at: float = field(default_factory=time.monotonic)

    def note(self, partition: int, records: list[Record]) -> None:
        topics = list(map(attrgetter("topic"), records))
        self.last.setdefault(partition, {}).update(zip(topics, records, strict=True))
        self.counts.update({(topic, partition): count for topic, count in Counter(topics).items()})

    @property
    def may_wait(self) -> bool:
        has_room = self.budget > 0 and self.room > 0 and len(self.keys) < BATCH_KEYS
        return has_room and time.monotonic() < self.begun_at + self.patience
