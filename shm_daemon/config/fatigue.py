"""The keys of a cable's steel and its S-N curve."""

from shm_daemon.config.section import Section
from shm_daemon.config.values import Positive


class FatigueConfig(Section):
    steel_area_mm2: Positive
    range_mpa: Positive
    cycles: Positive = 2e6
    slope: Positive
