"""The keys of one structure: a group of sensors on a deck or pylon that share modes."""

from typing import Annotated

from pydantic import AfterValidator

from shm_daemon.config.cables import Sensors, WindowConfig
from shm_daemon.config.section import Section
from shm_daemon.config.values import Identifier, NonNegative, Percent, Positive

MOST_NAMED_MODES = 16
LOWEST_NAMED_HZ = 0.05  # The longest window holds 100 cycles of this.


def _few_and_distinct(modes_hz: tuple[float, ...]) -> tuple[float, ...]:
    if len(modes_hz) > MOST_NAMED_MODES:
        raise ValueError(f"must name at most {MOST_NAMED_MODES} modes, not {len(modes_hz)}")
    if len(set(modes_hz)) < len(modes_hz):
        raise ValueError("must not name a frequency twice")
    if modes_hz and min(modes_hz) < LOWEST_NAMED_HZ:
        raise ValueError(f"must name no mode below {LOWEST_NAMED_HZ:g} Hz")
    return modes_hz


class StructureAlertsConfig(Section):
    """None turns a limit off, and leaves any other key at the core's default."""

    mode_shift_percent: Percent | None = None
    mode_shift_warning_percent: Percent | None = None
    delay_s: NonNegative | None = None
    no_data_s: Positive | None = None
    no_estimate_s: Positive | None = None


class StructureConfig(Section):
    id: Identifier
    modes_hz: Annotated[tuple[Positive, ...], AfterValidator(_few_and_distinct)] = ()
    window: WindowConfig = WindowConfig()
    sensors: Sensors
    alerts: StructureAlertsConfig = StructureAlertsConfig()

    @property
    def has_loss_limit(self) -> bool:
        """Whether any rule is set that would notice a loss of stiffness."""
        return bool(self.alerts.mode_shift_percent or self.alerts.mode_shift_warning_percent)
