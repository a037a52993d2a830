import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from galecast.errors import GalecastError
from galecast.ingest import reader
from galecast.ingest.options import ReadOptions
from tests.data import REAL, needs_real_data
from tests.ingest.test_reader import NESO

NOON = datetime(2024, 1, 15, 12, tzinfo=UTC)


def clock(minute):
    return f"{NOON + timedelta(minutes=minute):%FT%TZ}"


def segment(start, end, start_mw, end_mw, number=None, accepted=0, **more):
    row = {"timeFrom": clock(start), "timeTo": clock(end), "levelFrom": start_mw, "levelTo": end_mw}
    acceptance = {"acceptanceNumber": number, "acceptanceTime": clock(accepted)} if number else {}
    return {"nationalGridBmUnit": "EXMPO-1", "bmUnit": "T_EXMPW-1", **row, **acceptance, **more}


def volumes(acceptances, notifications, *more):
    Path("a.json").write_text(json.dumps(acceptances))
    Path("n.json").write_text(json.dumps(notifications))
    actions = reader.read([Path("a.json"), Path("n.json"), *more], ReadOptions(), 1800, may_be_empty=True).actions
    rows = actions.select("start", "action_id", "side", "volume_mwh").rows()
    return {((start - NOON.timestamp()) // 60, name, side): mwh for start, name, side, mwh in rows if mwh}


def test_an_early_release_is_an_offer_and_overlapping_downloads_count_once():
    acceptances = [segment(0, 60, 0, 0, 1, -5), segment(45, 60, 100, 100, 2, 40)]
    found = volumes(2 * acceptances, [segment(0, 30, 100, 100), segment(30, 60, 100, 100, bmUnit=None)])
    assert found == {(0, "1", "bid"): -50, (30, "1", "bid"): -50, (30, "2", "offer"): 25}


@pytest.mark.parametrize("seed", range(5))
def test_volumes_agree_with_a_numerical_integral(seed):
    rng, minutes = np.random.default_rng(seed), (np.arange(9000) + 0.5) / 100
    corners, levels = [0, 17, 30, 60, 90], rng.integers(0, 100, 5).tolist()
    notifications = [segment(*corners[i : i + 2], *levels[i : i + 2]) for i in range(4)]
    standing, acceptances, expected = np.interp(minutes, corners, levels), [], {}
    for order, number in enumerate((7, 3, 5, 4)):  # Their times order them, not their numbers.
        corners, levels = sorted(rng.choice(91, 3, replace=False).tolist()), rng.integers(0, 100, 3).tolist()
        acceptances += [segment(*corners[i : i + 2], *levels[i : i + 2], number, order - 9) for i in range(2)]
        level = np.where(
            (minutes > corners[0]) & (minutes < corners[-1]), np.interp(minutes, corners, levels), standing
        )
        for period, gap in enumerate((level - standing).reshape(3, -1)):
            for side, part in (("bid", gap.clip(max=0)), ("offer", gap.clip(min=0))):
                expected[30 * period, str(number), side] = part.mean() / 2
        standing = level
    found = volumes(acceptances[::-1], notifications)
    assert {key: found.get(key, 0) for key in expected} == pytest.approx(expected, abs=1e-3)


def test_a_missing_notification_is_a_warning_and_no_guess(caplog):
    acceptances = [segment(0, 60, 0, 0, 1), segment(40, 60, 80, 80, 2, 35)]
    assert volumes(acceptances, [segment(0, 35, 100, 100)]) == {(0, "1", "bid"): -50}
    assert "no physical notification" in caplog.text and "T_EXMPW-1 at 2024-01-15 12:30Z" in caplog.text


def test_official_volumes_in_the_same_call_replace_derived_ones():
    Path("neso.csv").write_text(NESO + "2024-01-15,25,EXMPO-1,Example,-90\n")
    found = volumes([segment(0, 60, 0, 0, 1)], [segment(0, 60, 100, 100)], Path("neso.csv"))
    assert found == {(0, "", "bid"): -45, (30, "1", "bid"): -50}


def test_an_export_limit_is_not_taken_for_a_notification():
    with pytest.raises(GalecastError, match="MELS"):
        volumes([segment(0, 60, 0, 0, 1)], [segment(0, 60, 100, 100, dataset="MELS")])


@needs_real_data
def test_real_instructions_give_nesos_bids():
    def bids(*names):
        data = reader.read([REAL / "elexon/live-2022-01-01" / name for name in names], options, 1800)
        return data.actions.filter(side="bid").group_by("farm_id", "start").agg(pl.sum("volume_mwh"))

    options = ReadOptions(register=REAL / "elexon/bmunits_all.json")
    both = bids("neso_boa.csv").join(bids("boalf.json", "pn.json"), ["farm_id", "start"], "left")
    assert len(both) == 495 and ((both["volume_mwh"] - both["volume_mwh_right"]).abs() <= 0.1).sum() >= 450
