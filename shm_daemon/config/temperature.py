"""The keys of a cable's thermometer."""

from typing import Literal

from shm_daemon.config.section import Section
from shm_daemon.config.values import Positive, Text, Topic


class TemperatureConfig(Section):
    topic: Topic
    value: Text | None = None
    time: Text | None = None
    unit: Literal["C", "F", "K"] = "C"
    max_age_s: Positive = 1800.0
