"""One farm, fleet, shadow model or record fails, on real servers. The others go on."""

import psycopg
import pytest

from galecast.errors import GalecastError
from galecast.farm.farm import Farm
from galecast.fleet import checkpoint as fleet_checkpoint
from galecast.fleet.fleet import Fleet
from galecast.fleet.wait import Wait
from galecast.jobs import rebuild
from galecast.jobs.rebuild import Rebuild
from galecast.services import outgoing
from galecast.store import farms as farm_store
from galecast.wire import input_events
from galecast.wire.messages import Balancing
from tests.data import FIRST, action, fleet, notice, outlook, reading
from tests.farm.test_shadow import fail_in

POISON = 12.345


def raise_when(patch, owner, name, condition, error=None):
    usual = getattr(owner, name)

    def failing(*arguments, **options):
        result = usual(*arguments, **options)
        if condition(*arguments):
            raise error or IndexError("out of reach")
        return result

    patch.setattr(owner, name, failing)


def holds_poison(farm, *_):
    return POISON in farm.window.rows


def failures(site):
    return site.sql("SELECT farm_id, fleet_id, model, cause FROM galecast.failures WHERE run = 'live' ORDER BY 1, 2")


def origins(site, topic, farm_id):
    return [each["origin"] for each in site.read(topic) if each["farm_id"] == farm_id]


def test_an_old_notice_is_taken_and_a_run_for_the_year_9999_is_a_dead_letter(new_site):
    site, readings = new_site(partitions=1, steps=2), [each | {"capacity_mw": 100} for each in fleet(1, 1000)]
    far = outlook("F0", 999, [8]) | {"points": [{"time": "9999-12-31T23:59:59-05:00", "wind_speed_ms": 8}]}
    site.send([*readings[:280], notice("F0", 280, 280, 5000, 100.0), *readings[280:712]])
    site.send([outlook("F0", 712, [9] * 140), *readings[712:-1]])
    site.send([notice("F0", 40, 700, 5000, 30.0, outage_id="old"), far, readings[-1]])
    site.run()
    assert [(each["reason"], "after 2199" in each["detail"]) for each in site.dead_letters()] == [("invalid", True)]
    assert origins(site, site.topics.forecasts, "F0")[-1] == readings[-1]["period_start"] and not failures(site)
    with site.engine.connect() as connection:
        assert list(farm_store.outages(connection, "live", "F0")[0].notices) == ["cable", "old"]


@pytest.mark.parametrize("place", ["learning", "saving"])
def test_a_failed_farm_is_named_and_a_rebuild_leaves_out_only_the_record_that_it_fails_on(new_site, monkeypatch, place):
    site, steady = new_site(partitions=1, steps=1), new_site(partitions=1, steps=1)
    before, after = fleet(3, 20), fleet(3, 2, start=21)
    raise_when(monkeypatch, *((Farm, "apply") if place == "learning" else (farm_store, "row_of")), holds_poison)
    for messages in (before, [reading("F1", 20, POISON), *after]):
        site.send(messages)
        site.run()
    assert [(x["key"], x["reason"]) for x in site.dead_letters()] == [(b"F1", "farm_failed")] * 3
    assert [len(origins(site, site.topics.forecasts, farm_id)) for farm_id in ("F0", "F1", "F2")] == [22, 20, 22]
    assert failures(site) == [("F1", None, None, "IndexError: out of reach")]
    assert site.sql("SELECT farm_id FROM galecast.farm_attention WHERE reason = 'farm_failed'") == [("F1",)]
    Rebuild(site.kafka, site.engine, ["F1"]).run()
    steady.send(before + after)
    steady.run()
    assert site.state() == steady.state() and not failures(site)


def test_a_corrupt_checkpoint_is_rebuilt_and_a_farm_that_fails_on_everything_is_reset(new_site, monkeypatch):
    site = new_site(partitions=1, steps=1)
    site.send(fleet(3, 20))
    site.run()
    site.sql("UPDATE galecast.checkpoints SET learned = substring(learned FROM 1 FOR 99) WHERE farm_id <> 'F0'")
    site.send(fleet(3, 1, start=20))
    site.run()
    status = site.cli("status").stdout
    assert "failed: 2  F1" in status and "its checkpoint is corrupt" in status.partition("Failures")[2]
    with monkeypatch.context() as patch, pytest.raises(GalecastError, match=r"'F1', failed on over 5 .* reset"):
        patch.setattr(rebuild, "MOST_LEFT_OUT", 5)
        raise_when(patch, Farm, "apply", lambda farm, _: farm.farm_id == "F1")
        Rebuild(site.kafka, site.engine).run()
    assert [each.farm_id for each in failures(site)] == ["F1"]
    site.cli("reset", "F1")
    site.send(fleet(3, 1, start=21))
    site.run()
    assert not failures(site) and len(origins(site, site.topics.forecasts, "F1")) == 21


