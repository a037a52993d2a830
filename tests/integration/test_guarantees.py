"""The lines of docs/guarantees.md that no test of a single feature covers."""

import numpy as np
from confluent_kafka import TopicPartition

from galecast.jobs.doctor import examine
from galecast.store import layouts
from galecast.wire.records import partition_of
from galecast_models.model import IntradayModel
from tests.data import FIRST, action, fleet, reading


def test_a_state_that_is_not_finite_is_never_stored(site, monkeypatch):
    site.process(fleet(1, 10))
    query, drive = "SELECT recent, learned, models FROM galecast.checkpoints", IntradayModel._drive
    before = site.sql(query)

    def spoil_after_forecasting(model, state, readings, *rest):
        drive(model, state, readings, *rest)
        # Only at the new reading, so that its forecast is sound and nothing but the state shows the fault.
        if readings.series.period[-1] == FIRST + 10:
            state.shared[:] = np.nan

    monkeypatch.setattr(IntradayModel, "_drive", spoil_after_forecasting)
    site.process([reading("F0", 10, 5.0)])
    [letter] = site.dead_letters()
    assert site.sql(query) == before and letter["reason"] == "farm_failed" and "not finite" in letter["detail"]


def test_each_command_is_safe_to_repeat(site):
    site.process(fleet(2, 110))
    topics = site.topics.forecasts, site.topics.observations

    def stored():
        return site.state(), site.rows("scores"), [site.read(topic) for topic in topics]

    before = stored()
    for command in (["init"], ["doctor"], ["rebuild"], ["recover"], ["repartition", 3], ["retire", "F1"]):
        site.cli(*command)
        site.cli(*command)
        site.process([])
        assert stored() == before, command
    site.cli("reset", "F1")
    assert "there is no live farm" in site.cli("reset", "F1", ok=False).stderr
    assert site.state() == [row for row in before[0] if '"F0"' in row] and site.rows("scores") == before[1]


def test_a_rebuild_corrects_the_models_and_not_the_scores_that_are_final(site):
    site.process(fleet(1, 200))
    state, scores = site.state(), site.rows("scores")
    site.process([action("F0", 20, -5.0)])
    assert [letter["reason"] for letter in site.dead_letters()] == ["too_late"] and site.state() == state
    site.cli("rebuild")
    site.process([])
    assert site.state() != state and site.rows("scores") == scores


def test_a_scorer_that_was_down_past_the_topics_retention_says_so(site):
    site.process(fleet(1, 5))
    site.send(fleet(1, 5, start=5))
    site.run()
    place = site.topics.forecasts, partition_of("F0", 3)
    site.settle(place[0])
    for reply in site.kafka.admin.delete_records([TopicPartition(*place, site.kafka.ends([place])[place])]).values():
        reply.result()
    said = site.cli("score", "--exit-at-end", ok=False).stderr
    assert "were deleted unread" in said and "galecast recover" in said


def test_doctor_says_what_is_lost_without_the_topics_of_the_current_forecast(site):
    assert not examine(site.settings)
    with site.engine.begin() as connection:
        [layout] = layouts.history(connection, site.name)
        del layout.topic_ids[site.topics.current], layout.topic_ids[site.topics.scorer_input]
        layouts.replace(connection, site.name, layout)
    unpublished, unscored = (problem.text for problem in examine(site.settings))
    assert "no current forecast is published" in unpublished and "current forecasts are not scored" in unscored
