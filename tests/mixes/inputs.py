"""Seeded random mixes of every kind of input, as the records that two farms' feeds might send."""

import json
import math
import random
from datetime import UTC, datetime
from typing import NamedTuple

from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.settings import Settings
from galecast.wire.records import READINGS_FOLLOW, Record
from tests.data import FIRST

FARMS = "A", "B"
START, HOUR, DAY, YEAR = FIRST * 1800, 3600, 86_400, 365 * 86_400
# What databases and spreadsheets write for a time that is unknown, or has no end.
PLACEHOLDERS = (
    "0001-01-01T00:00:00+05:00",
    "1899-12-30T00:00:00Z",
    "1970-01-01T00:00:00Z",
    "1971-01-01T00:00:00Z",
    "2099-12-31T00:00:00Z",
    "9999-12-31T00:00:00Z",
    "9999-12-31T23:59:59-05:00",
)


class Sent(NamedTuple):
    arrival: int  # In seconds.
    kind: str
    message: dict
    history: str | None = None

    @property
    def record(self):
        key, value = self.message["farm_id"].encode(), json.dumps(self.message).encode()
        return Record(1000 * self.arrival, f"wind.{self.kind}", 0, 0, key, value, history=self.history)


class Mix(NamedTuple):
    settings: Settings
    sent: list[Sent]  # In order of arrival.


def mix(seed):
    rng = random.Random(seed)
    settings = Settings(
        period_minutes=rng.choice([30, 30, 60]),
        steps=rng.choice([1, 4, 12]),
        revision_window=rng.choice([4, 24, 96]),
        day_ahead_hours=rng.choice([12, 48]),
        training_days=2,
        shadow_models=rng.sample(["bayes-nu", "history-only", "persistence"], rng.randint(1, 2)),
    )
    count = rng.randint(200, 400)
    sent = [each for farm_id in FARMS for each in Feeds(farm_id, settings.period_seconds, count, rng).sent()]
    return Mix(settings, sorted(sent, key=lambda each: each.arrival))


