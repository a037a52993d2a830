"""PostgreSQL with a real standby: one that goes away, and one that is promoted."""

from contextlib import closing

import psycopg
import pytest

from galecast.errors import GalecastError
from galecast.jobs.doctor import examine
from galecast.jobs.recover import recover
from galecast.local.stack import Stack
from galecast.store.database import connect, parse_url
from tests.data import fleet
from tests.servers.standby import primary_and_standby, set_synchronous_standby
from tests.site import Site, wait_until


@pytest.fixture
def replicated(stack):
    """A site whose URL names the standby first, and then the two servers."""
    with primary_and_standby() as (primary, standby):
        site = Site(Stack(stack.kafka, primary), init=False, steps=1, timeout_seconds=2)
        site.configure(database_url=site.url.replace("@", f"@127.0.0.1:{standby.port},"))
        with closing(site):
            site.init()
            yield site, primary, standby


def promote(site, primary, standby):
    primary.stop()
    with psycopg.connect(standby.url, autocommit=True) as connection:
        assert connection.execute("SELECT pg_promote()").fetchone() == (True,)
    site.stack, site.url = Stack(site.stack.kafka, standby), site.url.replace(f":{primary.port}/", f":{standby.port}/")
    site.engine = connect(site.settings)


@pytest.mark.fault
def test_a_synchronous_standby_that_is_gone_shows_everywhere_and_nothing_is_published_without_it(replicated):
    site, primary, standby = replicated
    set_synchronous_standby(primary, "*")
    worker, scorer = site.serve("run", "score")
    wait_until(lambda: examine(site.settings) == [])
    standby.stop()
    site.send(fleet(2, 3))

    wait_until(lambda: "synchronous standby" in site.probe(worker, "/readyz").text)
    assert [site.probe(worker, path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
    wait_until(lambda: "PostgreSQL has not answered a COMMIT" in worker.log())
    assert ["1 synchronous standby(s) and has 0" in problem.text for problem in examine(site.settings)] == [True]
    wait_until(lambda: "Starting again" in worker.log())
    assert not site.records(site.topics.forecasts)

    standby.start()
    wait_until(lambda: len(site.records(site.topics.forecasts)) == 6 and not site.lag("score"))
    wait_until(lambda: all(site.probe(service, "/readyz").status_code == 200 for service in (worker, scorer)))
    assert "Traceback" not in worker.log() + scorer.log()


@pytest.mark.long
def test_a_running_worker_follows_a_promotion(replicated):
    site, primary, standby = replicated
    [worker] = site.serve("run")
    site.send(fleet(2, 3))
    wait_until(lambda: not site.lag("run"))
    promote(site, primary, standby)
    site.send(fleet(2, 3, start=3))
    wait_until(lambda: not site.lag("run"))
    assert len(site.records(site.topics.forecasts)) == 12 and worker.poll() is None


@pytest.mark.long
def test_after_a_lagging_standby_is_promoted_recover_catches_it_up(replicated):
    site, primary, standby = replicated
    site.process(fleet(2, 3))
    wait_until(lambda: site.sql("SELECT 1 FROM pg_stat_replication WHERE replay_lsn = pg_current_wal_lsn()"))
    standby.stop()
    site.process(fleet(2, 3, start=3))
    state = site.state()
    primary.stop()
    standby.start()
    promote(site, primary, standby)
    with pytest.raises(GalecastError, match="galecast recover"):
        site.run()
    assert list(recover(site.kafka, site.engine, accept_loss=False))
    site.run()
    assert site.state() == state and len(site.records(site.topics.forecasts)) == 12


@pytest.mark.parametrize(
    ("given", "hosts", "ports", "wanted"),
    [
        ("postgresql://u:p%40ss@a:1,b:2/d", "a,b", "1,2", "read-write"),
        ("postgres://u:p%40ss@a,[::1]:2,c/d?target_session_attrs=any", "a,::1,c", "5432,2,5432", "any"),
    ],
)
def test_a_url_may_name_several_hosts(given, hosts, ports, wanted):
    url = parse_url(given)
    assert (url.username, url.password, url.database) == ("u", "p@ss", "d")
    assert dict(url.query) == {"host": hosts, "port": ports, "target_session_attrs": wanted}


def test_a_comma_in_a_password_is_not_taken_for_a_list_of_hosts():
    url = parse_url("postgresql://u:1,b@h/d")
    assert (url.password, url.host) == ("1,b", "h")
