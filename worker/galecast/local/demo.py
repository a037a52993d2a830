"""What `galecast demo` streams, and the services that it runs."""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.jobs.lag import has_unpublished, lags
from galecast.jobs.loading import Load
from galecast.jobs.progress import Bar
from galecast.jobs.send import send
from galecast.local.simulate import simulated_power, simulated_speeds
from galecast.services.roles import FLEET_SERVICE, SCORER, SERVICES, WORKER
from galecast.settings import PREFIX, Settings
from galecast.store.fleets import with_waiting_reports
from galecast.stream.kafka import Kafka, Sender
from galecast.wire.messages import Balancing, Input, Metering, Outage, OutageSpan, Outlook, Point
from galecast.wire.topics import Topics

FARMS = {"SIM-BRAE": 48.0, "SIM-FIRTH": 400.0, "SIM-MOOR": 130.0, "SIM-SANDS": 220.0, "SIM-WOLD": 90.0}
PORTFOLIO = "SIM-BOOK", ("SIM-BRAE", "SIM-MOOR", "SIM-SANDS")
UNDECLARED = "SIM-SANDS"
HISTORY_DAYS, SPARE_DAYS = 45, 30
CURTAILED, STICKING, SILENT = "SIM-MOOR", "SIM-FIRTH", "SIM-WOLD"
SILENT_HOURS = 20  # One meter stops this long before the history's end, while its weather runs keep coming.
OUTAGE_HOURS = 14, 26  # Half of one farm is announced to be out between these times after the history's end.
ACTIONS_LATE, CURTAILED_AT_END = 2, 8  # In periods. The history ends in a curtailment whose last actions are not in.
LATE_PERIODS, STUCK_HOURS = 100, 12  # At the history's end: for how long actions come late, and a meter is stuck.


