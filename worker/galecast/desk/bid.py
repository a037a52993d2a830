"""`galecast export`: one local day of the current forecasts, in the market's products."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sqlalchemy import Engine

from galecast.desk import days, scenarios
from galecast.errors import GalecastError, printable
from galecast.farm import flags as flag_bits
from galecast.settings import Settings
from galecast.store import archive
from galecast.wire.forecast_messages import ForecastMessages
from galecast_models.base import MASSES, Floats, Ints

USUAL_LEVELS = {"p10_mw": 0.1, "median_mw": 0.5, "p90_mw": 0.9}
STALE = "stale"
LONGEST_RHYTHM_SECONDS = 25 * 3600  # Until a source has shown its rhythm, it is taken to send a run each day.


class Bid(NamedTuple):
    """A day's rows, and a sentence for each thing that is wrong with them."""

    rows: pl.DataFrame
    problems: list[str]


@dataclass(frozen=True)
class Export:
    """What is asked for. `as_of` is in seconds."""

    day: date
    zone: ZoneInfo
    as_of: float
    stale_seconds: int  # A forecast that is younger than this is never stale.
    minutes: int | None = None  # By default, the length of the forecasts' periods if that is a product's, or 60.
    levels: tuple[float, ...] = ()  # More quantiles.
    scenarios: int = 0
    seed: int = 0
    max_age_seconds: int | None = None  # If it is given, it alone says what is stale.

    @classmethod
    def of(cls, settings: Settings, day: str, as_of: float) -> "Export":
        stale_seconds = 60 * (settings.stale_minutes + settings.period_minutes)
        return cls(days.day_named(day, as_of, settings.zone), settings.zone, as_of, stale_seconds)

    def read(self, engine: Engine, farm_ids: list[str] | None, is_past: bool = False) -> Bid:
        """The day for these farms and portfolios, or for all that are in service and, in the past, had a forecast."""
        with engine.connect() as connection:
            wanted = list(dict.fromkeys(farm_ids)) if farm_ids else archive.ids_in_service(connection)
            found = {each.farm_id: each for each in archive.standing(connection, wanted, self.as_of)}
        wanted = [farm_id for farm_id in wanted if farm_ids or not is_past or farm_id in found]
        edges = self._edges({each.period_seconds // 60 for each in found.values()})
        frames, problems = [self._no_rows()], [] if wanted else ["No farm had a forecast."]
        for farm_id in wanted:
            if not (forecast := found.get(farm_id)):
                problems.append(f"{farm_id!r} is missing: it had no forecast. Check its id, and its feeds.")
                continue
            weights = self._weights(forecast, edges)
            is_covered, is_stale = weights.sum(axis=1) > 1 - 1e-9, self._is_stale(forecast)
            frames.append(self._rows(forecast, weights, edges, is_stale).filter(is_covered))
            if not is_covered.all():
                problems.append(f"{farm_id!r} is not covered {self._spans(edges, ~is_covered)}.")
            if is_stale:
                issued_at = self._local(forecast.forecasts.issued_at[0] / 1000)
                problems.append(f"{farm_id!r} is stale: its forecast is from {issued_at:%Y-%m-%d %H:%M}.")
        times = (pl.from_epoch(name, "ms").dt.replace_time_zone("UTC") for name in ("period_start", "issued_at"))
        rows = pl.concat(frames).with_columns(each.dt.convert_time_zone(self.zone.key) for each in times)
        return Bid(rows, list(map(printable, problems)))

    @property
    def _quantiles(self) -> dict[str, float]:
        """Each quantile's level, by the name of its column. The usual three come first."""
        return USUAL_LEVELS | {f"p{100 * level:g}_mw": level for level in self.levels}

    @property
    def scenario_columns(self) -> list[str]:
        return [f"scenario_{number}_mw" for number in range(1, self.scenarios + 1)]

    def _no_rows(self) -> pl.DataFrame:
        """A frame of the columns in their order. Its times are in ms."""
        more = [*list(self._quantiles)[len(USUAL_LEVELS) :], *self.scenario_columns]
        schema = {"farm_id": pl.String(), "period": pl.Int64(), "period_start": pl.Int64()}
        schema |= dict.fromkeys(("mean_mw", *USUAL_LEVELS), pl.Float64())
        schema |= {"flags": pl.List(pl.String), "issued_at": pl.Int64()} | dict.fromkeys(more, pl.Float64())
        return pl.DataFrame(schema=schema)

    def _edges(self, period_minutes: set[int]) -> Ints:
        """The start of each of the day's products, and then the day's end."""
        start, end = days.bounds(self.day, self.zone)
        minutes = self.minutes or min(period_minutes & {15, 30}, default=60)
        return np.append(np.arange(start, end, 60 * minutes), end)

    def _starts(self, forecast: ForecastMessages) -> tuple[Ints, NDArray[np.bool_]]:
        """The start of each of a forecast's periods, and whether that period had still to end."""
        steps = np.arange(1, forecast.forecasts.values.shape[1] + 1)
        starts = (forecast.forecasts.origin[0] + steps) * forecast.period_seconds
        return starts, starts + forecast.period_seconds > self.as_of

    def _weights(self, forecast: ForecastMessages, edges: Ints) -> Floats:
        """By product and step, the share of the product's time that is in that step. This keeps the energy."""
        starts, is_coming = self._starts(forecast)
        overlap = np.minimum(edges[1:, None], starts + forecast.period_seconds) - np.maximum(edges[:-1, None], starts)
        return np.asarray(overlap.clip(0) * is_coming / np.diff(edges)[:, None])

    def _rows(self, forecast: ForecastMessages, weights: Floats, edges: Ints, is_stale: bool) -> pl.DataFrame:
        assert forecast.details
        made, levels = forecast.forecasts, np.array(forecast.levels)
        quantiles, by_step = made.values[0, :, :-MASSES], {"mean_mw": np.array(forecast.details.mean)}
        for name, level in self._quantiles.items():
            if level in self.levels and not levels[0] <= level <= levels[-1]:
                raise GalecastError(f"--quantile {level:g} is beyond the levels {levels[0]:g} to {levels[-1]:g}.")
            # A quantile between two levels is the same mix of those two at every step.
            by_step[name] = quantiles @ [np.interp(level, levels, each, np.nan, np.nan) for each in np.eye(len(levels))]
        by_product = {name: weights @ values for name, values in by_step.items()}
        starts, is_coming = self._starts(forecast)
        drawn = np.zeros((self.scenarios, is_coming.sum()))
        if self.scenarios and is_coming.any():
            given = int(made.issued_at[0]), starts[is_coming], levels, quantiles[is_coming]
            drawn = scenarios.paths(forecast.farm_id, *given, self.scenarios, self.seed)
        by_product |= zip(self.scenario_columns, drawn @ weights[:, is_coming].T, strict=True)
        step_flags = flag_bits.of_step(made.flags, np.array(forecast.details.flags))
        flags = np.bitwise_or.reduce(np.where(weights > 0, step_flags, 0), axis=1).tolist()
        columns = {
            "farm_id": forecast.farm_id,
            "period": np.arange(1, len(edges)),
            "period_start": 1000 * edges[:-1],
            "flags": [[*flag_bits.names(each), *[STALE] * is_stale] for each in flags],
            "issued_at": int(made.issued_at[0]),
        }
        columns |= {name: values.round(4) for name, values in by_product.items()}
        schema = self._no_rows().schema
        return pl.DataFrame({name: columns[name] for name in schema}, schema, nan_to_null=True)

    def _is_stale(self, forecast: ForecastMessages) -> bool:
        """Whether a newer forecast should have come. With a late meter, none is expected before the next run."""
        assert forecast.details
        issued_at = forecast.forecasts.issued_at[0] / 1000
        if self.max_age_seconds is not None:
            return bool(self.as_of > issued_at + self.max_age_seconds)
        due_at = forecast.details.outlook_due_at or issued_at + LONGEST_RHYTHM_SECONDS
        return bool(self.as_of > max(issued_at + self.stale_seconds, due_at))

    def _local(self, seconds: float) -> datetime:
        return datetime.fromtimestamp(seconds, self.zone)

    def _spans(self, edges: Ints, is_missing: NDArray[np.bool_]) -> str:
        """The spans of the products that are missing, in words."""
        changes = edges[np.diff(is_missing, prepend=False, append=False)].tolist()
        clock = ["24:00" if each == edges[-1] else f"{self._local(each):%H:%M}" for each in changes]
        spans = (f"from {start} to {end}" for start, end in zip(clock[::2], clock[1::2], strict=True))
        return f"{' and '.join(spans)} on {self.day}"
