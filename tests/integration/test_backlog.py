"""Backlogs that are larger than what is buffered of them."""

import pytest

from galecast.services import metrics
from galecast.services.loop import Loop
from galecast.services.scorer import Scorer
from galecast.stream import merge
from tests.data import fleet


@pytest.fixture
def small_buffers(monkeypatch):
    monkeypatch.setattr(merge, "BUFFER_BYTES", 0)
    monkeypatch.setattr(merge, "MIN_PARTITION_BYTES", 100_000)


def test_a_range_is_read_whole_and_in_order_though_it_is_paused(new_site, small_buffers):
    site = new_site(partitions=1, batch_size=300)
    site.send(fleet(4, 750))
    batches = list(
        merge.read_range(site.kafka, 0, {site.topics.by_kind["metering"]: 5}, {site.topics.by_kind["metering"]: 2990})
    )
    assert [record.offset for records, _ in batches for record in records] == list(range(5, 2990))
    assert all(offsets == {site.topics.by_kind["metering"]: records[-1].offset + 1} for records, offsets in batches)


def test_the_scorer_gathers_a_partitions_backlog_and_a_stop_meanwhile_loses_nothing(
    new_site, small_buffers, monkeypatch
):
    site, commits = new_site(steps=1), []
    site.send(fleet(6, 100))
    site.run()
    monkeypatch.setattr("galecast.services.scorer.PATIENCE_SECONDS", 60)
    monkeypatch.setattr(metrics, "count_batch", lambda taken, _: commits.extend([taken] if taken else []))

    def stop_while_gathering(self, held, run_batch=Loop._run_batch):
        is_busy = run_batch(self, held)
        if held.gathering:
            self.stopping.set()
        return is_busy

    with monkeypatch.context() as patch:
        patch.setattr(Loop, "_run_batch", stop_while_gathering)
        Loop(site.kafka, site.engine, Scorer(site.settings, site.engine)).run(exit_at_end=True)
    assert site.lag("score")

    site.score()
    partitions = [partition for taken in commits for partition in {partition for _, partition in taken}]
    assert len(partitions) == len(set(partitions)), "a partition was cut into several commits"
    assert sum(taken.total() for taken in commits) == 6 * 100 * 4
    site.cli("replay", "--run", "r")
    assert site.rows("scores") == site.rows("scores", "r") != []
