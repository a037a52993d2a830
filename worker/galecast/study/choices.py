"""What a backtest, a study or a replay is asked to run: the commands and the Python API choose alike."""

import logging
from collections.abc import Sequence
from datetime import datetime

from galecast.errors import GalecastError, refuse_unknown
from galecast.farm.rules import Rules
from galecast.fleet.events import BASE_MODEL
from galecast.fleet.events import MODEL as FLEET
from galecast.ingest.reader import Dataset
from galecast.settings import Settings, changed
from galecast.study.series import FarmSeries, farm_series
from galecast_models.names import BASELINE
from galecast_models.registry import MODELS

log = logging.getLogger(__name__)


def expand(models: Sequence[str], has_portfolios: bool = False) -> list[str]:
    """Model names, with `all` replaced by every model that runs on one farm."""
    if has_portfolios and FLEET not in models:
        raise GalecastError("only the model fleet forecasts portfolios. Add it to the models.")
    return list(dict.fromkeys(name for model in models for name in (MODELS if model == "all" else [model])))


def chosen_models(settings: Settings, models: Sequence[str], has_portfolios: bool) -> list[str]:
    """The models that a backtest writes. With several steps the forecasts are many, so the default is one."""
    default = FLEET if has_portfolios else "all" if settings.steps == 1 else settings.model
    return expand(models or [default], has_portfolios)


def with_baseline(settings: Settings, models: Sequence[str]) -> Settings:
    models = [BASE_MODEL if name == FLEET else name for name in models]  # `fleet` is no model of one farm.
    return changed(settings, model=models[0], shadow_models=(*models[1:], BASELINE))


def rules_for(settings: Settings, models: Sequence[str], test_from: datetime | None) -> Rules:
    return Rules.of(with_baseline(settings, models), test_from)


def usable_farms(data: Dataset, settings: Settings, only: Sequence[str]) -> tuple[list[FarmSeries], dict[str, str]]:
    """The chosen farms that have something to forecast, and the reason for each farm that has not."""
    refuse_unknown("farm", only, data.farms, "The data has no readings under that id.")
    farms, unusable = farm_series(data, settings)
    for farm_id, reason in unusable.items():
        log.warning("Skipping %s: %s.", farm_id, reason)
    return [farm for farm in farms if not only or farm.farm_id in only], unusable
