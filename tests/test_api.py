"""`galecast.read` and `galecast.backtest`."""

import dataclasses
import json
import re
import subprocess
import sys

import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import galecast
from galecast.local.simulate import simulated_power, simulated_speeds
from tests.commands import ROOT
from tests.data import action, at, fleet, notice, outlook
from tests.project import write_keywords
from tests.site import galecast as command


@pytest.fixture
def folder(tmp_path):
    """With a gap, finer readings, available power, an action and outlooks."""
    (folder := tmp_path / "exports").mkdir()
    rows = [m | {"parts_mw": [m["power_mw"] - 1, None, m["power_mw"] + 1]} for m in fleet(2, 300)]
    rows[401]["available_mw"] = 150.0
    del rows[500]
    pl.DataFrame(rows, infer_schema_length=None).write_parquet(folder / "metering.parquet")
    pl.DataFrame([action("F0", 210, -5.0)]).write_csv(folder / "balancing.csv")
    speeds = simulated_speeds(simulated_power(2000, 100, 0), 100, 0)
    runs = (outlook("F0", i, speeds[i : i + 24]) for i in range(0, 300, 12))
    pl.DataFrame([run | p | {"points": 0} for run in runs for p in run["points"]]).drop("points").write_csv(
        folder / "outlooks.csv"
    )
    return folder


def test_paths_frames_and_the_command_give_the_same_numbers(folder, tmp_path):
    (tmp_path / "book.csv").write_text("portfolio_id,farm_id\nbook,F0\nbook,F1\n")
    command("backtest", folder, "--steps", 2, "--test-from", "2024-01-04", "--portfolios", "book.csv")
    written = pl.read_parquet("backtest/forecasts.parquet").cast({"farm_id": pl.String, "model": pl.String})
    expected = written.sort("farm_id", "period_start", "step")
    options, data = {"steps": 2, "test_from": "2024-01-04", "portfolios": {"book": ["F1", "F0"]}}, galecast.read(folder)
    readings, actions, outlooks = (frame.to_pandas() for frame in (data.readings, data.actions, data.outlooks))
    in_pandas = galecast.backtest(readings, actions=actions, outlooks=outlooks, **options)
    assert isinstance(in_pandas.forecasts, pd.DataFrame) and isinstance(in_pandas.scores, pd.DataFrame)
    for found in (galecast.backtest(str(folder), **options), galecast.backtest(data, **options), in_pandas):
        assert_frame_equal(pl.DataFrame(found.forecasts), expected, check_exact=True)
        assert_frame_equal(pl.DataFrame(found.scores), pl.read_csv("backtest/scores.csv"), check_dtypes=False)


def test_each_forecast_stands_beside_its_corrected_outcome(folder):
    forecasts = galecast.backtest(folder, steps=2).forecasts
    power = {(m["farm_id"], m["period_start"]): m["power_mw"] for m in fleet(2, 300)}
    power |= {("F0", at(210)): pytest.approx(power["F0", at(210)] + 10), ("F1", at(200)): 150, ("F0", at(250)): None}
    rows = forecasts.select("farm_id", pl.col("period_start").dt.strftime("%FT%TZ"), "observed_mw").rows()
    assert len(rows) == 2 * 599 and all(observed == power.get((farm, start)) for farm, start, observed in rows)


def test_what_read_gave_reads_back_unchanged(folder):
    (folder / "outages.json").write_text(json.dumps([notice("F0", 1, 10, 20, 5.0, unit="1")]))
    data = galecast.read(folder)
    for name, frame in dataclasses.asdict(data).items():
        assert len(frame) and getattr(galecast.read(frame), name).equals(frame)
    sparse = data.readings.filter(pl.col("period_start").dt.minute() == 0)
    assert galecast.read(sparse).readings.equals(sparse)


@pytest.mark.parametrize("name", [None, "Zeit"])
def test_a_pandas_frame_with_times_as_its_index_and_a_cell_of_text(name, caplog):
    index = pd.date_range("2024-07-01 01:00", periods=6, freq="30min", tz="Europe/London", name=name)
    frame = pd.DataFrame({"Power (kW)": [1000, 2000.5, "n/a", None, 5000, 6000]}, index)
    found = galecast.read(frame, farm_id="A", stamp="start", **{"time_column": name} if name else {}).readings
    assert found["power_mw"].tolist() == [1, 2.0005, 5, 6] and "row 3" in caplog.text
    assert found["period_start"][0] == pd.Timestamp("2024-07-01T00:00Z")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"time_zone": "UTC"}, "Did you mean 'timezone'"),
        ({"unit": "GW"}, "the option unit is wrong"),
        ({"farms": "f0"}, "Did you mean 'F0'"),
        ({"models": "magic"}, "no model 'magic'"),
        ({"test_from": "June"}, "not a date"),
        ({"steps": 0}, "steps"),
        ({"portfolios": {"book": ["F9"]}}, "names 'F9'"),
        ({"portfolios": {"book": []}}, "has no members"),
        ({"actions": pl.DataFrame({"x": [1]})}, "the actions: "),
    ],
)
def test_a_wrong_argument_is_named(options, said):
    with pytest.raises(galecast.GalecastError, match=said):
        galecast.backtest(pl.DataFrame(fleet(1, 10)), **options)


def test_data_that_was_read_in_other_periods_is_averaged_if_that_loses_nothing_and_else_refused(folder):
    plain = galecast.read(pl.DataFrame(fleet(1, 40)))
    converted, direct = (galecast.backtest(each, period_minutes=60) for each in (plain, pl.DataFrame(fleet(1, 40))))
    assert_frame_equal(converted.forecasts, direct.forecasts)
    for data, minutes in ((galecast.read(folder), 60), (plain, 15)):
        with pytest.raises(
            galecast.GalecastError, match=f"read in periods of 30 minutes.* are {minutes}.*period_minutes"
        ):
            galecast.backtest(data, period_minutes=minutes)


def test_learn_capacity_in_a_file_ends_a_declaration():
    rows = fleet(1, 400)
    rows[0]["capacity_mw"], rows[300]["learn_capacity"] = 300.0, True
    data = galecast.read(pl.DataFrame(rows, infer_schema_length=None))
    assert data.readings["learn_capacity"].arg_true().to_list() == [300]
    highest = galecast.backtest(data, models="persistence", steps=40).forecasts.filter(step=40)["q0.99"]
    assert highest[:300].max() > 120 > highest[300:].max()


def test_the_surface_is_declared_and_has_every_reading_option():
    assert dir(galecast) == ["Backtest", "Data", "GalecastError", "backtest", "read", "read_forecasts", "scenarios"]
    # A dataclass with no docstring is given its signature as one, which does not end as a sentence does.
    assert all(getattr(galecast, name).__doc__.strip().endswith(".") for name in galecast.__all__)
    assert not hasattr(galecast, "Settings")
    assert write_keywords.PATH.read_text() == write_keywords.source(), "run `make schemas`"


def test_the_example_in_the_docs(folder):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    said = subprocess.run([sys.executable, "-c", example], check=True, capture_output=True, text=True).stdout
    assert "online-quantile" in said and 0.5 < float(said.split()[-1]) <= 1
