"""`galecast fetch`: metering, volumes, instructions, notifications, outages and the register, from Elexon."""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, date, datetime, timedelta
from functools import partial
from itertools import groupby
from pathlib import Path
from urllib.parse import quote

from galecast.errors import GalecastError
from galecast.ingest.elexon.notifications import GATE_CLOSURE_SECONDS
from galecast.ingest.remote.insights import Insights, Rows
from galecast.ingest.remote.web import Refused
from galecast.ingest.tables.times import SETTLEMENT_SECONDS, settlement_day_start
from galecast.whole_files import save_whole

# Until this long after a day, its data may be missing or recalculated, so it is fetched again.
METERING_SETTLES, VOLUMES_SETTLE = timedelta(days=14), timedelta(days=3)
# Requests filter on a segment's start, so this much either side of a day takes in the acceptances that cross midnight.
INSTRUCTION_MARGIN = timedelta(hours=2)
UNITS_PER_REQUEST = MESSAGES_PER_REQUEST = 50
OUTAGES_AHEAD = timedelta(days=14)  # Beyond the last day. A notice is fetched once its outage comes this near.

log = logging.getLogger(__name__)

Job = tuple[Path, Callable[[Rows], tuple[Rows, bool]]]  # A file, and what turns its old rows into (new rows, final).


def choose_units(register: Rows, wanted: Sequence[str], all_wind: bool) -> dict[str, str | None]:
    """Each unit's Elexon id, with its National Grid id."""
    known = [unit for unit in register if unit.get("elexonBmUnit")]
    chosen = [unit for unit in known if all_wind and unit.get("fuelType") == "WIND"]
    for name in wanted:
        if not (found := [unit for unit in known if name in (unit["elexonBmUnit"], unit.get("nationalGridBmUnit"))]):
            raise GalecastError(f"Elexon's register has no unit {name!r}. Give --unit an id such as T_LARYW-1.")
        chosen += found
    return {unit["elexonBmUnit"]: unit.get("nationalGridBmUnit") for unit in chosen}


