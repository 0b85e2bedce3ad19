"""What a recording shows of each thermometer."""

from dataclasses import dataclass, field

from shm_daemon.commissioning.causes import Causes
from shm_daemon.readers.payloads.thermometer import Measurement, ThermometerDecoder


@dataclass
class ThermometerFindings:
    """``celsius`` is the last reading that the daemon would take. ``offset_s`` is its time less its arrival's."""

    thermometer: ThermometerDecoder
    messages: int = 0
    retained: bool = False
    errors: Causes = field(default_factory=Causes)
    celsius: float | None = None
    offset_s: float | None = None

    @property
    def topic(self) -> str:
        return self.thermometer.config.topic

    @property
    def heard(self) -> bool:
        """A retained reading counts only while it is young enough to be used."""
        if self.celsius is None:
            return False
        return self.messages > 0 or abs(self.offset_s or 0.0) <= self.thermometer.config.max_age_s

    def note(self, measurement: Measurement, payload: bytes, retained: bool, arrival: float) -> None:
        self.messages += not retained
        self.retained |= retained
        if measurement.error:
            self.errors.note(measurement.error, payload)
        elif reading := measurement.reading:
            self.celsius, self.offset_s = reading.celsius, None if reading.t is None else reading.t - arrival
