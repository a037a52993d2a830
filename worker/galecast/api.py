"""The Python API: reading files, backtests, the current forecasts and scenarios, with frames."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any, Generic, Protocol, Unpack

import polars as pl
import pyarrow as pa
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypeVar

from galecast.desk import scenarios as paths
from galecast.desk.days import Gate
from galecast.durations import moment_in, seconds_in
from galecast.errors import GalecastError, refuse_unknown
from galecast.fleet.membership import Membership, Shares
from galecast.ingest import frames, reader
from galecast.ingest.keywords import Keywords
from galecast.ingest.membership import read_membership, share_in
from galecast.ingest.options import HELP, Kind, ReadOptions
from galecast.ingest.tables.table import Table
from galecast.jobs.progress import bars
from galecast.settings import changed, load_settings
from galecast.store.database import connect
from galecast.store.failures import DATABASE_ERRORS, diagnose
from galecast.study import backtest as job
from galecast.study import kept_forecasts
from galecast.study.choices import PORTFOLIO_MODELS, chosen_models, rules_for, usable_farms, with_steps
from galecast.study.forecast_file import schema
from galecast.study.gate_backtest import at_gate


class _AnyFrame(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


# A pandas or a polars DataFrame. What comes back is of the kind that went in, and polars if only paths did.
Frame = TypeVar("Frame", bound=_AnyFrame, default=pl.DataFrame)
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


@dataclasses.dataclass(frozen=True)
class Data(Generic[Frame]):
    """What `read` found. The columns are the messages' fields, and an outlook has a row for each point."""

    readings: Frame
    actions: Frame
    outlooks: Frame
    outages: Frame | None = None  # It has a row for each span.


@dataclasses.dataclass(frozen=True)
class Backtest(Generic[Frame]):
    """What `galecast backtest` writes as forecasts.parquet, scores.csv, outlook_scores.csv and trial_scores.csv."""

    forecasts: Frame
    scores: Frame
    outlook_scores: Frame | None = None  # None if there are no power outlooks.
    trial_scores: Frame | None = None  # None without both a gate and a source on trial.


def read(
    data: Frame | Paths | None = None, /, *, period_minutes: int | None = None, **options: Unpack[Keywords]
) -> Data[Frame]:
    """Files, folders or a frame, as tidy readings, actions, outlooks and outages. Rows set aside are logged."""
    source = _given(data, options)
    settings = changed(load_settings(), period_minutes=period_minutes)
    found = reader.read(_inputs(source, "the frame"), _read_options(options), settings.period_seconds)
    return Data(*(_like(source, frame) for frame in frames.tidy(found, settings.period_minutes)))


def backtest(
    data: Data[Frame] | Frame | Paths | None = None,
    /,
    *,
    actions: Frame | None = None,
    outlooks: Frame | None = None,
    outages: Frame | None = None,
    models: str | Sequence[str] = (),
    test_from: str | date | None = None,
    steps: int | None = None,
    farms: str | Sequence[str] = (),
    portfolios: Mapping[str, Sequence[str] | Mapping[str, float | str]] | None = None,
    period_minutes: int | None = None,
    metering_delay: str | timedelta = "0",
    gate: str | None = None,
    local_timezone: str | None = None,
    trial_sources: str | Sequence[str] | None = None,
    **options: Unpack[Keywords],
) -> Backtest[Frame]:
    """Forecast from every reading in turn, with the live code, and score what falls from `test_from` on.

    `data` is what `read` takes, or what it gave. `portfolios` maps each one's id to its farms, or to the share of
    each farm. What is not given comes from the settings, as it does for the command.
    """
    source = _given(data, options)
    first: Frame | Paths
    if isinstance(source, Data):
        first = source.readings
        options.setdefault("values", "interval")  # However they rise, they are no counter.
        actions = source.actions if actions is None else actions
        outlooks = source.outlooks if outlooks is None else outlooks
        outages = source.outages if outages is None else outages
    else:
        first = source
    on_trial = None if trial_sources is None else _names(trial_sources)
    models = _names(models) or ["current"] * bool(gate)
    desk = {"gate": gate, "local_timezone": local_timezone, "trial_sources": on_trial}
    settings = with_steps(changed(load_settings(), period_minutes=period_minutes, **desk), models, steps)
    delay = seconds_in(str(_as_text(metering_delay)), "metering_delay")
    if isinstance(source, Data):
        _refuse_other_period(source, settings.period_minutes)
    written = chosen_models(settings, models, bool(portfolios))
    membership = Membership()
    if PORTFOLIO_MODELS & set(written):
        membership = read_membership(settings.fleets, settings.portfolios if portfolios is None else None)
        if portfolios:
            shares = {name: _shares(name, members) for name, members in portfolios.items()}
            membership = Membership.of(membership.fleets, shares)
    inputs = _inputs(first, "the readings", "metering" if isinstance(source, Data) or outlooks is not None else None)
    more: dict[Kind, Frame | None] = {"actions": actions, "outlooks": outlooks, "outages": outages}
    for kind, frame in more.items():
        inputs += _inputs(frame, f"the {kind}", kind) if frame is not None and frame.shape[0] else []
    rules, tables = rules_for(settings, written, moment_in(test_from, "test_from")), list[pa.Table]()
    series, _ = usable_farms(
        reader.read(inputs, _read_options(options), settings.period_seconds), settings, _names(farms), on_trial or ()
    )
    plan, sink = job.Plan(series, rules, written, membership, delay), tables.append
    with bars(in_logs=False) as bar:
        scores, *more_scores = at_gate(plan, Gate.of(settings), sink, bar) if gate else job.backtest(plan, sink, bar)
    names = pl.col("farm_id", "model").cast(pl.String)
    forecasts = pl.concat(pl.DataFrame(table).with_columns(names) for table in tables or [schema(rules).empty_table()])
    in_order = _like(first, forecasts.sort("farm_id", "model", "period_start", "step"))
    return Backtest(
        in_order, _like(first, scores), *(_like(first, each) if len(each) else None for each in more_scores)
    )