class Fetcher:
    """Keeps a folder up to date with Elexon's data for some units."""

    def __init__(
        self, api: Insights, folder: Path, wanted: Sequence[str], all_wind: bool, clock: Callable[[], float] = time.time
    ) -> None:
        self._api, self._folder, self._clock = api, folder, clock
        register = api.get("/reference/bmunits/all")
        self.units = choose_units(register, wanted, all_wind)
        # A day's file holds only our units, so another choice of units needs other files.
        self._tag = hashlib.sha256(" ".join(sorted(self.units)).encode()).hexdigest()[:8]
        save_whole(folder / "bmunits.json", json.dumps(register).encode())

    def fetch(self, first: date, last: date, today: date, refresh: bool, bar: Callable[[str, int, int], None]) -> int:
        """Get whatever is not final yet. Returns how many files changed."""
        jobs, changed = list(self._jobs(first, min(last, today), today)), 0
        for done, job in enumerate(jobs, 1):
            changed += _update(*job, refresh)
            bar("Fetching", done, len(jobs))
        return changed + self._fetch_outages(first, min(last, today)) + self.fetch_instructions(first, last, today)

    def fetch_instructions(self, first: date, last: date, today: date) -> int:
        """Get notifications, and the acceptances of the days whose official volumes are not final."""
        changed = 0
        for day in _days(first, min(last, today)):
            try:
                changed += _update(self._day_file("outlooks", "pn", day), partial(self._notifications, day, today))
                if not _load(self._day_file("boav", "bid", day))[1]:
                    boalf = self._day_file("instructions", "boalf", day)
                    changed += _update(boalf, partial(self._segments, "BOALF", day, today))
            except Refused as error:  # What has been fetched is still good without them.
                log.warning("No notifications or live instructions for %s: %s", day, error)
        return changed

    def _fetch_outages(self, first: date, last: date) -> int:
        changed = 0
        for unit in self.units:
            path = self._folder / "remit" / f"unit-{quote(unit, safe='')}.json"
            try:
                changed += _update(path, partial(self._remit_messages, unit, first, last + OUTAGES_AHEAD))
            except Refused as error:  # What has been fetched is still good without them.
                log.warning("No outage notices for %s: %s", unit, error)
        return changed

    def _remit_messages(self, unit: str, first: date, last: date, old: Rows) -> tuple[Rows, bool]:
        """Every revision of a unit's REMIT messages. A message never changes, so each is fetched once."""
        query = _bounds(first, last) | {"assetId": unit, "latestRevisionOnly": "false"}
        listed = {row["id"] for row in self._api.get("/remit/list/by-event/stream", query) if "id" in row}
        rows, new = list(old), sorted(listed - {row.get("id") for row in old})
        for at in range(0, len(new), MESSAGES_PER_REQUEST):
            rows += self._api.get("/remit", {"messageId": new[at : at + MESSAGES_PER_REQUEST]})
        return rows, False

    def _notifications(self, day: date, today: date, old: Rows) -> tuple[Rows, bool]:
        """A day's notifications, less those of the periods whose gate is still open, which may yet change."""
        last_closed = (self._clock() + GATE_CLOSURE_SECONDS) // SETTLEMENT_SECONDS
        closed_until = (last_closed + 1) * SETTLEMENT_SECONDS
        first_open = f"{datetime.fromtimestamp(closed_until, UTC):%Y-%m-%dT%H:%M}"
        rows, is_final = self._segments("PN", day, today, old)
        return [row for row in rows if str(row.get("timeFrom")) < first_open], is_final

    def _day_file(self, folder: str, name: str, day: date) -> Path:
        return self._folder / folder / f"{name}_{day}_{self._tag}.json"

    def _segments(self, dataset: str, day: date, today: date, old: Rows) -> tuple[Rows, bool]:
        # Notifications reach further, so that they cover every acceptance of this day's file.
        bounds = _bounds(day, day, INSTRUCTION_MARGIN * (2 if dataset == "PN" else 1))
        rows: Rows = []
        units = sorted(self.units)
        for at in range(0, len(units), UNITS_PER_REQUEST):
            rows += self._api.get(
                f"/datasets/{dataset}/stream", bounds | {"bmUnit": units[at : at + UNITS_PER_REQUEST]}
            )
        return rows or old, day + timedelta(1) < today

    def _jobs(self, first: date, last: date, today: date) -> Iterator[Job]:
        days = _days(first, last)
        for day in days:
            for side in ("bid", "offer"):
                yield self._day_file("boav", side, day), partial(self._volumes, side, day, today)
        for _, month in groupby(days, lambda day: (day.year, day.month)):
            start, *_ = span = list(month)
            # While the range ends today, the file keeps one name from day to day.
            whole = span[-1] == today or (span[-1] + timedelta(1)).day == 1
            name = f"{start}.json" if whole else f"{start}_{span[-1]}.json"
            for unit in self.units:
                folder = self._folder / "b1610" / f"unit-{quote(unit, safe='')}"
                yield folder / name, partial(self._metering, unit, start, span[-1], today)

    def _metering(self, unit: str, first: date, last: date, today: date, old: Rows) -> tuple[Rows, bool]:
        rows = self._api.get("/datasets/B1610/stream", _bounds(first, last) | {"bmUnit": unit})
        # Both bounds are included, so the reply runs into the neighbouring days.
        rows = [row for row in rows if str(first) <= str(row.get("settlementDate", first))[:10] <= str(last)]
        return rows or old, bool(rows) and last + METERING_SETTLES < today

    def _volumes(self, side: str, day: date, today: date, old: Rows) -> tuple[Rows, bool]:
        grid_ids = {grid_id for grid_id in self.units.values() if grid_id}
        # A row may lack either id, so both are asked for. For many units, one request for the market is the lesser.
        is_filtered = len(self.units) <= UNITS_PER_REQUEST
        query = {"bmUnit": sorted({*self.units, *grid_ids})} if is_filtered else {}
        reply = self._api.get(f"/balancing/settlement/acceptance/volumes/all/{side}/{day}", query)
        ours = (row for row in reply if row.get("bmUnit") in self.units or row.get("nationalGridBmUnit") in grid_ids)
        rows = [row for row in ours if row.get("totalVolumeAccepted") is not None]
        # An empty reply may mean that the day is not published yet. A few units, though, often have nothing at all.
        has_settled = day + VOLUMES_SETTLE < today
        is_whole = bool(reply) or (is_filtered and has_settled)
        # A recalculation replaces a period's rows, so an acceptance that it drops is withdrawn.
        recalculated, present = {row.get("settlementPeriod") for row in reply}, set(map(_identity, rows))
        for row in (row for row in old if _identity(row) not in present):
            is_withdrawn = is_whole if is_filtered else row.get("settlementPeriod") in recalculated
            rows.append({**row, "totalVolumeAccepted": 0} if is_withdrawn else row)
        return rows, is_whole and has_settled


def _days(first: date, last: date) -> list[date]:
    return [first + timedelta(n) for n in range((last - first).days + 1)]


def _bounds(first: date, last: date, margin: timedelta = timedelta()) -> dict[str, object]:
    start, end = (datetime.fromtimestamp(settlement_day_start(day), UTC) for day in (first, last + timedelta(1)))
    return {"from": f"{start - margin:%Y-%m-%dT%H:%M:%SZ}", "to": f"{end + margin:%Y-%m-%dT%H:%M:%SZ}"}


def _load(path: Path) -> tuple[Rows, bool]:
    """A file's rows, and whether they are final."""
    if not path.exists():
        return [], False
    stored = json.loads(path.read_bytes())
    return stored["data"], stored["metadata"]["final"]


def _update(path: Path, job: Callable[[Rows], tuple[Rows, bool]], refresh: bool = False) -> bool:
    """Fetch a file's rows again unless they are final. Returns whether they have changed."""
    old, final = _load(path)
    if final and not refresh:
        return False
    rows, final = job(old)
    save_whole(path, json.dumps({"metadata": {"final": final}, "data": rows}).encode())
    return rows != old


def _identity(row: dict[str, object]) -> tuple[object, ...]:
    return row.get("nationalGridBmUnit") or row.get("bmUnit"), row.get("settlementPeriod"), row.get("acceptanceId")
