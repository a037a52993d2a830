"""Outlooks from Open-Meteo, into a folder that the reader understands.

Past runs come from its Single Runs API, and the newest from its Forecast API.
"""

import hashlib
import math
import re
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import httpx
import polars as pl

from galecast.errors import GalecastError
from galecast.ingest.layouts.headers import LISTED_FARMS
from galecast.ingest.remote.web import JsonService, Refused, Unavailable
from galecast.ingest.tables import cells
from galecast.ingest.tables.lists import read_list
from galecast.settings import Settings
from galecast.whole_files import save_whole

SPEED, DIRECTION = "wind_speed_100m", "wind_direction_100m"
# A run is named by when it began. Open-Meteo gives 4 to 6 hours until a global one is out, and 2 more for some.
PUBLISHED_AFTER = timedelta(hours=8)
DAYS, PLACES_PER_REQUEST = 4, 50  # The days count from midnight, and a run must reach 48 hours beyond its evening.
LIVE_CALLS_A_DAY = 9000  # Of the 10,000 that the free service allows. Each place in a request counts as one.
SIDES, AROUND_DEGREES = {"north": (1, 0), "east": (0, 1), "south": (-1, 0), "west": (0, -1)}, 0.25  # About 28 km.
MOST_FARMS_WITH_SIDES = 75  # Beyond this, five points a farm could not be fetched each hour on the free service.
CREDIT = "Weather data by Open-Meteo.com, under CC BY 4.0. Its free service is for non-commercial use only."


class Place(NamedTuple):
    """A farm's coordinates, in degrees."""

    farm_id: str
    latitude: float
    longitude: float
    side: str = ""  # Of the farm, for a grid point around it.


def read_places(path: Path) -> list[Place]:
    advice = "coordinates need the columns farm_id, latitude and longitude, in degrees, and one row a farm"
    columns = LISTED_FARMS, ("latitude", "lat"), ("longitude", "lon", "long", "lng")
    table, (farm, latitude, longitude) = read_list(path, None, advice, *columns)
    if table.frame.is_empty():
        raise GalecastError(f"{path}: {advice}.")
    places: dict[str, Place] = {}
    degrees = (cells.numbers(table, header, None) for header in (latitude, longitude))
    for place in (Place(*row) for row in zip(cells.ids(table, farm), *degrees, strict=True)):
        if None in place or abs(place.latitude) > 90 or abs(place.longitude) > 180 or place.farm_id in places:
            raise GalecastError(f"{path}: {advice}. Mend the row of {place.farm_id!r}.")
        places[place.farm_id] = place
    return sorted(places.values())


def with_points_around(farms: list[Place]) -> list[Place]:
    """Each farm, followed by a point to each side. A model often has the weather a little out of place."""
    found = []
    for farm in farms:
        found.append(farm)
        for side, (north, east) in SIDES.items():
            latitude = min(max(farm.latitude + north * AROUND_DEGREES, -90), 90)
            longitude = farm.longitude + east * AROUND_DEGREES / max(math.cos(math.radians(farm.latitude)), 0.1)
            found.append(Place(farm.farm_id, round(latitude, 4), round((longitude + 180) % 360 - 180, 4), side))
    return found


class OpenMeteo(JsonService):
    """One of Open-Meteo's two APIs."""

    def _is_refusal(self, reply: httpx.Response) -> bool:
        # For ten places or more it streams the reply, and so has sent status 200 before it finds the run missing.
        return super()._is_refusal(reply) or b"modelRunUnavailable" in reply.content[-200:]

    def _asked_wait(self, reply: httpx.Response) -> float:
        """The time until the limit that the reply names is reset. It sends no Retry-After."""
        if reason := re.search(r"Daily API request limit[^\"]*", reply.text):
            raise Unavailable(
                f"Open-Meteo says: {reason[0]} Each place counts as a call. Run the command again then: it resumes."
            )
        if "Hourly API request limit" in reply.text:
            return 3600 - time.time() % 3600 + 1
        return 60 if "Minutely API request limit" in reply.text else super()._asked_wait(reply)


