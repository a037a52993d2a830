"""Farms' reports for a fleet, kept in a temporary SQLite file, so that memory does not grow with history."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter

import msgspec

from galecast.fleet.events import FarmReport, round_of

_REPORT: "msgspec.msgpack.Decoder[FarmReport]" = msgspec.msgpack.Decoder(FarmReport)


class Spool:
    """A store that takes reports one farm after another, from any thread, and gives them back round by round."""

    def __init__(self) -> None:
        self._db, self._lock = sqlite3.connect("", check_same_thread=False), threading.Lock()
        self._db.execute("CREATE TABLE reports (fleet, round, report)")
        self._db.execute("CREATE INDEX in_rounds ON reports (fleet, round)")

    def add(self, fleet_id: str, reports: Iterable[FarmReport]) -> None:
        rows = [(fleet_id, round_of(each), msgspec.msgpack.encode(each)) for each in reports]
        with self._lock:
            self._db.executemany("INSERT INTO reports VALUES (?, ?, ?)", rows)

    def rounds(self, fleet_id: str) -> Iterator[tuple[int, list[FarmReport]]]:
        """Each round's period and reports. A farm's are in the order that it made them."""
        rows = self._db.execute("SELECT round, report FROM reports WHERE fleet = ? ORDER BY round, rowid", [fleet_id])
        for period, of_round in groupby(rows, itemgetter(0)):
            yield period, [_REPORT.decode(report) for _, report in of_round]
