"""Open-Meteo's past runs, fetched as far as each day's calls allow."""

import logging
from collections import Counter
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta

import httpx

from galecast.ingest.remote.open_meteo import PUBLISHED_AFTER, OutlookFetcher
from galecast.ingest.remote.web import Refused

RUN_EVERY = timedelta(hours=6)
ARCHIVED_FROM, OTHERS_ARCHIVED_FROM = {"ecmwf_ifs": date(2024, 3, 14)}, date(2026, 4, 2)
# The free service allows 10,000 calls in a UTC day, of which a few are left for retries, and 600 in a minute.
CALLS_A_DAY, CALLS_A_MINUTE = 9800, 600

log = logging.getLogger(__name__)


class Backfill:
    """The past runs that a folder lacks. The newest come first, since they are the most use."""

    def __init__(self, weather: OutlookFetcher, first: date, last: date, now: datetime) -> None:
        """Find the runs to fetch, less those published after `now`, since one would displace a newer live run."""
        if first < (archived_from := ARCHIVED_FROM.get(weather.model, OTHERS_ARCHIVED_FROM)):
            log.warning("Open-Meteo has past runs of %s only from %s.", weather.model, archived_from)
        start, end = _midnight(max(first, archived_from)), _midnight(last + timedelta(1))
        began = (start + n * RUN_EVERY for n in range((end - start) // RUN_EVERY))
        self.missing = [run for run in began if run + PUBLISHED_AFTER <= now and not weather.has_past_run(run)]
        self._weather, self._has_begun = weather, False
        self._refusals: Counter[date] = Counter()  # On each day. They cost calls too.

    def fetch(self, live_runs_a_day: int, today: date, bar: Callable[[str, int, int], None]) -> int:
        """Get as many runs as there are calls to spare for. Returns how many were saved."""
        count, saved, refusal = min(self._allowed(live_runs_a_day, today), len(self.missing)), 0, None
        self._has_begun = True
        for done in range(1, count + 1):
            try:
                self._weather.past_run(self.missing[-1])
                saved += 1
            except Refused as error:
                if error.status == httpx.codes.FORBIDDEN:
                    raise Refused(f"{error} Open-Meteo's Standard plan has no past runs: leave out --from.") from None
                # Its archive has gaps.
                log.warning("The run of %s is left out: %s", f"{self.missing[-1]:%Y-%m-%d %H:%M}Z", error)
                refusal = error
                self._refusals[today] += 1
            self.missing.pop()
            bar("Fetching outlooks", done, count)
        if refusal and not self._weather.times_of_past_fetches():
            raise refusal
        return saved

    def _allowed(self, live_runs_a_day: int, today: date) -> int:
        if not self._weather.is_free:
            return len(self.missing)
        calls_a_run = len(self._weather.places)
        spent = self._refusals[today] + sum(at >= _midnight(today) for at in self._weather.times_of_past_fetches())
        spare = CALLS_A_DAY // calls_a_run - live_runs_a_day - spent
        # Once live data flows, it must not be kept waiting while the service's limit for a minute or an hour passes.
        return min(spare, max(CALLS_A_MINUTE // calls_a_run - 1, 1)) if self._has_begun else spare


def _midnight(day: date) -> datetime:
    return datetime.combine(day, time(), UTC)
