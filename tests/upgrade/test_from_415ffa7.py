"""This build takes over from release 415ffa7, whose package was named `worker`."""

import signal
from functools import partial

import pytest

from galecast.store.migrate import PUBLIC_VIEWS
from tests.data import untidy
from tests.faults.harness import RELATIONS, Trial
from tests.release import run_release

NEWER = ("flags", "skill_mw", "mae_mw", "bias_mw", "p10_mw", "median_mw", "p90_mw")
MODELS = ("online-quantile", "persistence", "rls", "nr", "bayes-nu")


release = partial(run_release, "415ffa7", module="worker")


def view_columns(site):
    query = """SELECT table_name, column_name, ordinal_position, udt_name FROM information_schema.columns
               WHERE table_schema = 'galecast' AND table_name = ANY(%s)"""
    return set(site.sql(query, list(PUBLIC_VIEWS)))


def contents(site, columns):
    """Every run's rows, in these columns. A sum's last digits depend on the order of its terms."""
    found = {}
    for view in {column.table_name for column in columns} - {"farm_attention"}:  # That one holds nothing of its own.
        names = ", ".join(sorted(f'"{column.column_name}"' for column in columns if column.table_name == view))
        rows = site.sql(f"SELECT {names} FROM galecast.{view}")
        found[view] = sorted(str([f"{v:.9g}" if isinstance(v, float) else v for v in row]) for row in rows)
    return found


@pytest.mark.fault
def test_this_build_takes_over_from_a_killed_release(new_site):
    # Late bids change the forecasts that follow them, which they did not in the release. Offers do not.
    trial = Trial(new_site, messages=untidy(9, 260, side="offer"), init=False, shadow_models=MODELS)
    site, dying = trial.site, {"module": "tests.upgrade.dying_415ffa7", "status": -signal.SIGKILL}
    release(site, "init")
    trial.feed(1600)
    release(site, "run", "--exit-at-end")
    release(site, "score", "--exit-at-end")
    release(site, "replay", "--run", "finished")
    release(site, "replay", "--run", "interrupted", **dying)
    trial.feed(400)
    release(site, "run", **dying)
    assert site.sql("SELECT 1 FROM galecast.progress WHERE outgoing IS NOT NULL")
    assert site.sql("SELECT DISTINCT warming_up FROM galecast.farm_state WHERE run = 'live'") == [(False,)]
    assert 0 < len(site.rows("scores", "interrupted")) < len(site.rows("scores", "finished"))
    site.sql("CREATE VIEW public.a_users_own AS SELECT * FROM galecast.rolling_crps")
    columns = view_columns(site)
    stored = contents(site, columns)
    published = {(f["farm_id"], f["origin"], f["revision"]) for f in site.read(site.topics.forecasts)}

    site.cli("init")
    assert site.sql("SELECT topic_prefix, group_prefix FROM galecast.deployment") == [(site.name, "galecast")]
    assert site.topics.rerouted in site.partition_counts()
    assert view_columns(site) >= columns
    assert contents(site, columns) == stored
    assert site.sql("SELECT * FROM public.a_users_own")
    assert site.sql("SELECT DISTINCT p10_mw, median_mw, p90_mw FROM galecast.scores") == [(None, None, None)]
    query = "SELECT DISTINCT metered_mw, capacity_mw, corrected_mw IS NULL FROM galecast.observations"
    assert site.sql(query) == [(None, None, False)]

    site.cli("replay", "--run", "interrupted")
    assert site.rows("scores", "interrupted", NEWER) == site.rows("scores", "finished", NEWER)
    assert site.state("interrupted") == site.state("finished")

    trial.feed()
    site.run()
    since = [f for f in site.read(site.topics.forecasts) if (f["farm_id"], f["origin"], f["revision"]) not in published]
    assert len(since) > 600 and not any(forecast["warming_up"] for forecast in since)
    trial.verify(relations=set(RELATIONS) - {"checkpoints", "observations"}, newer=NEWER)
