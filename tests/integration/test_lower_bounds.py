"""Curtailed readings are published and never scored: live, in a replay and in a backtest, and in a portfolio too."""

import polars as pl

import galecast
from tests.data import FIRST, reading
from tests.integration.test_current import send_as_if_live, with_own_timestamps
from tests.integration.test_day_ahead import messages

HELD = range(90, 100)


def periods(site, relation, farm_id, condition="true"):
    query = f"SELECT DISTINCT period_start FROM galecast.{relation} WHERE run = 'live' AND farm_id = %s AND {condition}"
    return {int(start.timestamp()) // 1800 - FIRST for (start,) in site.sql(query, farm_id)}


def test_a_curtailed_period_has_no_score_until_it_is_revised_and_loses_the_one_that_it_had(new_site):
    site = with_own_timestamps(new_site, fleet_wait_seconds=3600)
    site.declare(portfolios={"book": ["A", "B"]})
    starts = {reading("A", index, 0)["period_start"] for index in HELD}
    sent = [each | {"curtailed": True} if each.get("period_start") in starts else each for each in messages("A", 140)]
    send_as_if_live(site, sent := [*sent, *messages("B", 140)])

    def unscored(expected):
        site.run()
        site.fleet()
        site.score()
        for name in ("A", "book"):
            assert periods(site, "observations", name, "curtailed") == expected
            for relation in ("scores", "gate_scores('11:00')"):
                assert set(range(60, 140)) - periods(site, relation, name) == expected, (name, relation)
        totals = "SELECT sum(n) FROM galecast.daily_scores WHERE run = 'live'"
        assert site.sql(totals) == site.sql("SELECT count(crps) FROM galecast.scores WHERE run = 'live'")

    unscored(set(HELD))
    assert sum(each.get("curtailed", False) for each in site.read(site.topics.observations)) == 2 * len(HELD)
    site.cli("replay", "--run", "again")
    assert site.sql(
        "SELECT count(*) FROM galecast.observations WHERE run = 'again' AND curtailed AND farm_id = 'A'"
    ) == [(10,)]
    readings = pl.DataFrame([each for each in sent if "points" not in each], infer_schema_length=None)
    made = galecast.backtest(
        readings, models=["online-quantile", "fleet"], portfolios={"book": ["A", "B"]}, test_from="2024-01-02"
    )
    for name, expected in (("A", set(HELD)), ("book", set(HELD)), ("B", set())):
        rows = made.forecasts.filter(pl.col("crps_mw").is_null(), farm_id=name)
        assert {each for each in rows["period_start"].dt.epoch("s") // 1800 - FIRST if each < 140} == expected

    site.send([reading("A", 95, 50.0, revision=1), reading("A", 130, 50.0, revision=1, curtailed=True)])
    unscored(set(HELD) - {95} | {130})
