"""The records that a farm's or a portfolio's output becomes, and the topic of each."""

from galecast.services.loaded_farms import FarmOutput
from galecast.settings import Settings
from galecast.store.layouts import Layout
from galecast.wire.dead_letters import dead_letter
from galecast.wire.records import Outgoing
from galecast.wire.render import render_observations
from galecast.wire.topics import Topics
from galecast_models.names import CURRENT, DAY_AHEAD, DAY_AHEAD_MODELS, FLEET


class Router:
    """Turns outputs into records. A forecast is left out if its optional topic is not in use."""

    def __init__(self, settings: Settings, layout: Layout | None, published: str | None) -> None:
        """`published` is the model, if any, whose forecasts go to the main topic."""
        self._topics, self._seconds = (topics := Topics.of(settings)), settings.period_seconds
        self._in_use = {*topics, *(layout.optional(topics) if layout else ())}
        self._topic_of = {FLEET: topics.fleet_forecasts, DAY_AHEAD: topics.day_ahead, CURRENT: topics.current}
        self._topic_of |= {published: topics.forecasts} if published else {}

    def is_in_use(self, topic: str) -> bool:
        return topic in self._in_use

    def records(self, farm_id: str, output: FarmOutput, partition: int | None = None) -> list[Outgoing]:
        """The records in the order that a fleet relies on: intraday forecasts, other forecasts, observations.

        A fleet then has all of a farm's forecasts once it has the observation, and waits while it has only some.
        """
        key, topics = farm_id.encode(), self._topics
        groups = [dead_letter(topics, event.record, refusal) for event, refusal in output.refused]
        for messages in sorted(output.forecasts, key=lambda each: each.forecasts.model in (DAY_AHEAD, CURRENT)):
            model, packed = messages.forecasts.model, messages.pack()
            if model not in DAY_AHEAD_MODELS or topics.day_ahead in self._in_use:
                topic = self._topic_of.get(model, topics.shadow)
                groups.append(Outgoing(topic, key, messages, partition=partition, packed=packed))
            if model == CURRENT:
                groups.append(Outgoing(topics.scorer_input, key, [packed], partition=partition))
        for observations in output.observations:
            values = render_observations(farm_id, observations, self._seconds)
            groups.append(Outgoing(topics.observations, key, values, partition=partition))
        return [group for group in groups if group.topic in self._in_use]
