"""A database that fails over, is restored, is replicated, has few rights, or is shared by mistake."""

import re
import subprocess
from contextlib import contextmanager

import pytest

from galecast.errors import GalecastError
from galecast.jobs.doctor import examine
from galecast.jobs.rebuild import Rebuild
from galecast.jobs.recover import recover
from galecast.jobs.replay import Replay
from galecast.jobs.replay_options import Options
from galecast.local.postgres import installation
from galecast.store import failures
from galecast.store.database import connect
from galecast.store.queries import frame
from tests.commands import ROOT
from tests.data import action, fleet, reading, untidy
from tests.faults.harness import Trial
from tests.servers.pgbouncer import pgbouncer
from tests.site import wait_until

TOOLS = installation() / "bin"


def disconnect_all(site):
    site.administer(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{site.name}'")
    site.engine.dispose()


@contextmanager
def read_only(site):
    """As in a failover: connections that are made meanwhile stay read-only for good."""
    site.administer(f"ALTER DATABASE {site.name} SET default_transaction_read_only = on")
    disconnect_all(site)
    yield
    site.administer(f"ALTER DATABASE {site.name} RESET default_transaction_read_only")


def test_a_spell_of_read_only_is_ridden_out_on_fresh_connections(site):
    worker = site.spawn("run")
    site.send(fleet(2, 3))
    wait_until(lambda: not site.lag("run"))
    with read_only(site):
        site.send(fleet(2, 3, start=3))
        wait_until(lambda: "read-only" in site.probe(worker, "/readyz").text)
        assert [site.probe(worker, path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
        assert any("read-only" in problem.text for problem in examine(site.settings))
    wait_until(lambda: not site.lag("run") and site.probe(worker, "/readyz").status_code == 200)
    assert len(site.read(site.topics.forecasts)) == 12


def test_a_database_that_stays_read_only_is_given_up_on(site, monkeypatch):
    monkeypatch.setitem(failures._FIXES, "25006", ("the fix", 0.5))
    with read_only(site), pytest.raises(GalecastError, match=r"read-only transaction.*the fix"):
        site.run()


def test_a_refusal_in_the_middle_of_a_command_gives_one_plain_line(site):
    site.process(fleet(1, 2))
    with read_only(site):
        done = site.cli("retire", "F0", ok=False)
    assert "read-only transaction" in done.stderr and done.stderr.count("\n") == 1


def test_the_documented_grants_are_enough_and_a_lost_one_shows_in_the_probes_until_it_is_back(new_site):
    site = new_site()
    role, owner_url = f"{site.name}_service", site.url
    [grants] = re.findall(r"```sql\n(GRANT.*?)```", (ROOT / "docs/deploying.md").read_text(), re.DOTALL)
    grants = grants.replace("wind_service", role)
    site.sql(f"CREATE ROLE {role} LOGIN PASSWORD 'hunter2'; {grants}")
    site.configure(database_url=re.sub("//.*@", f"//{role}:hunter2@", owner_url))
    site.engine = connect(site.settings)
    site.init()
    site.process(fleet(2, 3))
    Replay(site.kafka, site.engine, "r", Options()).run()
    Rebuild(site.kafka, site.engine).run()

    worker = site.spawn("run")
    wait_until(lambda: site.probe(worker, "/readyz").status_code == 200)
    site.sql(f"REVOKE UPDATE ON galecast.checkpoints FROM {role}")
    site.send(fleet(2, 3, start=3))
    wait_until(lambda: "lacks UPDATE on galecast.checkpoints" in site.probe(worker, "/healthz").text)
    assert "galecast_blocked 1.0" in site.probe(worker, "/metrics").text
    site.sql(grants)
    wait_until(lambda: not site.lag("run") and site.probe(worker, "/healthz").status_code == 200)
    assert len(site.read(site.topics.forecasts)) == 12
    assert "cannot cure" in worker.log() and not re.search("Traceback|hunter2", worker.log())


@pytest.mark.long
def test_a_restore_under_an_idle_worker_is_the_documented_stop(new_site, tmp_path):
    site, steady = new_site(steps=1), new_site(steps=1)
    worker = site.spawn("run")
    for start in (0, 100):
        site.send(fleet(2, 100, start))
        wait_until(lambda: not site.lag("run"))
        if not start:  # The worker holds the same epochs before the backup and after.
            subprocess.run([TOOLS / "pg_dump", "-Fc", "-f", tmp_path / "backup", site.url], check=True)
    subprocess.run([TOOLS / "pg_restore", "--clean", "-d", site.url, tmp_path / "backup"], check=True)
    site.send(fleet(2, 1, start=200))
    assert worker.wait(90) == 1 and re.search("restored.*galecast recover", worker.log().splitlines()[-1])
    assert "Traceback" not in worker.log()
    assert ["restored" in problem.text for problem in examine(site.settings)] == [True]
    list(recover(site.kafka, site.engine, accept_loss=False))
    site.run()
    steady.process(fleet(2, 201))
    assert site.state() == steady.state() and len(site.read(site.topics.forecasts)) == 402


def test_a_publication_for_all_tables(new_site):
    site = new_site(steps=1, batch_size=50)
    site.sql("CREATE PUBLICATION everything FOR ALL TABLES")
    site.process([*fleet(1, 200), action("F0", 190, -1.0)])
    assert len(site.rows("scores")) == 3 * 199
    assert site.sql("SELECT min(last_target) > '2024-01-02' FROM galecast.forecast_blocks") == [(True,)]


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_init_refuses_a_database_that_is_not_utf8(new_site, encoding):
    site = new_site(init=False, database=f"ENCODING '{encoding}' TEMPLATE template0")
    with pytest.raises(GalecastError, match=f"encoding is {encoding}.*ENCODING 'UTF8'"):
        site.init()
    assert site.topics.by_kind["metering"] not in site.partition_counts()


def test_one_that_is_in_use_goes_on_until_a_name_does_not_fit_and_can_then_be_moved(new_site, monkeypatch):
    site, spare = new_site(init=False, database="ENCODING 'LATIN1' TEMPLATE template0"), new_site(init=False)
    with monkeypatch.context() as patch:
        patch.setattr("galecast.jobs.init.server_problems", lambda _: [])  # As the release did.
        site.init()
    site.init()
    site.process([reading("Môr", 0, 1.0)])
    assert [(problem.fatal, "LATIN1" in problem.text) for problem in examine(site.settings)] == [(False, True)]
    site.send([reading("Żarnowiec", 0, 1.0)])
    with pytest.raises(GalecastError, match="ENCODING 'UTF8'"):
        site.run()

    dump = subprocess.check_output([TOOLS / "pg_dump", "-Fc", site.url])
    subprocess.run([TOOLS / "pg_restore", "-d", spare.url], input=dump, check=True)
    site.engine = spare.engine
    site.run()
    assert spare.sql("SELECT DISTINCT farm_id FROM galecast.farm_state ORDER BY 1") == [("Môr",), ("Żarnowiec",)]


@pytest.mark.long
def test_a_second_group_prefix_is_refused_until_the_database_is_moved_to_it(site):
    site.process(fleet(3, 5))
    site.configure(group_prefix="other")
    for attempt in (site.init, site.run, site.score):
        with pytest.raises(GalecastError, match=r"belongs to the group prefix galecast.*--change-group"):
            attempt()
    Replay(site.kafka, site.engine, "harmless", Options()).run()
    site.cli("init", "--change-group")
    site.init(change_group=True)
    topic_partitions = {
        (site.topics.by_kind["metering"], record.partition())
        for record in site.records(site.topics.by_kind["metering"])
    }
    assert site.kafka.group_offsets(f"other-{site.name}-run", topic_partitions) == site.kafka.ends(topic_partitions)
    site.process(fleet(3, 5, start=5))
    assert len(site.read(site.topics.forecasts)) == 30
    site.configure(group_prefix="galecast")
    with pytest.raises(GalecastError, match="belongs to the group prefix other"):
        site.run()


def test_a_second_topic_prefix_is_refused_and_nothing_is_made_for_it(site):
    site.configure(topic_prefix=f"{site.name}b")
    for attempt in (site.init, site.run, Rebuild(site.kafka, site.engine).run):
        with pytest.raises(GalecastError, match=f"belongs to the topics {site.name}"):
            attempt()
    assert site.topics.by_kind["metering"] not in site.partition_counts()
    site.configure(topic_prefix=site.name)


@pytest.mark.long
def test_a_scorer_with_a_shorter_window_still_follows_every_revision(new_site):
    site, steady = new_site(steps=2, revision_window=4), new_site(steps=2)
    for messages in (fleet(1, 100), [action("F0", 20, -5.0)]):
        site.configure(revision_window=96)
        site.send(messages)
        site.run()
        site.configure(revision_window=4)
        site.score()
        steady.process(messages)
    assert site.rows("scores", without=["issued_at"]) == steady.rows("scores", without=["issued_at"])


@pytest.mark.long
def test_everything_works_through_pgbouncer_in_transaction_mode(new_site, stack):
    with pgbouncer(stack.postgres) as pooled:
        trial = Trial(new_site, init=False)
        site = trial.site
        site.configure(database_url=pooled(site.url))
        site.cli("init")
        trial.feed()
        assert trial.start("run", "kill@in_database_transaction").wait(120) != 0
        services = [trial.start(name) for name in ("run", "run", "score")]
        trial.drain(*services)
        assert not any("PostgreSQL" in service.log() for service in services)
        trial.verify()
        site.send(untidy(2, 5))
        for command in ("replay --run r", "rebuild", "recover", "recover", "status", "scores", "doctor", "init"):
            site.cli(*command.split())


def test_the_commands_queries_are_not_compiled_and_leave_the_connection_as_it_was(site):
    assert frame(site.engine, "SHOW jit").item() == "off"
    assert site.sql("SHOW jit") == [("on",)]
