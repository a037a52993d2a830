"""Each promise in docs/guarantees.md has tests. A promise that is added or reworded must name its own here."""

import re

from tests.commands import ROOT

# By the promise's first words, the first words of the tests that fail without it.
TESTS = {
    "Each input is learned once": ["a_kill", "a_rebalance", "an_outage", "a_repeat_publishes_nothing"],
    "A `read_committed` subscriber": ["a_kill_at_each_gap_between", "the_harness_catches_lost_records"],
    "The same records give": ["one_at_a_time_equals_all", "scaling_from_one_to_three", "a_replay_reproduces_live"],
    "Disorder within": ["any_disorder_within_the_window", "disorder_batches_and_checkpoints"],
    "No forecast looks ahead": ["an_outlook_changes_no_forecast_from_before", "no_later_reading_or_run", "any_mix_of"],
    "The current forecast that is published": ["what_is_published_kept_scored", "an_event_with_an_old_timestamp"],
    "A source on trial": ["the_forecasts_are_exactly_those_without_it"],
    "No record is dropped": ["bad_records_become_dead_letters", "a_rebuild_brings_a_vendors_history", "avro_waits_for"],
    "Whatever one record": ["a_failed_farm_is_named", "a_failed_fleet_is_named", "a_state_that_is_not_finite"],
    "One farm does not spoil": ["the_others_and_their_portfolio_get", "a_flagged_farm_misleads_nobody"],
    "No service waits for ever": ["a_frozen_server_shows", "a_synchronous_standby_that_is_gone", "an_overdue_call"],
    "A service never skips": ["lost_input_is_a_clear_stop", "a_lost_tail_is_noticed", "a_restore_under_an_idle_worker"],
    "What all this assumes": ["a_compacted_input_is_refused", "doctor_lists_every_problem"],
    "An error from a server": [
        "a_bad_start",
        "a_refusal_in_the_middle",
        "a_spell_of_read_only",
        "each_refusal_names",
    ],
    "No command destroys": ["a_companys_own_topic_is_used", "each_command_is_safe_to_repeat"],
    "No single record can expire": ["raw_scores_expire_but_never_for_one_outcome"],
    "A flood on some": ["a_flood_of_late_actions_does_not_go_ahead"],
}


def test_each_promise_names_tests_that_exist():
    promises = re.findall(r"(?m)^- \*\*(.*?)\*\*", (ROOT / "docs/guarantees.md").read_text())
    assert len(promises) == len(TESTS) and all(map(str.startswith, promises, TESTS)), promises
    source = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    assert [name for names in TESTS.values() for name in names if f"def test_{name}" not in source] == []
