"""Settings, from the environment or `.env`."""

import difflib
import json
import logging
import os
import re
from pathlib import Path
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from dotenv import dotenv_values
from pydantic import Field, SecretStr, ValidationError, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from galecast.errors import GalecastError, unknown
from galecast_models.levels import LEVELS

PREFIX = "GALECAST_"
REGISTRY = PREFIX + "SCHEMA_REGISTRY_"
COMPARED_BY_DEFAULT = ("online-quantile", "bayes-nu", "persistence")
MOST_QUANTILES = 60_000  # In one forecast.
KAFKA_NAME = r"^[A-Za-z0-9._-]{1,200}$"
TOPIC_OR_EMPTY = r"^[A-Za-z0-9._-]{0,249}$"
# Our names that a company's may be given for. Of those in one string, a message has one.
MAPPED_FIELDS = {
    "metering_fields": (
        *("farm_id", "period_start period_end", "power_mw power_kw energy_mwh energy_kwh", "revision"),
        *("capacity_mw", "available_mw", "parts_mw", "interval_minutes", "learn_capacity", "curtailed"),
    ),
    "balancing_fields": ("farm_id", "period_start", "side", "volume_mwh", "action_id", "revision", "derived"),
}

log = logging.getLogger(__name__)


class Settings(BaseSettings):
    """Every setting. docs/settings.md says what each one does."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_file=".env", extra="ignore", allow_inf_nan=False)

    kafka_bootstrap_servers: str = ""
    kafka_properties: dict[str, str] = Field({}, repr=False)
    kafka_oauth_callback: str = ""
    database_url: SecretStr = SecretStr("")
    topic_prefix: str = Field("wind", pattern=KAFKA_NAME)
    metering_topic: str = Field("", pattern=TOPIC_OR_EMPTY)
    balancing_topic: str = Field("", pattern=TOPIC_OR_EMPTY)
    outlooks_topic: str = Field("", pattern=TOPIC_OR_EMPTY)
    outages_topic: str = Field("", pattern=TOPIC_OR_EMPTY)
    metering_fields: Annotated[dict[str, str], NoDecode] = {}
    balancing_fields: Annotated[dict[str, str], NoDecode] = {}
    schema_registry_url: SecretStr = SecretStr("")
    schema_registry_properties: dict[str, str] = Field({}, repr=False)
    group_prefix: str = Field("galecast", pattern=KAFKA_NAME)
    partitions: int = Field(6, ge=1, le=10_000)
    replication_factor: int | None = Field(None, ge=1)
    delivery: Literal["exactly-once", "at-least-once"] = "exactly-once"
    batch_size: int = Field(5000, ge=1, le=100_000)
    timeout_seconds: float = Field(10, ge=1, le=300)

    model: str = COMPARED_BY_DEFAULT[0]
    shadow_models: Annotated[tuple[str, ...], NoDecode] = COMPARED_BY_DEFAULT
    steps: int = Field(12, ge=1, le=288)
    day_ahead_hours: float = Field(48, ge=0, le=72)
    period_minutes: int = Field(30, ge=1, le=1440)
    levels: Annotated[tuple[float, ...], NoDecode] = Field(LEVELS, min_length=1, max_length=199)
    training_days: float = Field(14, gt=0, le=3660)
    revision_window: int = Field(96, ge=0, le=10_000)
    reading_future_minutes: int = Field(60, ge=0)
    action_future_days: int = Field(60, ge=0)
    max_farms_per_partition: int = Field(20_000, ge=1)
    max_actions_per_farm: int = Field(200_000, ge=1)
    max_outlooks_per_farm: int = Field(20_000, ge=1)
    score_retention_days: int = Field(400, ge=0, le=100_000)
    forecast_retention_days: int = Field(90, ge=0, le=100_000)

    local_timezone: str = "UTC"
    gate: str = "11:00"
    trial_sources: Annotated[tuple[str, ...], NoDecode] = ()

    fleet_wait_seconds: float = Field(60, ge=0, le=86_400)
    fleets: Path | None = None
    portfolios: Path | None = None

    metrics_host: str = "127.0.0.1"
    metrics_port: int | None = Field(None, ge=0, le=65_535)
    stale_minutes: int = Field(120, ge=1)
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "INFO"
    elexon_url: str = "https://data.elexon.co.uk/bmrs/api/v1"
    open_meteo_url: str = "https://api.open-meteo.com"
    open_meteo_runs_url: str = "https://single-runs-api.open-meteo.com"
    open_meteo_api_key: SecretStr = SecretStr("")

    @field_validator("shadow_models", "levels", mode="before")
    @classmethod
    def _as_list(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        return json.loads(value) if value.lstrip().startswith("[") else value.replace(",", " ").split()

    @field_validator("trial_sources", mode="before")
    @classmethod
    def _as_names(cls, value: object) -> object:
        """A list that is split only at commas, since a source's name may hold spaces."""
        if not isinstance(value, str):
            return value
        return (
            json.loads(value) if value.lstrip().startswith("[") else [*filter(None, map(str.strip, value.split(",")))]
        )

    @field_validator("local_timezone")
    @classmethod
    def _is_zone(cls, value: str) -> str:
        try:
            ZoneInfo(value)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"there is no zone {value!r}; give a name such as Europe/London") from None
        if value in ("CET", "EET", "MET", "WET"):  # To PostgreSQL these are fixed offsets, with no summer time.
            raise ValueError(f"{value} may or may not mean summer time; give a name such as Europe/Berlin")
        return value

    @field_validator("gate")
    @classmethod
    def _is_time_of_day(cls, value: str) -> str:
        if not re.fullmatch(r"([01]?\d|2[0-3]):[0-5]\d", value):
            raise ValueError(f"{value!r} is not a time of day; write it as 11:00")
        return value

    @field_validator(*MAPPED_FIELDS, mode="before")
    @classmethod
    def _as_mapping(cls, value: object) -> object:
        if not isinstance(value, str) or value.lstrip().startswith("{"):
            return json.loads(value) if isinstance(value, str) else value
        pairs = [[name.strip() for name in pair.split("=")] for pair in value.split(",") if pair.strip()]
        if not all(len(pair) == 2 and all(pair) for pair in pairs) or len({pair[0] for pair in pairs}) < len(pairs):
            raise ValueError(
                "give each of our names once, with yours after it, as in farm_id=site_code,period_start=ts"
            )
        return dict(pairs)

    @field_validator(*MAPPED_FIELDS)
    @classmethod
    def _our_names(cls, value: dict[str, str], info: ValidationInfo) -> dict[str, str]:
        groups = [group.split() for group in MAPPED_FIELDS[str(info.field_name)]]
        known = [name for group in groups for name in group]
        if message := unknown("field", value, known, f"Ours go before the =, and are {', '.join(known)}."):
            raise ValueError(message.rstrip("."))
        if both := next((names for group in groups if len(names := [n for n in group if n in value]) > 1), None):
            raise ValueError(f"it gives both {both[0]} and {both[1]}; keep one")
        if len(set(value.values())) < len(value):
            raise ValueError("it gives one of your fields for two of ours")
        return value

    @field_validator("fleets", "portfolios", mode="before")
    @classmethod
    def _empty_is_none(cls, value: object) -> object:
        return value or None

    @field_validator("log_level", mode="before")
    @classmethod
    def _upper(cls, value: str) -> str:
        return value.upper()

    @field_validator("model", "shadow_models")
    @classmethod
    def _known(cls, value: str | tuple[str, ...]) -> str | tuple[str, ...]:
        for name in sorted(({value} if isinstance(value, str) else set(value)) - set(COMPARED_BY_DEFAULT)):
            from galecast_models.registry import MODELS  # Slow to import, and most commands have no need of it.

            if name == "fleet":
                raise ValueError("fleet is not one of the worker's models; run `galecast fleet` beside it")
            if name == "day-ahead":
                raise ValueError("day-ahead runs by itself wherever a farm has outlooks; see GALECAST_DAY_AHEAD_HOURS")
            if name == "current":
                raise ValueError("current is always issued, from the published model and day-ahead; name another")
            if name not in MODELS:
                raise ValueError(f"there is no model {name!r}; choose from {', '.join(MODELS)}")
        return value

    @field_validator("levels")
    @classmethod
    def _rising(cls, value: tuple[float, ...]) -> tuple[float, ...]:
        if list(value) != sorted(set(value)) or not 0.0001 <= value[0] <= value[-1] <= 0.9999:
            raise ValueError("levels must rise, between 0.0001 and 0.9999, such as 0.1,0.5,0.9")
        return value

    @field_validator("period_minutes")
    @classmethod
    def _divides_day(cls, value: int) -> int:
        if 1440 % value:
            raise ValueError("a day must hold a whole number of periods; use 5, 10, 15, 30 or 60, for example")
        return value

    @field_validator("score_retention_days")
    @classmethod
    def _covers_windows(cls, value: int) -> int:
        if 0 < value < 31:
            raise ValueError("the 30-day windows need 31 days of scores; give 31 or more, or 0 to keep them all")
        return value

    @property
    def models(self) -> tuple[str, ...]:
        """The published model, then the shadows."""
        return tuple(dict.fromkeys((self.model, *self.shadow_models)))

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.local_timezone)

    @property
    def period_seconds(self) -> int:
        return self.period_minutes * 60

    @property
    def day_ahead_steps(self) -> int:
        """The day-ahead horizon in periods, cut to what fits in one Kafka record."""
        return min(round(self.day_ahead_hours * 60 / self.period_minutes), MOST_QUANTILES // max(len(self.levels), 23))


def load_settings() -> Settings:
    """Every GALECAST_KAFKA_A_B that is not a setting of ours becomes the librdkafka property a.b.

    The same goes for GALECAST_SCHEMA_REGISTRY_A_B and that client.
    """
    try:
        given = {name.upper(): value for name, value in {**dotenv_values(".env"), **os.environ}.items()}
        settings = Settings()
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        raise GalecastError(f"the setting {PREFIX}{str(first['loc'][0]).upper()} is wrong: {cause}.") from None
    except UnicodeDecodeError:
        raise GalecastError("the file .env is not UTF-8. Save it again as UTF-8.") from None
    except ValueError:
        names = f"{PREFIX}KAFKA_PROPERTIES or {REGISTRY}PROPERTIES"
        raise GalecastError(f"the setting {names} must be a JSON object of strings.") from None
    known = [PREFIX + name.upper() for name in Settings.model_fields]
    for name, value in given.items():
        if name in known or value is None or not name.startswith(PREFIX):
            continue
        if name.startswith(PREFIX + "KAFKA_"):
            settings.kafka_properties[name.removeprefix(PREFIX + "KAFKA_").lower().replace("_", ".")] = value
        elif name.startswith(REGISTRY):
            settings.schema_registry_properties[name.removeprefix(REGISTRY).lower().replace("_", ".")] = value
        else:
            close = difflib.get_close_matches(name, known, 1, 0.8)
            advice = f"Did you mean {close[0]}?" if close else "See docs/settings.md."
            log.warning("%s is not a setting and is ignored. %s", name, advice)
    return settings


def changed(settings: Settings, **values: object) -> Settings:
    """The settings with a command's options applied and checked. None leaves a setting as it is."""
    try:
        return Settings(**{**dict(settings), **{name: value for name, value in values.items() if value is not None}})
    except ValidationError as error:
        first = error.errors()[0]
        raise GalecastError(f"{first['loc'][0]}: {first['msg'].removeprefix('Value error, ')}.") from None
