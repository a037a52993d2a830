"""Outage notices in files: REMIT messages, a data folder's table and an owner's plan."""

import json
from pathlib import Path

import msgspec
import pytest

import galecast
from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from galecast.jobs.send import messages
from tests.data import at, notice, remit


def sent(path, **options):
    found = messages(reader.read([Path(path)], ReadOptions(**options), 1800), 1800)
    return [json.loads(msgspec.json.encode(message)) for message in found]


def spans(message):
    return [(span["start"], span["end"], span["unavailable_mw"]) for span in message.get("spans", ())]


@pytest.mark.parametrize("wrap", [lambda rows: rows, lambda rows: {"metadata": {}, "data": rows}])
def test_remit_messages_give_what_is_out_by_profile_and_are_withdrawn_when_dismissed(wrap):
    profile = [{"startTime": at(10), "endTime": at(12), "capacity": 0}]
    profile.append({"startTime": at(12), "endTime": at(14), "capacity": 350})
    rows = [remit(1), remit(2, outageProfile=profile), remit(3, eventStatus="Dismissed"), remit(4, assetId=None)]
    Path("remit.json").write_text(json.dumps(wrap(rows)))
    Path("units.csv").write_text("unit,farm_id\nT_EXMPW-1,Fell\n")
    found = sent("remit.json", mapping=Path("units.csv"))
    assert list(map(spans, found)) == [[(at(10), at(20), 120)], [(at(10), at(12), 400), (at(12), at(14), 50)], []]
    assert [(each["revision"], each["available_at"]) for each in found] == [(n, at(n)) for n in (1, 2, 3)]
    assert {(each["farm_id"], each["unit"]) for each in found} == {("Fell", "T_EXMPW-1")}


def test_market_news_among_remit_messages_is_passed_over_even_in_a_file_of_its_own(caplog):
    news = {name: value for name, value in remit(9).items() if "Capacity" not in name}
    news |= {"mrid": "NEWS-1", "messageType": "OtherMarketInformation"}
    Path("remit").mkdir()
    Path("remit/a.json").write_text(json.dumps([news]))
    Path("remit/b.json").write_text(json.dumps([news, remit(1, messageType="UnavailabilitiesOfElectricityFacilities")]))
    assert list(map(spans, sent("remit"))) == [[(at(10), at(20), 120)]] and "WARNING" not in caplog.text


def test_messages_come_back_from_json_lines_from_a_frame_and_from_a_data_folder():
    given = [notice("F", 0, 10, 20, 5.0, unit="1"), notice("F", 2, 10, 20, 5.0, revision=1)]
    del given[1]["spans"]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, given)))
    assert sent("a.jsonl") == given
    Path("data").mkdir()
    galecast.read("a.jsonl").outages.write_csv("data/outages.csv")
    assert sent("data") == given


def test_an_owners_plan_is_read_in_its_own_words(caplog):
    Path("plan.csv").write_text(
        "Site;Work order;Notified;Start;End;Capacity out (kW);Note\n"
        "Fell;7;25/06/2024 09:00;01/07/2024 08:00;01/07/2024 16:00;12000;cable\n"
        "Fell;8;25/06/2024 09:00;02/07/2024 08:00;01/07/2024 16:00;3000;backward\n"
    )
    [found] = sent("plan.csv", kind="outages", timezone="Europe/London")
    assert (found["outage_id"], found["available_at"]) == ("7", "2024-06-25T08:00:00Z")
    assert spans(found) == [("2024-07-01T07:00:00Z", "2024-07-01T15:00:00Z", 12)]
    assert "line 3: it ends at" in caplog.text


def test_an_outage_with_no_time_of_notice_is_not_known_before_it_starts():
    Path("plan.csv").write_text(f"From,To,Unavailable (MW)\n{at(10)},{at(20)},5\n")
    assert sent("plan.csv", kind="outages", farm_id="F")[0]["available_at"] == at(10)
    assert sent("plan.csv", kind="outages", farm_id="F", available_at=at(1))[0]["available_at"] == at(1)


@pytest.mark.parametrize(
    ("header", "advice"),
    [("Site,Start,End,Available (MW)", "--capacity"), ("Site,Start,End,Unavailable", "--unit")],
)
def test_a_plan_that_does_not_say_what_is_out_stops(header, advice):
    Path("plan.csv").write_text(f"{header}\nF,{at(10)},{at(20)},5\n")
    with pytest.raises(GalecastError, match=advice):
        sent("plan.csv", kind="outages")
