"""`galecast export`, as the analyst's role, on forecasts that are put straight into the archive."""

import io
import json
import uuid
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import galecast
from galecast.farm.events import CurrentDetails, Forecasts
from galecast.farm.flags import FROZEN, OUTAGE
from galecast.store import archive
from galecast.wire.forecast_messages import ForecastMessages
from galecast_models.levels import LEVELS

COLUMNS = ["farm_id", "period", "period_start", "mean_mw", "p10_mw", "median_mw", "p90_mw", "flags", "issued_at"]


def kept(farm_id, issued_at, seconds=1800, steps=96, due_in=10**5):
    """A forecast whose mean at each step is 100 MW and the step's number. Its 40th step has an outage."""
    time = int(datetime.fromisoformat(issued_at).timestamp())
    means = 100.0 + np.arange(1, steps + 1)
    values = np.pad(means[:, None] + 100 * (np.array(LEVELS) - 0.5), ((0, 0), (0, 2)))
    columns = time // seconds - 1, 0, 1000 * time, 300.0, False, FROZEN * (farm_id == "frozen"), values
    details = CurrentDetails(
        means.tolist(), ["day-ahead"] * steps, [OUTAGE * (i == 39) for i in range(steps)], time + due_in
    )
    forecast = Forecasts._make(["current", *(np.array([each]) for each in columns)])
    return ForecastMessages(farm_id, forecast, LEVELS, seconds, details)


@pytest.fixture
def desk(site):
    """A function that keeps some forecasts, and then runs the command with a login that can only read."""
    site.sql(f"CREATE ROLE {(login := f'desk{uuid.uuid4().hex}')} LOGIN PASSWORD 'x' IN ROLE galecast_analyst")
    url = f"postgresql://{login}:x@{site.url.rpartition('@')[2]}"

    def export(forecasts, *options, ok=True):
        for each in forecasts:
            with site.engine.begin() as connection:
                archive.save(connection, "live", [each], 0)
        farms = [word for each in forecasts for word in ("--farm", each.farm_id)]
        env = {"GALECAST_DATABASE_URL": url, "GALECAST_KAFKA_BOOTSTRAP_SERVERS": ""}
        return site.cli("export", *farms, *options, env=env, ok=ok)

    export.url = url
    return export


def rows_of(done):
    return pl.read_csv(io.StringIO(done.stdout))


