"""The settings that decide a farm's forecasts."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtri

from galecast.settings import Settings
from galecast_models.base import MASSES, Floats, Ints, level_widths

Times = TypeVar("Times", int, Ints)
DAY_MS = 86_400_000
CLOCK_SKEW_MS = 60_000
MOST_CURRENT_STEPS = 2000  # More would not fit in one Kafka record.


@dataclass(frozen=True)
class Rules:
    """The settings that a farm's forecasts depend on, in the units that its code works in."""

    models: tuple[str, ...]
    steps: int
    levels: tuple[float, ...]
    period_seconds: int
    window: int
    training_days: float
    max_actions: int
    test_from: int = 0  # Training lasts until this period at least.
    max_outlooks: int = 20_000
    day_ahead_steps: int = 0  # Zero switches that model off.
    shadow_models: tuple[str, ...] = ()  # Those of the models that start afresh if they fail. Any other fails the farm.
    issues_current: bool = False
    trial_sources: tuple[str, ...] = ()  # Their runs are held and scored, and no model sees them.

    @classmethod
    def of(cls, settings: Settings, test_from: datetime | None = None) -> "Rules":
        return cls(
            settings.models,
            settings.steps,
            settings.levels,
            settings.period_seconds,
            settings.revision_window,
            settings.training_days,
            settings.max_actions_per_farm,
            math.ceil(test_from.timestamp() / settings.period_seconds) if test_from else 0,
            settings.max_outlooks_per_farm,
            settings.day_ahead_steps,
            shadow_models=settings.models[1:],
            issues_current=True,
            trial_sources=settings.trial_sources,
        )

    @cached_property
    def z(self) -> Floats:
        return np.asarray(ndtri(self.levels), float)

    @cached_property
    def periods_per_day(self) -> int:
        return 86_400 // self.period_seconds

    @cached_property
    def training_periods(self) -> int:
        return round(self.training_days * self.periods_per_day)

    @cached_property
    def current_steps(self) -> int:
        """The steps of a current forecast, for a farm that has outlooks."""
        return max(min(self.day_ahead_steps, MOST_CURRENT_STEPS), self.steps)

    @cached_property
    def _level_widths(self) -> Floats:
        return level_widths(np.array(self.levels))

    def means(self, values: Floats) -> Floats:
        """Each step's mean, to the kW: that of its quantiles joined by straight lines, with flat tails."""
        return np.asarray((values[..., :-MASSES] * self._level_widths).sum(axis=-1)).round(3)

    def origin_at(self, milliseconds: Times) -> Times:
        """The last period that had ended at a time."""
        return milliseconds // (1000 * self.period_seconds) - 1

    def is_for_day_ahead(self, reach: int | Ints) -> Any:
        """Whether a run that reaches so many steps from its origin goes beyond the intraday ones."""
        return (reach > min(self.steps, self.day_ahead_steps - 1)) & (self.day_ahead_steps > 0)

    def start_of(self, period: int) -> datetime:
        return datetime.fromtimestamp(period * self.period_seconds, UTC)

    def is_early(self, period: int, arrival: int) -> bool:
        """Whether a reading arrived before its period had ended, as one that is stamped with the period's end does.

        The worker refuses a reading that is a day early, so such an arrival is not a real one, but a backtest's.
        """
        return CLOCK_SKEW_MS < (period + 1) * self.period_seconds * 1000 - arrival < DAY_MS