class SimulatedFleet:
    """The demo's farms, and the messages that they send."""

    def __init__(self, settings: Settings, held_back_days: int) -> None:
        """Simulate a fleet whose history ends `held_back_days` ago, which leaves periods to send afterwards."""
        self._seconds, per_day = settings.period_seconds, 86_400 // settings.period_seconds
        self._history = HISTORY_DAYS * per_day
        self._first = int(time.time()) // self._seconds - self._history - held_back_days * per_day
        self._periods = self._history + SPARE_DAYS * per_day
        self._power = {
            farm: simulated_power(self._periods, size, seed, settings.period_minutes)
            for seed, (farm, size) in enumerate(FARMS.items())
        }
        # Whatever the simulated wind, there must be something to curtail at the end.
        windiest = int(np.convolve(self._power[CURTAILED], np.ones(CURTAILED_AT_END), "valid").argmax())
        self._power[CURTAILED] = np.roll(self._power[CURTAILED], self._history - CURTAILED_AT_END - windiest)
        self._speeds = {
            farm: simulated_speeds(self._power[farm], size, seed, settings.period_minutes).tolist()
            for seed, (farm, size) in enumerate(FARMS.items())
        }
        self._run_every, self._run_length = max(per_day // 4, 1), 2 * per_day + settings.steps
        self._missing = np.random.default_rng(0).random(self._periods) < 0.02
        self._missing[self._history - 1] = False

    def _start(self, index: int) -> datetime:
        return datetime.fromtimestamp((self._first + index) * self._seconds, UTC)

    def _withheld(self, index: int) -> float:
        """The MW that the curtailed farm withholds in a period."""
        power = float(self._power[CURTAILED][index])
        now_and_then = power > FARMS[CURTAILED] / 2 and index % 100 < 12
        return max(power, 0.0) / 2 if now_and_then or 0 < self._history - index <= CURTAILED_AT_END else 0.0

    def _period(self, index: int) -> Iterator[Input]:
        late = self._history - LATE_PERIODS
        due = [index] if index < late else [index - ACTIONS_LATE] if index - ACTIONS_LATE >= late else []
        for period in filter(self._withheld, due):
            volume = -self._withheld(period) * self._seconds / 3600
            yield Balancing(CURTAILED, self._start(period), "bid", volume, str(period))
        if index == self._history - 1:
            start, end = (self._start(index + hours * 3600 // self._seconds) for hours in OUTAGE_HOURS)
            yield Outage(UNDECLARED, "cable", self._start(index), [OutageSpan(start, end, FARMS[UNDECLARED] / 2)])
        for farm, size in FARMS.items():
            if index % self._run_every == 0:
                speeds = enumerate(self._speeds[farm][index : index + self._run_length], index)
                points = [Point(period_start=self._start(at), wind_speed_ms=speed) for at, speed in speeds]
                yield Outlook(farm, "simulated", self._start(index), points)
            power = float(self._power[farm][index]) - (farm == CURTAILED) * self._withheld(index)
            if farm == STICKING and 0 < (self._history - index) * self._seconds <= STUCK_HOURS * 3600:
                power = 0.6 * size
            has_stopped = farm == SILENT and (self._history - index) * self._seconds <= SILENT_HOURS * 3600
            if not (has_stopped or (farm == "SIM-BRAE" and self._missing[index])):
                yield Metering(farm, self._start(index), power, capacity_mw=None if farm == UNDECLARED else size)

    def send_history(self, kafka: Kafka, bar: Bar) -> None:
        late = self._history - LATE_PERIODS
        messages = [message for index in range(late) for message in self._period(index)]
        messages.sort(key=_by_day_and_kind)
        messages += [message for index in range(late, self._history) for message in self._period(index)]
        send(kafka, messages, len(messages), bar, Load(kafka, dict.fromkeys(FARMS, self._first + late - 1)))
        sender = Sender(kafka)
        sender.send(
            Topics.of(kafka.settings).by_kind["metering"], b"SIM-BRAE", b'{"farm_id": "SIM-BRAE", "power_mw": NaN}'
        )
        sender.flush()

    def trickle(self, kafka: Kafka) -> None:
        """Send a period every two seconds until the fleet has caught up with the clock, and then in real time."""
        for index in range(self._history, self._periods):
            time.sleep(max(2.0, self._start(index + 1).timestamp() - time.time()))
            send(kafka, self._period(index), 0)


def _by_day_and_kind(message: Input) -> tuple[date, bool, bool]:
    """An order with few changes of topic, since each costs a wait for the broker."""
    if isinstance(message, Outlook | Outage):
        return (message.available_at - timedelta(seconds=1)).date(), False, True
    return message.period_start.date(), isinstance(message, Metering), False


class Services:
    """The demo's running services."""

    def __init__(self, processes: dict[str, "subprocess.Popen[bytes]"], folder: Path) -> None:
        self._processes, self._folder = processes, folder

    def await_idle(self, kafka: Kafka, engine: Engine, partitions: int, bar: Bar) -> None:
        topics, settled = Topics.of(kafka.settings), 0
        total = sum(kafka.ends((topic, p) for topic in topics.all_inputs for p in range(partitions)).values())
        while settled < 2:
            time.sleep(0.3)
            for name, process in self._processes.items():
                if process.poll() is not None:
                    raise GalecastError(f"`galecast {name}` stopped. See {self._folder / name}.log.")
            with engine.connect() as connection:
                # In this order, since each one's lag is final only once those before it have published everything.
                for name in (WORKER, FLEET_SERVICE, SCORER):
                    lag = {service: behind.total for service, behind in lags(kafka, connection).items()}
                    if working := lag.get(name) != 0 or has_unpublished(kafka, connection):
                        break
                working = working or bool(with_waiting_reports(connection))
            bar("Forecasting", total - lag["run"], total)
            unscored = math.ceil(lag["score"] / (len(kafka.settings.models) + 1))  # In readings.
            bar("Scoring", max(total - lag["run"] - unscored, 0), total)
            # Kafka shows a committed transaction to readers a moment after it tells the producer.
            settled = 0 if working else settled + 1


def write_portfolio(folder: Path) -> Path:
    name, members = PORTFOLIO
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder.resolve() / "portfolios.csv").write_text(
        "portfolio_id,farm_id\n" + "".join(f"{name},{farm}\n" for farm in members)
    )
    return path


def environment(settings: Settings, servers: dict[str, str]) -> dict[str, str]:
    """The settings that the demo's services run with."""
    secrets = {
        "kafka_properties",
        "database_url",
        "open_meteo_api_key",
        "schema_registry_url",
        "schema_registry_properties",
    }
    values = settings.model_dump(exclude=secrets, exclude_defaults=True)
    texts = {
        name: json.dumps(value) if isinstance(value, tuple | dict) else str(value) for name, value in values.items()
    }
    return {PREFIX + name.upper(): text for name, text in texts.items()} | servers


@contextmanager
def services(folder: Path) -> Iterator[Services]:
    """The services, as processes of their own, set up by the .env in `folder` and by nothing else."""
    clean = {name: value for name, value in os.environ.items() if not name.upper().startswith(PREFIX)}
    with ExitStack() as cleanup:
        processes = {}
        for name in SERVICES:
            log = cleanup.enter_context((folder / f"{name}.log").open("wb"))
            command = [sys.executable, "-P", "-m", "galecast", name]
            processes[name] = cleanup.enter_context(
                subprocess.Popen(command, cwd=folder, env=clean, stdout=log, stderr=log)
            )
            cleanup.callback(processes[name].terminate)
        yield Services(processes, folder)
