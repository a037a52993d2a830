"""The day-ahead forecast with healthy feeds, storms, broken feeds, a new farm and a notice. Run by `make quality`."""

import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from galecast.farm.flags import OUTLOOK_MISMATCH, OUTLOOK_STALE, names
from galecast.farm.recording.outlooks import Outlooks
from galecast.ingest.options import ReadOptions
from galecast.ingest.reader import read
from galecast.settings import Settings
from galecast.study.series import farm_series
from tests import weather
from tests.weather import LOW, MEDIAN, day_ahead

STEPS = {"gefcom2012": (13, 36), "gefcom2014": (1, 24), "europe": (11, 34), "longyuan": (20, 43)}
MONTH, WEEK = 30 * 24, 7 * 24


def load(folder, name):
    """A set's farms, by the hour. GEFCom 2012's runs have holes from 2011, so it ends there."""
    farms = farm_series(read([folder / name], ReadOptions(), 3600), Settings(period_minutes=60))[0]
    end = datetime(2011, 1, 1, tzinfo=UTC).timestamp() // 3600 if name == "gefcom2012" else np.inf
    return [weather.part(farm, 0, end) for farm in farms]


def healthy(farms, steps):
    """After each farm's first two months, with a meter that is a week late."""
    flags, is_climatology, weeks = [], [], []
    for farm in farms:
        ours, usual = day_ahead(farm, 7, steps, since=farm.period[0] + 2 * MONTH)
        flags += ours.flags.tolist()
        is_climatology += (ours.quantiles == usual.quantiles).all(axis=(1, 2)).tolist()
        week, is_scored = (ours.origin[:, None] - ours.origin[0]) // WEEK + 0 * ours.period, ~np.isnan(ours.outcome)
        is_whole = np.bincount(week[is_scored]) >= 0.7 * WEEK
        losses = [np.bincount(week[is_scored], each.loss[is_scored])[is_whole] for each in (ours, usual)]
        weeks += (losses[0] / losses[1]).tolist()
    flagged = {flag: np.mean([flag in names(each) for each in flags]) for flag in ("outlook_mismatch", "storm")}
    return (
        f"mismatched {flagged['outlook_mismatch']:.2%}; storm {flagged['storm']:.2%}; "
        f"fell to climatology {np.mean(is_climatology):.2%}; of {len(weeks)} farm-weeks, "
        f"{np.mean(np.array(weeks) > 1):.1%} lost to climatology, and the worst was {max(weeks):.2f} of it"
    )


def storms(farms, steps):
    """A storm each month, from the third."""
    other_days, first, last = [], [], []
    for farm in farms:
        since = farm.period[0] + 2 * MONTH
        stormy, periods = weather.with_storms(farm, np.arange(since + 100, farm.period[-1] - WEEK, MONTH + 5))
        ours, calm = (next(day_ahead(each, 0, steps, since)) for each in (stormy, farm))
        is_other = ~np.isin(ours.period // 24, periods // 24)
        other_days.append([np.nansum(each.loss[is_other]) for each in (ours, calm)])
        first += ours.quantiles[np.isin(ours.period, periods[0]), LOW].tolist()
        last += ours.quantiles[np.isin(ours.period, periods[-1]), MEDIAN].tolist()
    ratio = np.divide(*np.sum(other_days, axis=0))
    return f"other days {ratio:.3f}; first 10% quantile {np.mean(first):.1f} MW; last median {np.mean(last):.1f} MW"


def broken_feeds(farms, steps):
    """Over the month after a break, with a meter that is 16 days late. Wrong is over twice a healthy feed's error."""
    found = {}
    for number, (farm, other) in enumerate(zip(farms, farms[len(farms) // 2 :] + farms, strict=False)):
        start = farm.period[0] + 4 * MONTH + 3 * 24 * (number % 10)
        farm = weather.part(farm, 0, start + MONTH)
        sound, usual = day_ahead(farm, 16, steps, start)
        ways = {
            name: weather.scaled(farm, factor, start)
            for name, factor in (("zeros", 0), ("knots", 1.944), ("km/h", 3.6))
        }
        ways["renamed"] = weather.with_runs_of(farm, farm, start, suffix="-2")
        ways["swapped"] = weather.with_runs_of(farm, other, start)
        for name, broken in ways.items():
            ours = next(day_ahead(broken, 16, steps, start))
            sound_error = np.interp(ours.origin, sound.origin, np.nansum(sound.error, axis=1))
            is_wrong = np.nansum(ours.error, axis=1) > 2 * sound_error
            is_silent = is_wrong & (ours.flags & (OUTLOOK_MISMATCH | OUTLOOK_STALE) == 0)
            found.setdefault(name, []).append((is_silent.mean(), np.nansum(ours.loss), np.nansum(usual.loss)))
    means = {name: np.mean(rows, axis=0) for name, rows in found.items()}
    return "; ".join(f"{name} {silent:.0%}, {ours / usual:.2f}" for name, (silent, ours, usual) in means.items())


def standing_notice(farms, steps):
    """The loss under a notice of 15% that stands throughout, as a share of that of the same farm with no notice."""
    found = []
    for case in ("false", "caps", "scales"):
        pairs = [(weather.with_standing_notice(farm, 0.15, case), farm.period[0] + 2 * MONTH) for farm in farms]
        losses = [[np.nansum(next(day_ahead(each, 0, steps, since)).loss) for each in pair] for pair, since in pairs]
        found.append(f"{case} {np.divide(*np.sum(losses, axis=0)):.3f}")
    return "; ".join(found)


def new_farms(farms, steps, delay_days=0):
    """A farm's MAE as a share of its only source's, from a start every three weeks, with no declared capacity."""
    first_months, later_months = [], []
    for farm in farms:
        farm = farm._replace(outlooks=Outlooks({("operator", True): farm.outlooks.runs["operator", True]}))
        for start in range(farm.period[0], farm.period[-1] - 3 * MONTH, 3 * WEEK):
            new = weather.part(farm, start, start + 3 * MONTH)
            if (new.period < start + MONTH).sum() < MONTH / 2 or len(new.period) < 2 * MONTH:
                continue
            ours = next(day_ahead(new, delay_days, steps))
            for found, issued in (
                (first_months, ours.between(0, start + MONTH)),
                (later_months, ours.between(start + MONTH)),
            ):
                theirs = abs(weather.said_by(new, "operator", issued) - issued.outcome)
                found.append(issued.error[theirs >= 0].sum() / np.nansum(theirs))
    return f"{len(first_months)} starts; " + "; ".join(
        f"{name} {np.mean(found):.3f}, at worst {max(found):.3f}, over {limit} in {(np.array(found) > limit).sum()}"
        for name, found, limit in (("first month", first_months, 1.05), ("next two", later_months, 1))
    )


def main(folder):
    for name, steps in STEPS.items():
        farms = load(folder, name)
        parts = {"longyuan": [new_farms], "europe": []}.get(name, [storms, broken_feeds, standing_notice])
        for part in (healthy, *parts):
            print(f"{name}, {part.__name__}: {part(farms, steps)}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
