"""A real service with a fault or a defect put in: `python -m tests.faults.victim run`. The product has no such hooks.

FAULT is `what@where`, and strikes the second time that the place is reached; `dawdle` strikes every time.
DEFECT takes out a safeguard.
"""

import os
import signal
import time

from galecast import cli
from galecast.services import assignment
from galecast.services.fleet_service import FleetService
from galecast.services.forecaster import Forecaster
from galecast.services.scorer import Scorer
from galecast.store import leases
from galecast.stream import kafka, publisher

WHAT, _, WHERE = os.environ.get("FAULT", "").partition("@")
reached = 0


def strike(where):
    global reached
    reached += where == WHERE
    if where == WHERE and WHAT == "dawdle":
        return time.sleep(0.2)
    if where == WHERE and reached == 2:
        print(f"struck at {where}", flush=True)
        if WHAT == "stall":  # Only this thread stops, so heartbeats go on and it is the poll interval that runs out.
            time.sleep(8)
        else:
            os.kill(os.getpid(), {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "term": signal.SIGTERM}[WHAT])


def around(owner, name, before=None, after=None):
    original = getattr(owner, name)

    def wrapped(*arguments, **options):
        strike(before)
        result = original(*arguments, **options)
        strike(after)
        return result

    setattr(owner, name, wrapped)


class WatchedProducer(kafka.Producer):
    def send_offsets_to_transaction(self, *arguments):
        self.flush()
        strike("records_sent")
        super().send_offsets_to_transaction(*arguments)
        strike("offsets_sent")


def unfenced(self, connection, positions, outgoing, original=leases.Lease.advance):
    for row in connection.execute(leases.select(leases.progress).where(self.key.rows)):
        self.epochs[row.partition], self.positions[row.partition] = row.epoch, leases.Position(row.offsets, {})
    original(self, connection, positions, outgoing)


if __name__ == "__main__":
    if os.environ.get("DEFECT") == "no_fencing":
        leases.Lease.advance = unfenced
    if os.environ.get("DEFECT") == "no_outbox":
        leases._encode = lambda outgoing: None
    kafka.Producer = WatchedProducer
    for service in (Forecaster, Scorer, FleetService):
        around(service, "process", after="processed")
        around(service, "save", after="in_database_transaction")
    around(assignment.Assignment, "_publish", before="database_committed")
    around(publisher.Publisher, "publish", after="kafka_committed")
    around(kafka.Sender, "flush", after="flushed")
    cli.main()