@pytest.mark.parametrize(
    ("zone", "day", "seconds", "hours", "first", "last"),
    [
        ("Europe/London", "2024-03-31", 1800, 23, "00:00:00+00:00", "23:00:00+01:00"),
        ("Europe/Berlin", "2024-10-27", 1800, 25, "00:00:00+02:00", "23:00:00+01:00"),
        ("Asia/Kolkata", "2024-07-02", 3600, 24, "00:00:00+05:30", "23:00:00+05:30"),
        ("America/Santiago", "2024-09-08", 900, 23, "01:00:00-03:00", "23:00:00-03:00"),
    ],
)
def test_a_local_day_has_its_own_hours_and_the_same_energy_in_any_products(
    desk, zone, day, seconds, hours, first, last
):
    eve = np.datetime64(day) - 1
    forecast = kept("F", f"{eve}T03:10Z", seconds, 60 * 3600 // seconds, due_in=10**6)
    options = "--as-of", f"{eve} 11:00", "--local-timezone", zone, "--minutes"
    found = {minutes: rows_of(desk([forecast], *options, minutes)) for minutes in (15, 30, 60)}
    assert found[60].columns == COLUMNS and found[60]["period_start"][[0, -1]].to_list() == [
        f"{day}T{first}",
        f"{day}T{last}",
    ]
    # The forecast's power in each second of the day, by another way.
    since_origin = datetime.fromisoformat(f"{day}T{first}").timestamp() - forecast.forecasts.origin[0] * seconds
    energy = (100 + (since_origin + np.arange(hours * 3600)) // seconds).sum() / 3600
    for minutes, rows in found.items():
        assert rows["period"].to_list() == list(range(1, hours * 60 // minutes + 1))
        assert rows["mean_mw"].sum() * minutes / 60 == pytest.approx(energy, abs=1e-3)
        assert (rows["p90_mw"] - rows["p10_mw"]).to_list() == pytest.approx([80] * len(rows))


def test_a_farm_that_is_missing_stale_or_short_is_named_and_the_others_are_written(desk):
    forecasts = [
        kept("good", "2024-07-01T10:30Z"),
        kept("frozen", "2024-07-01T10:30Z"),
        kept("daily", "2024-07-01T01:00Z"),  # Its meter is late, and its next run is not due.
        kept("stale", "2024-07-01T02:00Z", due_in=7 * 3600),
        kept("short", "2024-07-01T10:30Z", steps=60),
        kept("later", "2024-07-01T11:00:01Z"),
    ]
    done = desk(forecasts, "--as-of", "2024-07-01T11:00Z", "--out", "bid.csv", ok=False)
    assert done.returncode == 3 and done.stderr.splitlines() == [
        "galecast: 'stale' is stale: its forecast is from 2024-07-01 02:00.",
        "galecast: 'short' is not covered from 16:30 to 24:00 on 2024-07-02.",
        "galecast: 'later' is missing: it had no forecast. Check its id, and its feeds.",
    ]
    rows = pl.read_csv("bid.csv")
    assert dict(rows["farm_id"].value_counts().rows()) == dict.fromkeys(("good", "frozen", "daily", "stale"), 48) | {
        "short": 33
    }
    assert rows.filter(farm_id="frozen")["flags"].to_list() == ["frozen"] * 12 + ["frozen outage"] + ["frozen"] * 35
    assert set(rows.filter(farm_id="stale")["flags"]) == {"stale"} and [each.name for each in Path().iterdir()] == [
        "bid.csv"
    ]
    assert (
        "'daily' is stale" in desk(forecasts[2:3], "--as-of", "2024-07-01T11:00Z", "--max-age", "3h", ok=False).stderr
    )
    said = desk(forecasts[:1], "--as-of", "2024-07-01T11:00Z", "--day", "today", ok=False).stderr
    assert "not covered from 00:00 to 11:00" in said


def test_each_format_has_the_same_numbers_and_keeps_ids_as_text(desk, monkeypatch):
    ids = ["=1+1", "007", "http://example.com", "1E5"]
    forecasts = [kept(farm_id, "2024-07-01T10:30Z") for farm_id in ids]
    options = "--as-of", "2024-07-01T11:00Z", "--quantile", "0.42", "--scenarios", 3, "--seed", 5, "--out"
    for name in ("bid.xlsx", "bid.parquet", "bid.json", "bid.csv"):
        desk(forecasts, *options, name)
    parquet = pl.read_parquet("bid.parquet")
    assert parquet.columns == [*COLUMNS, "p42_mw", "scenario_1_mw", "scenario_2_mw", "scenario_3_mw"]
    assert (parquet["median_mw"] - parquet["p42_mw"]).to_list() == pytest.approx([8] * 192)
    others = pl.read_excel("bid.xlsx"), pl.DataFrame(json.loads(Path("bid.json").read_text())), pl.read_csv("bid.csv")
    for rows, first_id in zip(others, ("=1+1", "=1+1", "'=1+1"), strict=True):
        assert rows["farm_id"].unique(maintain_order=True).to_list() == [first_id, *ids[1:]]
        assert rows.select("^.*_mw$").rows() == parquet.select("^.*_mw$").rows()
        assert rows["period_start"][0] == "2024-07-02T00:00:00+00:00"

    monkeypatch.setenv("GALECAST_DATABASE_URL", desk.url)
    frame = galecast.read_forecasts("2024-07-01 11:00", farms="007")
    assert frame["step"].to_list() == list(range(2, 97)) and frame["flags"][38].to_list() == ["outage"]
    drawn = galecast.scenarios(frame, 3, 5).filter(pl.col("period_start").dt.day() == 2, scenario=2)
    assert drawn["power_mw"].to_list() == parquet.filter(farm_id="007")["scenario_2_mw"].to_list()
    assert galecast.read_forecasts().is_empty()
    with pytest.raises(galecast.GalecastError, match="no farm '07'"):
        galecast.read_forecasts(farms="07")


def test_a_slip_is_named_and_leaves_the_old_file(desk):
    Path("bid.csv").write_text("yesterday's")
    for options, said in (
        (("--day", "2/7/2024"), "Write it as 2024-03-01, today or tomorrow"),
        (("--quantile", "40"), "Write the 40% quantile as 0.4"),
        (("--quantile", "0.999"), "beyond the levels 0.01 to 0.99"),
        (("--local-timezone", "London"), "such as Europe/London"),
        (("--out", "bid.xls"), "End it with .csv, .xlsx"),
    ):
        done = desk([kept("F", "2024-07-01T10:30Z")], "--out", "bid.csv", *options, ok=False)
        assert done.returncode == 1 and said in done.stderr and Path("bid.csv").read_text() == "yesterday's"