class OutlookFetcher:
    """Keeps a folder up to date with one weather model's runs for some places."""

    def __init__(
        self,
        settings: Settings,
        folder: Path,
        places: list[Place],
        model: str,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._live = OpenMeteo("Open-Meteo", settings.open_meteo_url, "GALECAST_OPEN_METEO_URL", sleep)
        self._past = OpenMeteo("Open-Meteo", settings.open_meteo_runs_url, "GALECAST_OPEN_METEO_RUNS_URL", sleep)
        self._key, self.places, self.model = settings.open_meteo_api_key.get_secret_value(), places, model
        self.is_free = not self._key
        # The free service's calls for a day must last the day.
        self.least_seconds_between_polls = 86_400 * len(places) / LIVE_CALLS_A_DAY if self.is_free else 0.0
        # A farm's own point alone keeps the tag that earlier releases gave it, so that their folders resume.
        tag = hashlib.sha256(repr((places, model)).replace(", side=''", "").encode()).hexdigest()[:8]
        self._folder = folder / "outlooks" / tag
        self._last_live: pl.DataFrame | None = None

    def has_past_run(self, began: datetime) -> bool:
        return self._path_of(began).exists()

    def past_run(self, began: datetime) -> None:
        """Get the run that began at this time."""
        points = self._points(self._past, {"run": f"{began:%Y-%m-%dT%H:%M}"})
        self._save(self._path_of(began), points, began + PUBLISHED_AFTER)

    def times_of_past_fetches(self) -> list[datetime]:
        """When each of the folder's past runs was saved. The files keep this through a restart."""
        return [datetime.fromtimestamp(path.stat().st_mtime, UTC) for path in self._folder.glob("run_*.csv")]

    def _path_of(self, began: datetime) -> Path:
        return self._folder / f"run_{began:%Y-%m-%dT%H}.csv"

    def newest(self, clock: Callable[[], datetime]) -> int:
        """Get the newest run, which is available from now on. Returns 1 if it is a new one, and so was saved."""
        points = self._points(self._live, {})
        if self._last_live is not None and points.equals(self._last_live):
            return 0
        now = clock().replace(microsecond=0) + timedelta(seconds=1)
        self._save(self._folder / f"live_{now:%Y-%m-%dT%H%M%S}.csv", points, now)
        self._last_live = points
        return 1

    def _points(self, service: JsonService, which: dict[str, str]) -> pl.DataFrame:
        query = {"hourly": f"{SPEED},{DIRECTION}", "models": self.model, "forecast_days": DAYS, **which}
        query["cell_selection"] = "nearest"  # The default would move a farm near the coast ashore.
        query |= {"wind_speed_unit": "ms", "timeformat": "unixtime"} | ({"apikey": self._key} if self._key else {})
        rows = []
        for at in range(0, len(self.places), PLACES_PER_REQUEST):
            places = self.places[at : at + PLACES_PER_REQUEST]
            _, latitudes, longitudes, _ = (",".join(map(str, column)) for column in zip(*places, strict=True))
            where = {"latitude": latitudes, "longitude": longitudes}
            replies = service.get("/v1/forecast", query | where, partial(_series, places=len(places)))
            for place, reply in zip(places, replies, strict=True):
                rows += [(place.farm_id, f"open-meteo {self.model} {place.side}".strip(), *point) for point in reply]
        schema = {
            "farm_id": pl.String,
            "source": pl.String,
            "time": pl.Int64,
            "wind_speed_ms": pl.Float64,
            "wind_direction_deg": pl.Float64,
        }
        return pl.DataFrame(rows, schema, orient="row").drop_nulls("wind_speed_ms")

    def _save(self, path: Path, points: pl.DataFrame, available_at: datetime) -> None:
        if points.is_empty():
            raise Refused(f"Open-Meteo has no {SPEED} from {self.model} there. Choose another --weather-model.")
        stamped = points.with_columns(
            pl.from_epoch("time").dt.strftime("%FT%TZ"),
            available_at=pl.lit(f"{available_at:%FT%TZ}"),
        )
        save_whole(path, stamped.write_csv().encode())


def _series(reply: Any, places: int) -> list[list[tuple[int, float | None, float | None]]]:
    """Each place's points. One place's reply is an object, and several's a list."""
    replies = reply if isinstance(reply, list) else [reply]
    if len(replies) != places:
        raise ValueError
    return list(map(_points_of, replies))


def _points_of(place: Any) -> list[tuple[int, float | None, float | None]]:
    if (unit := place["hourly_units"][SPEED]) == "undefined":  # The model lacks the variable.
        return []
    if unit != "m/s":
        raise ValueError
    return list(zip(*(place["hourly"][name] for name in ("time", SPEED, DIRECTION)), strict=True))