class Feeds:
    """One farm's feeds. Each farm draws how often each fault happens, so that one mix is clean and the next is not."""

    def __init__(self, farm_id, seconds, count, rng):
        self.farm_id, self.seconds, self.count, self.rng = farm_id, seconds, count, rng
        self.capacity = rng.choice([0.9, 100, 100, 1200])
        self.power = simulated_power(count + 200, 100, rng.randrange(10**6))
        self.speeds = simulated_speeds(self.power, 100, rng.randrange(10**6)).tolist()
        self.power = (self.power * self.capacity / 100).tolist()
        self.p_wrong_time, self.p_disorder = rng.choice([0, 0.005, 0.03]), rng.choice([0, 0.01, 0.06])

    def sent(self):
        feeds = {
            "metering": self.readings(),
            "balancing": self.actions(),
            "outlooks": [run for source in range(self.rng.choice([0, 1, 1, 2])) for run in self.runs(f"s{source}")],
            "outages": self.notices(),
        }
        for kind, feed in feeds.items():
            for arrival, fields in feed:
                history = READINGS_FOLLOW if arrival // HOUR % 5 == 0 else None
                yield from self.disordered(Sent(arrival, kind, {"farm_id": self.farm_id, **fields}, history))

    def chance(self, probability):
        return self.rng.random() < probability

    def start_of(self, index):
        return START + index * self.seconds

    def stretch(self, probability):
        """Some periods in a row, which may last to the end; or, with the remaining probability, none."""
        first = self.rng.randrange(self.count)
        return range(first, first + self.rng.choice([3, 30, 150, self.count])) if self.chance(probability) else ()

    def time(self, seconds):
        """A time as text, which is now and then a placeholder or years off."""
        if self.chance(self.p_wrong_time):
            if self.chance(0.5):
                return self.rng.choice(PLACEHOLDERS)
            seconds += self.rng.choice([-30, -1, 1, 36]) * YEAR
        return datetime.fromtimestamp(seconds, UTC).isoformat()

    def disordered(self, sent):
        """A record on time, early or late, and perhaps a repeat of it."""
        shift = self.rng.choice([-4 * DAY, -HOUR, HOUR, 5 * HOUR, DAY, 6 * DAY]) * self.chance(self.p_disorder)
        yield sent._replace(arrival=sent.arrival + shift)
        if self.chance(self.p_disorder):
            yield sent._replace(arrival=sent.arrival + self.rng.randrange(2 * DAY))

    def readings(self):
        rng, delay = self.rng, self.rng.choice([60, 60, 60, 3 * HOUR, 3 * DAY])
        dead, frozen, zeros, in_kw, finer, switched_off = map(self.stretch, (0.4, 0.2, 0.2, 0.1, 0.2, 0.1))
        declared = rng.choice([{}, {"capacity_mw": self.capacity}, {"capacity_mw": self.capacity / 3}])
        for index in (index for index in range(self.count) if index not in dead):
            power = self.power[frozen[0] if index in frozen else index] * (index not in zeros)
            power *= 1000 if index in in_kw else 1
            fields = {"power_mw": power} | ({"capacity_mw": 0} if index in switched_off else declared)
            start, arrival = self.start_of(index), self.start_of(index + 1) + delay
            if index in finer:
                for offset in range(0, self.seconds, 600):
                    yield arrival, fields | {"period_start": self.time(start + offset), "interval_minutes": 10}
                continue
            if self.chance(self.p_disorder):
                fields |= rng.choice(
                    [
                        {"available_mw": 1.5 * power},
                        {"curtailed": True},
                        {"parts_mw": [power, None, 0]},
                        {"power_mw": rng.choice([-1e9, 1e9])},
                    ]
                )
            yield arrival, fields | {"period_start": self.time(start)}
            if self.chance(self.p_disorder):
                revised = {"period_start": self.time(start), "power_mw": power / 2, "revision": rng.randint(0, 2)}
                yield arrival + rng.randrange(DAY), revised

    def actions(self):
        rng, delay = self.rng, self.rng.choice([-HOUR, 120, 2 * HOUR])
        for index in (index for index in self.stretch(0.4) if index < self.count and self.chance(0.3)):
            fields = {
                "period_start": self.time(self.start_of(index)),
                "side": rng.choice(["bid", "bid", "offer"]),
                "volume_mwh": rng.choice([0, 0.1, 0.1, 2]) * self.capacity,
                "derived": self.chance(0.2),
            }
            yield self.start_of(index + 1) + delay, fields

    def runs(self, source):
        rng, dead, wrong = self.rng, self.stretch(0.7), self.stretch(0.2)
        when = rng.choice(["time", "period_start"])
        what, values = rng.choice([("wind_speed_ms", self.speeds), ("power_mw", self.power)])
        for index in (index for index in range(0, self.count, rng.choice([12, 24])) if index not in dead):
            scale = rng.choice([0, 3.6]) if index in wrong else 1
            points = [
                {when: datetime.fromtimestamp(self.start_of(at), UTC).isoformat(), what: scale * values[at]}
                for at in range(index, index + rng.choice([1, 20, 110, 110]), 2)
            ]
            if self.chance(5 * self.p_wrong_time):
                points[-1][when] = rng.choice(PLACEHOLDERS)
            available_at = self.start_of(index) + rng.choice([0, 1, 700])
            yield available_at, {"source": source, "available_at": self.time(available_at), "points": points}

    def notices(self):
        """Notices that the meter never bears out. Many stand for the whole mix, and many come long after their date."""
        rng = self.rng
        for _ in range(rng.choice([0, 2, 8])):
            arrival = self.start_of(rng.randrange(self.count))
            available_at = arrival - rng.choice([0, 0, HOUR, 4 * DAY, 20 * DAY])
            starts = [available_at + rng.randrange(-DAY, DAY) for _ in range(rng.choice([0, 1, 1, 3]))]
            spans = [
                {
                    "start": self.time(start),
                    "end": self.time(start + rng.choice([0, HOUR, DAY, YEAR, YEAR])),
                    "unavailable_mw": rng.choice([0, 0.15, 0.5, 1, 1, 1000]) * self.capacity,
                }
                for start in starts
            ]
            fields = {"outage_id": rng.choice("abcd"), "revision": rng.randint(0, 2), "unit": rng.choice([None, "1"])}
            yield arrival, fields | {"available_at": self.time(available_at), "spans": spans}


def with_other_values_after(sent, seconds, period_seconds):
    """The same records, with other values in those that a forecast from the origin that ends at `seconds` must not see.

    Different values stay different, so that the same records are repeats and the same forecasts are issued.
    """

    def changed(fields):
        amounts = {"power_mw", "volume_mwh", "wind_speed_ms", "unavailable_mw"}
        found = fields | {name: fields[name] * 0.6 for name in amounts & fields.keys()}
        return found | {name: list(map(changed, fields[name])) for name in {"points", "spans"} & fields.keys()}

    def is_later(arrival, message):
        if "period_start" in message:
            return datetime.fromisoformat(message["period_start"]).timestamp() >= seconds
        # A current or a day-ahead forecast also sees what became known in the period after its origin.
        available_at = math.ceil(datetime.fromisoformat(message["available_at"]).timestamp())
        return min(available_at, arrival) >= seconds + period_seconds

    return [
        each._replace(message=changed(each.message)) if is_later(each.arrival, each.message) else each for each in sent
    ]