def test_a_record_or_an_output_that_fails_is_a_dead_letter_but_a_servers_error_is_retried(new_site, monkeypatch):
    site, errors = new_site(partitions=1, steps=1), [psycopg.OperationalError("the connection is lost")]
    raise_when(monkeypatch, Farm, "apply", lambda *_: errors and errors.pop(), errors[0])
    raise_when(monkeypatch, outgoing, "render_observations", lambda farm_id, *_: farm_id == "F2")
    monkeypatch.setitem(input_events.TO_EVENT, Balancing, lambda *_: 1 / 0)
    site.send([action("F0", 1, -3), *fleet(3, 2)])
    site.run()
    letters = site.dead_letters()
    assert [(x["key"], x["reason"]) for x in letters] == [(b"F0", "invalid"), *[(b"F2", "farm_failed")] * 2]
    assert "ZeroDivisionError" in letters[0]["detail"] and not errors
    assert [each["farm_id"] for each in site.read(site.topics.forecasts)] == ["F0", "F0", "F1", "F1"]
    assert [each.farm_id for each in site.sql("SELECT farm_id FROM galecast.farm_state WHERE farm_id = 'F2'")] == []


def test_a_shadow_model_that_fails_is_named_and_costs_the_farm_nothing(new_site, monkeypatch, caplog):
    site = new_site(partitions=1, steps=1)
    fail_in(monkeypatch, "update", "persistence", [10])
    site.process(fleet(1, 20))
    assert len(site.read(site.topics.forecasts)) == 20 and not site.dead_letters()
    [(farm_id, _, model, cause)] = failures(site)
    assert (farm_id, model) == ("F0", "persistence") and "KeyError" in cause
    assert caplog.text.count("The shadow model persistence of the farm 'F0' failed") == 1
    assert len(site.sql("SELECT 1 FROM galecast.scores WHERE model = 'persistence'")) == 18


class TwoFleets:
    """A deployment with the fleets north, which has F0, F1 and their portfolio, and south, which has F2."""

    def __init__(self, site):
        self.site, self.sent = site, 0
        site.declare(fleets={"north": ["F0", "F1"], "south": ["F2"]}, portfolios={"book": ["F0", "F1"]})

    def go_on(self, periods):
        """Returns how many forecasts the portfolio and the other fleet have then had."""
        self.site.send(fleet(3, periods, start=self.sent))
        self.sent += periods
        self.site.run()
        self.site.fleet()
        return [len(origins(self.site, self.site.topics.fleet_forecasts, name)) for name in ("book", "F2")]


def has_book(fleet):
    return "book" in fleet.portfolios.by_id


def test_a_failed_fleet_is_named_and_goes_on_from_its_checkpoint(new_site, monkeypatch):
    fleets = TwoFleets(site := new_site(partitions=1, steps=1))
    raise_when(monkeypatch, Fleet, "apply", lambda fleet, period, *_: has_book(fleet) and period == FIRST + 110)
    assert [fleets.go_on(periods) for periods in (110, 1, 2)] == [[110, 110], [110, 111], [112, 113]]
    assert failures(site) == [(None, "north", None, "IndexError: out of reach")]
    newest = [each for each in site.read(site.topics.fleet_forecasts) if each["farm_id"] == "book"][-1]
    assert not newest["warming_up"]


@pytest.mark.parametrize("place", ["waiting", pytest.param("saving", marks=pytest.mark.long)])
def test_a_fleet_that_fails_outside_its_model_loses_no_forecast_and_can_be_reset(new_site, monkeypatch, place):
    fleets = TwoFleets(site := new_site(partitions=1, steps=1))
    with monkeypatch.context() as patch:
        if place == "waiting":
            raise_when(patch, Wait, "hear", lambda wait, *_: "F0" in wait.forecast)
        else:
            raise_when(patch, fleet_checkpoint, "dump", has_book)
        assert fleets.go_on(3) == [3, 3]
    assert [each.fleet_id for each in failures(site)] == ["north"]
    assert "no live fleet 'F0'" in site.cli("reset", "--fleet", "F0", ok=False).stderr
    site.cli("reset", "--fleet", "north")
    assert fleets.go_on(2) == [5, 5] and not failures(site)


def test_a_fleet_whose_whole_checkpoint_is_corrupt_starts_afresh(new_site):
    fleets = TwoFleets(site := new_site(partitions=1, steps=1))
    fleets.go_on(3)
    site.sql("UPDATE galecast.fleets SET progress = 'spoilt' WHERE fleet_id = 'north'")
    site.sql("UPDATE galecast.fleet_bases SET piece = 'spoilt' WHERE fleet_id = 'north'")
    assert fleets.go_on(2) == [5, 5] and [each.fleet_id for each in failures(site)] == ["north"]
