"""A backtest's forecasts as rows, and the Parquet file that holds them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from galecast.farm import flags as flag_bits
from galecast.farm.events import Forecasts
from galecast.farm.rules import Rules
from galecast.study.series import FarmSeries
from galecast_models.base import MASSES, Floats, Ints
from galecast_models.scoring import evaluate

Sink = Callable[[pa.Table], None]


def steps_and_targets(issued: Forecasts) -> tuple[NDArray[np.int32], Ints]:
    """The step and the target period of every step of every forecast."""
    origins, steps, _ = issued.values.shape
    step = np.tile(np.arange(1, steps + 1, dtype=np.int32), origins)
    return step, np.repeat(issued.origin, steps) + step


class Evaluated(NamedTuple):
    """The scores of those steps whose target has an outcome in the test period."""

    is_scored: NDArray[np.bool_]  # For every step of every forecast.
    row: Ints  # The outcome's place in the series.
    values: Floats
    crps: Floats
    crps_mw: Floats

    @classmethod
    def of(cls, farm: FarmSeries, rules: Rules, issued: Forecasts) -> "Evaluated":
        (_, target), capacity = steps_and_targets(issued), np.repeat(issued.capacity, issued.values.shape[1])
        is_scored = farm.has_outcome(target) & (target >= rules.test_from) & (capacity > 0)
        row, values = farm.period.searchsorted(target[is_scored]), issued.values.reshape(len(target), -1)[is_scored]
        crps, crps_mw, _ = evaluate(values, np.array(rules.levels), farm.corrected[row], capacity[is_scored])
        return cls(is_scored, row, values, crps, crps_mw)

    def by_step(self, scores: Floats) -> pa.Array:
        """Some of these scores, with null for each step that has none."""
        every = np.zeros(len(self.is_scored))
        every[self.is_scored] = scores
        return pa.array(every, mask=~self.is_scored)


def schema(rules: Rules) -> pa.Schema:
    name, quantiles = pa.dictionary(pa.int32(), pa.string()), [(f"q{level:g}", pa.float64()) for level in rules.levels]
    keys = [("farm_id", name), ("model", name), ("period_start", pa.timestamp("us", "UTC")), ("step", pa.int32())]
    details = [("issued_at", pa.timestamp("us", "UTC")), ("mean_mw", pa.float64()), ("flags", pa.list_(pa.string()))]
    scores = [("crps", pa.float64()), ("crps_mw", pa.float64())]
    return pa.schema([*keys, *quantiles, ("observed_mw", pa.float64()), *details, *scores])


@contextmanager
def parquet_file(path: Path, rules: Rules) -> Iterator[Sink]:
    """A sink that writes to a Parquet file, which takes its name only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished, keys = path.with_name(f".{path.stem}.part"), schema(rules).names[:4]
    try:
        with pq.ParquetWriter(unfinished, schema(rules), use_dictionary=keys, write_statistics=keys) as writer:
            yield writer.write_table
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def table(
    farm: FarmSeries,
    rules: Rules,
    issued: Forecasts,
    step_flags: Ints | None = None,
    evaluated: Evaluated | None = None,
) -> pa.Table:
    """The steps whose targets are in the test period, as rows of the forecasts' file.

    `step_flags` has those of a current forecast's steps, by origin and step.
    """
    step, target = steps_and_targets(issued)
    keep = target >= rules.test_from
    values, steps = issued.values.reshape(len(step), len(rules.levels) + MASSES)[keep], issued.values.shape[1]
    # A forecast that has no time of issue is from a reading, which would have come at the end of its period.
    issued_at = np.where(issued.issued_at, issued.issued_at, 1000 * rules.period_seconds * (issued.origin + 1))
    flags = np.repeat(issued.flags, steps)
    flags = flags if step_flags is None else flag_bits.of_step(flags, step_flags.ravel())
    details = 1000 * np.repeat(issued_at, steps)[keep], rules.means(values), _names_of(flags[keep])
    target, same = target[keep], np.zeros(keep.sum(), np.int32)
    names = (pa.DictionaryArray.from_arrays(same, [name]) for name in (farm.farm_id, issued.model))
    known, observed = farm.has_outcome(target), np.zeros(len(target))
    observed[known] = farm.corrected[farm.period.searchsorted(target[known])]
    keys = *names, target * rules.period_seconds * 10**6, step[keep]
    evaluated = evaluated or Evaluated.of(farm, rules, issued)
    scores = (evaluated.by_step(each).filter(keep) for each in (evaluated.crps, evaluated.crps_mw))
    columns = *keys, *values.T[:-MASSES], pa.array(observed, mask=~known), *details, *scores
    return pa.table(list(columns), schema=schema(rules))


def _names_of(flags: Ints) -> pa.Array:
    kinds, places = np.unique(flags, return_inverse=True)
    return pa.array(map(flag_bits.names, kinds.tolist()), pa.list_(pa.string())).take(places)
