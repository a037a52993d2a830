from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest
import scoringrules
from scipy.special import expit, logit

from galecast.errors import GalecastError
from galecast.farm.recording.readings import from_power
from galecast.jobs.progress import silent
from galecast.local.simulate import simulated_power
from galecast.settings import Settings
from galecast.study import cases, quality, sensitivity
from galecast.study.choices import with_steps
from galecast.study.series import FarmSeries
from galecast.study.study import study
from galecast_models.levels import LEVELS
from galecast_models.paper import ar, ar_fit
from galecast_models.registry import MODELS
from tests.commands import galecast
from tests.data import FIRST, REAL, RULES, needs_real_data

STUDIED = set(MODELS) - {"history-only"}  # Without other inputs, it is online-quantile.

DAYS, START = 140, FIRST - 70 * 48
ONE_STEP = replace(RULES, steps=1)


def series(power, start=START, name="F"):
    known = power[~np.isnan(power)]
    return FarmSeries.of(name, from_power(start + np.flatnonzero(~np.isnan(power)), known))


@pytest.fixture
def folder(tmp_path):
    n = DAYS * 48
    farms = {name: simulated_power(n, 100, seed) for seed, name in enumerate(["=1+1", "<b>Two</b>", "Three"])}
    farms |= {
        "Zeros": np.zeros(n),
        "Missing": np.full(n, np.nan),
        "Short": np.where(np.arange(n) > n - 300, 5.0, np.nan),
    }
    starts = pl.Series([datetime.fromtimestamp((START + i) * 1800, UTC) for i in range(n)])
    frames = [
        pl.DataFrame({"farm_id": name, "period_start": starts, "power_mw": power}) for name, power in farms.items()
    ]
    (tmp_path / "data").mkdir()
    pl.concat(frames).write_parquet(tmp_path / "data/metering.parquet")
    return tmp_path / "data"


def test_the_whole_study(folder, tmp_path):
    done = galecast("study", folder, "--out", tmp_path / "out", "--disturbances", 3)
    tables = {path.stem: pl.read_csv(path, infer_schema_length=None) for path in (tmp_path / "out").glob("*.csv")}
    reasons = dict(tables["skipped"].rows())
    for farm, reason in (("Zeros", "zero"), ("Missing", "missing"), ("Short", "too little history")):
        assert reason in reasons[farm] and f"Skipping {farm}: {reasons[farm]}" in done.stderr
    scores, summary = tables["scores"], tables["summary"].filter(year="all", farms="all")
    assert set(scores["farm_id"]) == {"'=1+1", "<b>Two</b>", "Three"} and set(scores["model"]) == STUDIED
    assert summary.filter(model="nr")["skill_pct"][0] == pytest.approx(scores.filter(model="nr")["skill_pct"].mean())
    assert tables["ranks"].group_by("model").agg(pl.sum("cases"))["cases"].to_list() == [3] * len(STUDIED)
    gains = tables["comparisons"].filter(against="persistence")
    assert (gains["low_95"] < gains["skill_gain_points"]).all() and (
        gains["skill_gain_points"] < gains["high_95"]
    ).all()
    assert (
        gains.filter(model="online-quantile")["p_value"][0] < 0.001 < gains.filter(model="online-quantile")["low_95"][0]
    )
    assert len(tables["sensitivity"]) == 10 * 4 and len(tables["fan_chart"]) == 14 * 48
    example = tables["sensitivity"].filter(draw=0).join(scores, ["farm_id", "year", "model"])
    assert example["skill_pct"].to_list() == pytest.approx(example["skill_pct_right"].to_list())
    page = (tmp_path / "out/report.html").read_text()
    assert f"{summary.sort('skill_pct')['model'][-1]} is the best method" in page[: page.index("<h2>")]
    assert (
        page.count('src="data:image/png') == page.count("src=") == 27 and "<b>Two" not in page and "href=" not in page
    )


def test_a_backtest_names_the_farms_that_it_cannot_use(folder, tmp_path):
    done = galecast("backtest", folder, "--model", "rls", "--test-from", "2024-01-01", "--steps", 2)
    assert all(text in done.stderr for text in ("Skipping Zeros", "Skipping Missing", "Short has too little history"))
    found = pl.read_parquet(tmp_path / "backtest/forecasts.parquet").filter(pl.col("farm_id") == "Three")
    assert found.columns == [
        "farm_id",
        "model",
        "period_start",
        "step",
        *(f"q{level}" for level in LEVELS),
        *("observed_mw", "issued_at", "mean_mw", "flags", "crps", "crps_mw"),
    ]
    assert found["period_start"].min() == datetime(2024, 1, 1, tzinfo=UTC) and len(found) == 2 * 70 * 48 + 3


