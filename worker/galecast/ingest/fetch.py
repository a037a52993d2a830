"""`galecast fetch`: metering, accepted volumes and the unit register, into a folder that the reader understands."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, date, datetime, timedelta
from functools import partial
from itertools import groupby
from pathlib import Path
from urllib.parse import quote

from galecast.errors import GalecastError
from galecast.ingest.insights import Insights, Rows
from galecast.ingest.times import settlement_day_start

# Until this long after a day, its data may be missing or recalculated, so it is fetched again.
METERING_SETTLES, VOLUMES_SETTLE = timedelta(days=14), timedelta(days=3)

Job = tuple[Path, Callable[[Rows], tuple[Rows, bool]]]  # A file, and what turns its old rows into (new rows, final).


def save_whole(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial_file = path.with_name(f".{path.name}.part")
    partial_file.write_bytes(data)
    partial_file.replace(path)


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
    def __init__(self, api: Insights, folder: Path, wanted: Sequence[str], all_wind: bool) -> None:
        self._api, self._folder = api, folder
        register = api.get("/reference/bmunits/all")
        self.units = choose_units(register, wanted, all_wind)
        save_whole(folder / "bmunits.json", json.dumps(register).encode())

    def fetch(self, first: date, last: date, today: date, refresh: bool, bar: Callable[[str, int, int], None]) -> int:
        """Get whatever is not final yet. Returns how many files changed."""
        jobs, changed = list(self._jobs(first, min(last, today), today)), 0
        for done, (path, job) in enumerate(jobs, 1):
            old = json.loads(path.read_bytes() if path.exists() else '{"metadata": {"final": false}, "data": []}')
            if refresh or not old["metadata"]["final"]:
                rows, final = job(old["data"])
                changed += rows != old["data"]
                save_whole(path, json.dumps({"metadata": {"final": final}, "data": rows}).encode())
            bar("Fetching", done, len(jobs))
        return changed

    def _jobs(self, first: date, last: date, today: date) -> Iterator[Job]:
        days = [first + timedelta(n) for n in range((last - first).days + 1)]
        # A day's reply holds every unit and only ours are kept, so another choice of units needs other files.
        tag = hashlib.sha256(" ".join(sorted(self.units)).encode()).hexdigest()[:8]
        for day in days:
            for side in ("bid", "offer"):
                path = self._folder / "boav" / f"{side}_{day}_{tag}.json"
                yield path, partial(self._volumes, side, day, today)
        for _, month in groupby(days, lambda day: (day.year, day.month)):
            start, *_ = span = list(month)
            # While the range ends today, the file keeps one name from day to day.
            whole = span[-1] == today or (span[-1] + timedelta(1)).day == 1
            name = f"{start}.json" if whole else f"{start}_{span[-1]}.json"
            for unit in self.units:
                folder = self._folder / "b1610" / f"unit-{quote(unit, safe='')}"
                yield folder / name, partial(self._metering, unit, start, span[-1], today)

    def _metering(self, unit: str, first: date, last: date, today: date, old: Rows) -> tuple[Rows, bool]:
        start, end = (datetime.fromtimestamp(settlement_day_start(day), UTC) for day in (first, last + timedelta(1)))
        bounds = {"from": f"{start:%Y-%m-%dT%H:%M:%SZ}", "to": f"{end:%Y-%m-%dT%H:%M:%SZ}"}
        rows = self._api.get("/datasets/B1610/stream", {**bounds, "bmUnit": unit})
        # Both bounds are included, so the reply runs into the neighbouring days.
        rows = [row for row in rows if str(first) <= str(row.get("settlementDate", first))[:10] <= str(last)]
        return rows or old, bool(rows) and last + METERING_SETTLES < today

    def _volumes(self, side: str, day: date, today: date, old: Rows) -> tuple[Rows, bool]:
        reply = self._api.get(f"/balancing/settlement/acceptance/volumes/all/{side}/{day}")
        grid_ids = set(self.units.values()) - {None}
        rows = [row for row in reply if row.get("bmUnit") in self.units or row.get("nationalGridBmUnit") in grid_ids]
        # A recalculation replaces a period's rows, so an acceptance that it drops is withdrawn.
        recalculated, present = {row.get("settlementPeriod") for row in reply}, set(map(_identity, rows))
        for row in (row for row in old if _identity(row) not in present):
            rows.append({**row, "totalVolumeAccepted": 0} if row.get("settlementPeriod") in recalculated else row)
        return rows, bool(reply) and day + VOLUMES_SETTLE < today


def _identity(row: dict[str, object]) -> tuple[object, ...]:
    return row.get("nationalGridBmUnit") or row.get("bmUnit"), row.get("settlementPeriod"), row.get("acceptanceId")
