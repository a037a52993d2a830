"""The topics' names."""

from typing import NamedTuple

from galecast.errors import GalecastError
from galecast.settings import Settings


class Topics(NamedTuple):
    """Those that must exist."""

    metering: str
    balancing: str
    forecasts: str
    shadow: str
    observations: str
    dead_letters: str

    @classmethod
    def of(cls, settings: Settings) -> "Topics":
        names = "metering", "balancing", "forecasts", "forecasts.shadow", "observations", "dead-letters"
        usual = cls(*(f"{settings.topic_prefix}.{name}" for name in names))
        topics = usual._replace(
            metering=settings.metering_topic or usual.metering, balancing=settings.balancing_topic or usual.balancing
        )
        if len({*topics, topics.rerouted}) <= len(topics):
            raise GalecastError(
                "two of the topics have one name. Give GALECAST_METERING_TOPIC and GALECAST_BALANCING_TOPIC their own."
            )
        return topics

    @property
    def rerouted(self) -> str:
        """Where the worker passes on input that a wrapped key has put on the wrong partition. It need not exist."""
        return self.forecasts.removesuffix("forecasts") + "rerouted"

    @property
    def inputs(self) -> tuple[str, ...]:
        """In the order that breaks a tie between timestamps."""
        return self.balancing, self.metering

    @property
    def scored(self) -> tuple[str, ...]:
        return self.forecasts, self.shadow, self.observations