@pytest.mark.parametrize(
    ("days", "split", "advice"),
    [
        (90, 45, "spans 90 days. Get more"),
        (90, None, "spans 90 days. Get more"),
        (130, 20, "Move --test-from between 2024-03-01 and 2024-03-11"),
        (130, None, "Give --test-from between"),
    ],
)
def test_a_study_that_has_no_case_advises_what_would_work(days, split, advice):
    rules = replace(ONE_STEP, test_from=FIRST + 48 * split if split else 0)
    with pytest.raises(GalecastError, match=advice):
        study([series(simulated_power(days * 48, 100, 0), FIRST)], {}, rules, 0, 0, silent)


def test_a_case_follows_the_protocol():
    power = simulated_power(DAYS * 48, 100, 0)
    power[5000] = np.nan
    [case] = cases.cases_of(series(power), ONE_STEP)
    order, capacity = ar_fit.lag_order(case.training), np.quantile(power[: 70 * 48], 0.999)
    assert len(case.scored) == 70 * 48 - 1 - order

    y = logit((power / capacity).clip(0.005, 0.995))
    rows = np.column_stack([y, np.ones(len(y)), *(np.roll(y, lag) for lag in range(1, order + 1))])
    train, test = rows[order : 70 * 48], rows[70 * 48 :][~np.isnan(rows[70 * 48 :]).any(axis=1)]
    theta, [squares], *_ = np.linalg.lstsq(train[:, 1:], train[:, 0])
    noise = np.interp((np.arange(200) + 0.5) / 200, LEVELS, ONE_STEP.z) * np.sqrt(squares / len(train))
    members = expit((test[:, 1:] @ theta)[:, None] + noise).clip(0.005, 0.995)
    expected = scoringrules.crps_ensemble(expit(test[:, 0]), members, estimator="qd", backend="numpy").mean()
    assert cases.assess(case, "ar-l", cases.train(case, "ar-l", ONE_STEP), ONE_STEP).crps == pytest.approx(
        expected, rel=0.003
    )


def test_a_growing_farm_is_an_outlier_at_any_size():
    steady = simulated_power(2 * 365 * 48, 1, 0)
    for size in (2, 2000):
        assert np.less_equal(*quality.outlier_test(series(size * steady), RULES))
        assert np.greater(*quality.outlier_test(series(size * steady * np.linspace(0.1, 1, len(steady))), RULES))


@pytest.mark.parametrize("target", ["theta", "variance", "P", "nu"])
def test_a_disturbance_is_seeded_and_touches_only_its_target(target):
    [case] = cases.cases_of(series(simulated_power(DAYS * 48, 100, 0)), ONE_STEP)
    trained = cases.train(case, "bayes-nu", ONE_STEP)
    first, again = (ar.fields(sensitivity.disturb(trained, target, np.random.default_rng(1))) for _ in range(2))
    changed = [name for name in ar.Autoregression.names if not np.array_equal(first[name], ar.fields(trained)[name])]
    assert first == again and changed == ["precision" if target == "P" else target]


@needs_real_data
def test_skill_on_real_farms(tmp_path):
    farms = [
        word for farm in ("Barrow", "Dudgeon", "Gwynt_y_Mor", "Hornsea_Two", "Thanet") for word in ("--farm", farm)
    ]
    galecast("backtest", REAL / "gb-offshore", "--test-from", "2023-01-01", "--steps", 1, *farms)
    skill = dict(pl.read_csv(tmp_path / "backtest/scores.csv").group_by("model").agg(pl.mean("skill")).rows())
    assert skill["online-quantile"] > 0.15 and skill["bayes-nu"] > max(0.08, skill["bayes"] - 0.002)
    assert min(value for model, value in skill.items() if model != "persistence") > 0.06


@pytest.mark.parametrize(
    ("models", "steps", "intraday"),
    [(["current"], 48, 12), (["current"], 4, 4), (["day-ahead"], 4, 12), (["current", "online-quantile"], 48, 48)],
)
def test_more_steps_of_the_current_forecast_leave_its_intraday_part_as_it_is_live(models, steps, intraday):
    settings = with_steps(Settings(), models, steps)
    assert (settings.steps, settings.day_ahead_steps) == (intraday, steps)
