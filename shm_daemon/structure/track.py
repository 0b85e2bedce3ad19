"""What the tracker makes of one window."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class ModeEstimate:
    """A mode's mean frequency in a window, with the standard ``error`` of its logarithm.

    ``reasons`` say why it is less than good. Without a frequency, they say why there is none.
    A ``forced`` one is of a tone that lies on the mode. An ``unaccounted`` mode may have moved to somewhere unknown.
    """

    reasons: tuple[str, ...] = ()
    frequency_hz: float | None = None
    error: float = 0.0
    amplitudes: Mapping[str, float | None] = field(default_factory=dict)
    forced: bool = False
    unaccounted: bool = False


@dataclass(frozen=True)
class ModalTrack:
    """One window's ``modes``, by number.

    ``reasons`` say why the window showed none, and hold for any mode that is not listed. So
    ``ModalTrack(("no_data",))`` is a window with nothing. The other fields are as in a cable's ``Track``.
    """

    reasons: tuple[str, ...] = ()
    modes: Mapping[int, ModeEstimate] = field(default_factory=dict)
    sensor_snr: Mapping[str, float] = field(default_factory=dict)
    missing_fraction: float = 0.0
    outlier_fraction: float = 0.0
    warm: bool = False
    iterations: int = 0
