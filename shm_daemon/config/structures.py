"""The keys of one structure: a group of sensors on a deck or pylon that share modes."""

from shm_daemon.config.cables import Sensors, WindowConfig
from shm_daemon.config.section import Section
from shm_daemon.config.values import Identifier, Percent, Positive


class StructureAlertsConfig(Section):
    """None turns a limit off, and leaves any other key at the core's default."""

    mode_shift_percent: Percent | None = None
    mode_shift_warning_percent: Percent | None = None
    no_data_s: Positive | None = None
    no_estimate_s: Positive | None = None


class StructureConfig(Section):
    id: Identifier
    modes_hz: tuple[Positive, ...] = ()
    window: WindowConfig = WindowConfig()
    sensors: Sensors
    alerts: StructureAlertsConfig = StructureAlertsConfig()
