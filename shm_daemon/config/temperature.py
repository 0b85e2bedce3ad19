"""The keys of a cable's thermometer."""

from typing import Annotated, Literal

from pydantic import AfterValidator, model_validator

from shm_daemon.config.filters import has_wildcard
from shm_daemon.config.section import Section
from shm_daemon.config.sources import PLACEHOLDER
from shm_daemon.config.values import Positive, Text, Topic


def _no_placeholder(text: str) -> str:
    if found := PLACEHOLDER.search(text):
        raise ValueError(f"{found[0]} is filled in only for sensors; write it out")
    return text


def _no_wildcard(topic: str) -> str:
    if has_wildcard(topic):
        raise ValueError(f"a wildcard would mix the readings of several thermometers; name one topic, not {topic!r}")
    return topic


_Path = Annotated[Text, AfterValidator(_no_placeholder)]


class TemperatureConfig(Section):
    topic: Annotated[Topic, AfterValidator(_no_wildcard), AfterValidator(_no_placeholder)]
    value: _Path | None = None
    time: _Path | None = None
    unit: Literal["C", "F", "K"] = "C"
    max_age_s: Positive = 1800.0

    @model_validator(mode="before")
    @classmethod
    def _allow_topic_alone(cls, data: object) -> object:
        return {"topic": data} if data and isinstance(data, str) else data
