"""Data quality, and the farms whose capacity moves too much for the paper's protocol (sections 5.2 and 5.3)."""

from collections.abc import Iterator

import numpy as np

from galecast.farm.rules import Rules
from galecast.study import cases
from galecast.study.series import FarmSeries
from galecast_models.paper import ar_fit

WINDOW_DAYS = 91


def outlier_test(farm: FarmSeries, rules: Rules) -> tuple[float, float]:
    """The variance of the three-month rolling maximum, and three times its 5% to 95% range.

    A farm is an outlier when the first is larger. The two have different units, so the maximum is taken in per cent
    of its own peak: otherwise the verdict would depend on the farm's size.
    """
    day = farm.period // rules.periods_per_day
    peaks = np.full(day[-1] - day[0] + 1, -np.inf)
    np.maximum.at(peaks, day - day[0], farm.corrected)
    rolling = np.lib.stride_tricks.sliding_window_view(peaks, min(WINDOW_DAYS, len(peaks))).max(axis=1)
    rolling = 100 * rolling[np.isfinite(rolling)] / rolling.max()
    return float(rolling.var()), float(3 * np.ptp(np.quantile(rolling, [0.05, 0.95])))


def quality(farm: FarmSeries, rules: Rules, span: tuple[int, int]) -> Iterator[dict[str, object]]:
    """A farm's data quality, with one row a year. `span` is the fleet's first period and the one after its last."""
    variance, limit = outlier_test(farm, rules)
    for year in cases.years(farm, rules):
        bounds = np.clip([cases.year_start(year, rules), cases.year_start(year + 1, rules)], *span)
        rows = slice(*farm.period.searchsorted(bounds))
        period, power = farm.period[rows], farm.corrected[rows]
        series = cases.rescaled(period, power, rules) if len(period) else None
        at_zero, at_full = cases.bound_shares(series) if series else (1.0, 0.0) if len(period) else (None, None)
        yield {
            "farm_id": farm.farm_id,
            "year": year,
            "missing_share": float(1 - len(period) / (bounds[1] - bounds[0])),
            "zero_share": at_zero,
            "full_share": at_full,
            "nu": ar_fit.fit(series).nu if series and ar_fit.can_fit(series) else None,
            "rolling_max_variance": variance,
            "rolling_max_limit": limit,
            "outlier": variance > limit,
        }
