"""What a replay was asked to do, which is stored with it so that its name alone resumes it."""

from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import Engine

from galecast.errors import GalecastError
from galecast.farm.rules import Rules
from galecast.fleet.membership import Membership
from galecast.settings import Settings, changed
from galecast.store import replays

# What a replay that an earlier release began is without. Any other option that it lacks has its present value.
_BEFORE_RELEASE: dict[str, Any] = {
    "fleet": None,
    "day_ahead_steps": 0,
    "current": False,
    "issues_current": False,
    "trial_sources": [],
}


@dataclass(frozen=True)
class Options:
    """What the user chose for a replay."""

    test_from: datetime | None = None
    to: datetime | None = None
    farms: tuple[str, ...] = ()
    order: str = "arrival"
    current: bool | None = None  # Whether it issues current forecasts. By default it does, in the order of arrival.


class Begun(NamedTuple):
    """What a replay was first started with."""

    settings: Settings
    options: Options
    membership: Membership | None


def as_begun(engine: Engine, settings: Settings, run: str) -> Begun | None:
    if not (found := replays.find(engine, run)):
        return None
    stored, (model, *shadows) = found.options, found.options["models"]
    settings = changed(
        settings,
        model=model,
        shadow_models=shadows,
        steps=stored["steps"],
        levels=stored["levels"],
        revision_window=stored["window"],
        training_days=stored["training_days"],
        max_actions_per_farm=stored["max_actions"],
        max_outlooks_per_farm=stored.get("max_outlooks"),
        trial_sources=stored.get("trial_sources", ()),
        day_ahead_hours=stored.get("day_ahead_steps", 0) * settings.period_minutes / 60,
    )
    options = msgspec.convert(_BEFORE_RELEASE | stored, Options)
    return Begun(settings, options, msgspec.convert(stored.get("fleet"), Membership | None))


def as_stored(rules: Rules, options: Options, topic_prefix: str, membership: Membership | None) -> dict[str, Any]:
    """All that decides a replay's results, as JSON holds it."""
    wanted = {**asdict(rules), **asdict(options), "topic_prefix": topic_prefix}
    wanted["fleet"] = membership and asdict(membership)
    return dict(msgspec.json.decode(msgspec.json.encode(wanted)))


def refuse_changes(run: str, wanted: dict[str, Any], stored: dict[str, Any]) -> None:
    """Raise an error if a replay would be resumed with other options than it began with."""
    begun = wanted | _BEFORE_RELEASE | stored
    if begun["fleet"] and wanted["fleet"]:
        begun["fleet"] = wanted["fleet"] | begun["fleet"]
    if differing := [name for name in wanted if wanted[name] != begun[name]]:
        raise GalecastError(
            f"the replay {run!r} exists with different {', '.join(differing)}. To resume it, give its name "
            "alone. Else choose another --run, or remove it with `galecast replays delete`."
        )
