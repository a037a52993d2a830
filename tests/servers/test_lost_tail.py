"""A broker that comes back without the last records that it had acknowledged."""

import signal

import pytest

from galecast.errors import GalecastError
from galecast.jobs.doctor import examine
from galecast.jobs.rebuild import Rebuild
from galecast.jobs.recover import recover
from tests.data import at, fleet
from tests.faults.harness import LONG
from tests.site import wait_until


def metering_log(site):
    [segment] = (site.stack.kafka.folder / f"{site.topics.by_kind['metering']}-0").glob("*.log")
    return segment


@pytest.mark.long
def test_a_lost_tail_is_noticed_and_no_record_after_it_is_skipped(new_site, stack):
    """One restart serves all: new records that pass the old offset, that do not, and a worker that stays up."""
    passed, short, by_sender, running = sites = [new_site(init=False, partitions=1, steps=1) for _ in range(4)]
    by_sender.create_topic(by_sender.topics.by_kind["metering"], partitions=1)
    sizes = {}
    for site in sites:
        site.init()
        site.send(fleet(1, 10))
        sizes[site] = metering_log(site).stat().st_size
        site.send(fleet(1, 5, start=10))
        site.run()
    worker = running.spawn("run", env={"GALECAST_KAFKA_SESSION_TIMEOUT_MS": "60000" if LONG else "2000"})
    running.send(fleet(1, 1, start=15))
    wait_until(lambda: not running.lag("run"))

    # So that the producers are first. In the long version, the worker still has its partition when it wakes.
    worker.send_signal(signal.SIGSTOP)
    stack.kafka.process.kill()
    stack.kafka.process.wait()
    try:
        for site, size in sizes.items():
            with metering_log(site).open("r+b") as segment:
                segment.truncate(size)
    finally:
        stack.kafka.start()
    new = {passed: 8, short: 2, by_sender: 8, running: 8}
    for site, count in new.items():
        site.send(fleet(1, count, start=20))
    worker.send_signal(signal.SIGCONT)
    assert worker.wait(120) == 1 and "lost the tail" in worker.log().splitlines()[-1]

    for site, count in new.items():
        site.configure()
        assert any("lost the tail" in problem.text for problem in examine(site.settings))
        with pytest.raises(GalecastError, match=r"lost the tail.*galecast recover"):
            site.run()
        with pytest.raises(GalecastError, match="--accept-loss"):
            list(recover(site.kafka, site.engine, accept_loss=False))
        [said] = recover(site.kafka, site.engine, accept_loss=True)
        assert said.endswith(f"goes on from offset {0 if site is by_sender else 10}")
        assert list(recover(site.kafka, site.engine, accept_loss=True)) == []
        site.run()
        origins = [*range(16 if site is running else 15), *range(20, 20 + count)]
        assert [f["origin"] for f in site.read(site.topics.forecasts)] == [at(i) for i in origins]
        with pytest.raises(GalecastError, match="rebuild --accept-loss"):
            Rebuild(site.kafka, site.engine).run()
