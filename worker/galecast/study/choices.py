"""What a backtest, a study or a replay is asked to run: the commands and the Python API choose alike."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from galecast.errors import GalecastError, refuse_unknown
from galecast.farm.rules import Rules
from galecast.fleet.events import BASE_MODEL
from galecast.ingest.reader import Dataset
from galecast.settings import Settings, changed
from galecast.study.series import FarmSeries, farm_series
from galecast_models.names import BASELINE, CURRENT, DAY_AHEAD, FLEET
from galecast_models.registry import MODELS

PORTFOLIO_MODELS = {CURRENT, FLEET, DAY_AHEAD}

log = logging.getLogger(__name__)


def expand(models: Sequence[str], has_portfolios: bool = False) -> list[str]:
    """Model names, with `all` replaced by every model that runs on one farm."""
    if has_portfolios and not PORTFOLIO_MODELS & set(models):
        raise GalecastError("only current, fleet and day-ahead forecast portfolios. Add one of them to the models.")
    return list(dict.fromkeys(name for model in models for name in (MODELS if model == "all" else [model])))


def chosen_models(settings: Settings, models: Sequence[str], has_portfolios: bool) -> list[str]:
    """The models that a backtest writes. With several steps the forecasts are many, so the default is one."""
    default = FLEET if has_portfolios else "all" if settings.steps == 1 else settings.model
    return expand(models or [default], has_portfolios)


def with_baseline(settings: Settings, models: Sequence[str]) -> Settings:
    """The settings under which farms run these models and their baselines, and no others."""
    # `fleet` is no model of one farm.
    intraday = [BASE_MODEL if name == FLEET else name for name in models if name not in (DAY_AHEAD, CURRENT)]
    first, *rest = *[settings.model] * (CURRENT in models), *intraday, BASELINE  # `current` starts from the first.
    if DAY_AHEAD in models and not settings.day_ahead_steps:
        raise GalecastError("GALECAST_DAY_AHEAD_HOURS is 0, so day-ahead has no horizon. Raise it, or give --steps.")
    hours = None if {DAY_AHEAD, CURRENT} & set(models) else 0
    return changed(settings, model=first, shadow_models=rest, day_ahead_hours=hours)


def with_steps(settings: Settings, models: Sequence[str], steps: int | None) -> Settings:
    """The settings with --steps as the horizon of the models that were asked for."""
    if steps is None or not {DAY_AHEAD, CURRENT} & set(models):
        return changed(settings, steps=steps)
    hours = steps * settings.period_minutes / 60
    if not 0 < hours <= 72:
        raise GalecastError(
            f"day-ahead reaches 72 hours at most. Give --steps from 1 to {4320 // settings.period_minutes}."
        )
    if set(models) - {DAY_AHEAD, CURRENT}:
        return changed(settings, day_ahead_hours=hours, steps=steps)
    # A longer intraday horizon would make `current` another forecast than the one that is published.
    return changed(settings, day_ahead_hours=hours, steps=min(steps, settings.steps) if CURRENT in models else None)


def rules_for(settings: Settings, models: Sequence[str], test_from: datetime | None) -> Rules:
    # A comparison needs every model's forecasts for the same periods, so none may start afresh.
    return replace(Rules.of(with_baseline(settings, models), test_from), shadow_models=(), issues_current=False)


def usable_farms(
    data: Dataset, settings: Settings, only: Sequence[str], trial_sources: Sequence[str] = ()
) -> tuple[list[FarmSeries], dict[str, str]]:
    """The chosen farms that have something to forecast, and the reason for each farm that has not."""
    refuse_unknown("farm", only, data.farms, "The data has no readings under that id.")
    if trial_sources:
        refuse_unknown(
            "source", trial_sources, set(data.outlooks["source"]), "The data has no outlooks under that name."
        )
    farms, unusable = farm_series(data, settings)
    for farm_id, reason in unusable.items():
        log.warning("Skipping %s: %s.", farm_id, reason)
    return [farm for farm in farms if not only or farm.farm_id in only], unusable
