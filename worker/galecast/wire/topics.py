"""The topics' names."""

from collections.abc import Iterator
from dataclasses import dataclass

from galecast.errors import GalecastError
from galecast.settings import Settings


@dataclass(frozen=True)
class Topics:
    """Iterating gives those that must exist."""

    metering: str
    balancing: str
    forecasts: str
    shadow: str
    observations: str
    dead_letters: str
    outlooks: str
    rerouted: str  # Where the worker passes on input that a wrapped key has put on the wrong partition.
    fleet_forecasts: str
    fleet_input: str  # Between the fleet service's two stages.

    @classmethod
    def of(cls, settings: Settings) -> "Topics":
        prefix = settings.topic_prefix
        topics = cls(
            settings.metering_topic or f"{prefix}.metering",
            settings.balancing_topic or f"{prefix}.balancing",
            forecasts=f"{prefix}.forecasts",
            shadow=f"{prefix}.forecasts.shadow",
            observations=f"{prefix}.observations",
            dead_letters=f"{prefix}.dead-letters",
            outlooks=settings.outlooks_topic or f"{prefix}.outlooks",
            rerouted=f"{prefix}.rerouted",
            fleet_forecasts=f"{prefix}.forecasts.fleet",
            fleet_input=f"{prefix}.fleet-input",
        )
        if len(set(topics.every)) < len(topics.every):
            raise GalecastError(
                "two of the topics have one name. Give GALECAST_METERING_TOPIC, GALECAST_BALANCING_TOPIC and "
                "GALECAST_OUTLOOKS_TOPIC their own."
            )
        return topics

    def __iter__(self) -> Iterator[str]:
        return iter((self.metering, self.balancing, *self.scored, self.dead_letters))

    @property
    def optional(self) -> tuple[str, ...]:
        """A user who may not create topics can do without these."""
        return self.outlooks, self.rerouted, self.fleet_forecasts, self.fleet_input

    @property
    def every(self) -> tuple[str, ...]:
        return *self, *self.optional

    @property
    def all_inputs(self) -> tuple[str, ...]:
        """In the order that breaks a tie between timestamps."""
        return self.balancing, self.outlooks, self.metering, self.rerouted

    @property
    def inputs(self) -> tuple[str, ...]:
        """Those that must exist."""
        return self.balancing, self.metering

    @property
    def scored(self) -> tuple[str, ...]:
        return self.forecasts, self.shadow, self.observations
