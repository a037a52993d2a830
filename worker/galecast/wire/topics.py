"""The topics' names."""

from collections.abc import Iterator
from dataclasses import dataclass

from galecast.errors import GalecastError
from galecast.settings import Settings
from galecast.wire.input_kinds import INPUT_KINDS


@dataclass(frozen=True)
class Topics:
    """The name of each topic. Iterating gives those that must exist."""

    by_kind: dict[str, str]  # The input topics, by the name of their kind.
    forecasts: str
    shadow: str
    observations: str
    dead_letters: str
    day_ahead: str
    current: str
    scorer_input: str  # Every current forecast, packed, since compaction removes all but the newest from `current`.
    rerouted: str  # For input that a wrapped key has put on the wrong partition, and Galecast's own word to workers.
    fleet_forecasts: str
    fleet_input: str  # Between the fleet service's two stages.

    @classmethod
    def of(cls, settings: Settings) -> "Topics":
        prefix = settings.topic_prefix
        topics = cls(
            {kind.name: getattr(settings, f"{kind.name}_topic") or f"{prefix}.{kind.name}" for kind in INPUT_KINDS},
            forecasts=f"{prefix}.forecasts",
            shadow=f"{prefix}.forecasts.shadow",
            observations=f"{prefix}.observations",
            dead_letters=f"{prefix}.dead-letters",
            day_ahead=f"{prefix}.forecasts.day-ahead",
            current=f"{prefix}.forecasts.current",
            scorer_input=f"{prefix}.scorer-input",
            rerouted=f"{prefix}.rerouted",
            fleet_forecasts=f"{prefix}.forecasts.fleet",
            fleet_input=f"{prefix}.fleet-input",
        )
        if len(set(topics.every)) < len(topics.every):
            names = ", ".join(f"GALECAST_{kind.name.upper()}_TOPIC" for kind in INPUT_KINDS)
            raise GalecastError(f"two of the topics have one name. Give each of {names} its own.")
        return topics

    def __iter__(self) -> Iterator[str]:
        return iter((*self.required_inputs, *self.scored, self.dead_letters))

    @property
    def optional(self) -> tuple[str, ...]:
        """The topics that a user who may not create any can do without."""
        own = self.rerouted, self.fleet_input, self.scorer_input
        return *self.optional_inputs, self.day_ahead, self.current, self.fleet_forecasts, *own

    @property
    def every(self) -> tuple[str, ...]:
        return *self, *self.optional

    @property
    def all_inputs(self) -> tuple[str, ...]:
        """The topics that the worker may read, in the order that breaks a tie between timestamps."""
        return *self.by_kind.values(), self.rerouted

    @property
    def required_inputs(self) -> tuple[str, ...]:
        return tuple(self.by_kind[kind.name] for kind in INPUT_KINDS if kind.is_required)

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        return tuple(self.by_kind[kind.name] for kind in INPUT_KINDS if not kind.is_required)

    @property
    def scored(self) -> tuple[str, ...]:
        return self.forecasts, self.shadow, self.observations