def read_forecasts(as_of: str | datetime | None = None, farms: str | Sequence[str] | None = None) -> pl.DataFrame:
    """The current forecasts from PostgreSQL, with the columns of a backtest's, for each period that has not ended.

    `as_of` gives those that stood at a past time, which is in GALECAST_LOCAL_TIMEZONE unless it has a zone.
    """
    settings = load_settings()
    moment, engine = moment_in(as_of, "as_of", settings.zone) or datetime.now(UTC), connect(settings)
    try:
        return kept_forecasts.frame(engine, settings, moment, None if farms is None else _names(farms))
    except DATABASE_ERRORS as error:
        raise GalecastError(diagnose(error).text) from None
    finally:
        engine.dispose()


def scenarios(forecasts: Frame, count: int, seed: int = 0) -> Frame:
    """Whole paths, drawn from rows of `read_forecasts` or of a backtest's forecasts. They may be of many forecasts.

    It gives farm_id, issued_at, scenario, period_start and power_mw. Different farms' paths are independent.
    """
    rows = pl.from_pandas(forecasts) if frames.is_pandas(forecasts) else forecasts
    if not isinstance(rows, pl.DataFrame):
        raise TypeError("give a pandas or a polars frame of forecasts as the first argument")
    found: Frame = _like(forecasts, paths.of_frame(rows, count, seed))
    return found


def _given(data: object, options: Keywords) -> Any:
    """The first argument. Where there is none, `source` stands for it, and does not name the outlooks' source."""
    if data is None and (data := options.pop("source", None)) is None:
        raise TypeError("give paths or a frame as the first argument")
    return data


def _refuse_other_period(data: Data[Any], minutes: int) -> None:
    """Refuse data that was read in periods of another length, unless it is plain readings to average."""
    table = frames.table_of(data.readings, "the readings")
    lengths = table.frame.get_column("interval_minutes", default=pl.Series()).drop_nulls().unique()
    if len(lengths) != 1 or lengths[0] == minutes:
        return
    has_parts = table.frame.get_column("parts_mw", default=pl.Series()).count() > 0
    if minutes % int(lengths[0]) or has_parts or data.actions.shape[0]:
        raise GalecastError(
            f"this Data was read in periods of {lengths[0]} minutes, and the backtest's are {minutes}. Give `read` and "
            "`backtest` the same period_minutes."
        )


def _names(given: str | Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _shares(portfolio_id: str, members: Sequence[str] | Mapping[str, float | str]) -> Shares:
    given = members if isinstance(members, Mapping) else dict.fromkeys(_names(members), 1.0)
    return {farm_id: share_in(str(given[farm_id]), f"the portfolio {portfolio_id!r}") for farm_id in sorted(given)}


def _read_options(options: Mapping[str, object]) -> ReadOptions:
    refuse_unknown("option", options, HELP, "See docs/python.md.")
    try:
        return TypeAdapter(ReadOptions).validate_python({name: _as_text(value) for name, value in options.items()})
    except ValidationError as error:
        first = error.errors()[0]
        raise GalecastError(f"the option {first['loc'][0]} is wrong: {first['msg']}.") from None


def _as_text(value: object) -> object:
    """A time or a length of time as the command line would have it. Any other value is left as it is."""
    if isinstance(value, timedelta):
        return f"{value.total_seconds():f}s"
    return value.isoformat() if isinstance(value, datetime) else value


def _inputs(source: object, name: str, kind: Kind | None = None) -> list[Path | Table]:
    if isinstance(source, str | os.PathLike):
        return [Path(source)]
    if isinstance(source, Sequence) and all(isinstance(path, str | os.PathLike) for path in source):
        return [Path(path) for path in source]
    return [frames.table_of(source, name, kind)]


def _like(source: object, frame: pl.DataFrame) -> Any:
    return frame.to_pandas() if frames.is_pandas(source) else frame
