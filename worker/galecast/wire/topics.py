"""The topics' names."""

from typing import NamedTuple

from galecast.settings import Settings


class Topics(NamedTuple):
    metering: str
    balancing: str
    forecasts: str
    shadow: str
    observations: str
    dead_letters: str

    @classmethod
    def of(cls, settings: Settings) -> "Topics":
        names = "metering", "balancing", "forecasts", "forecasts.shadow", "observations", "dead-letters"
        return cls(*(f"{settings.topic_prefix}.{name}" for name in names))

    @property
    def inputs(self) -> tuple[str, ...]:
        """In the order that breaks a tie between timestamps."""
        return self.balancing, self.metering

    @property
    def scored(self) -> tuple[str, ...]:
        return self.forecasts, self.shadow, self.observations
