"""What the tracker makes of one window."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from shm_daemon.arrays import Floats

Quality = Literal["good", "degraded", "none"]


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class Track:
    """A cable's force through one window.

    The four arrays share one shape. ``times`` rises from the window's start to its end, with at least two points
    per cycle of the fundamental. The other three are NaN wherever the data cannot tell, as in a long gap.
    With quality ``none`` all four are empty.

    ``reasons`` holds short snake_case codes for why the quality is not ``good``. ``model`` names the mechanics
    that turned frequency into force. ``iterations`` counts Gauss-Newton phase updates.

    ``mode_ratios`` are the frequencies of ``modes`` over ``frequency_hz``. ``sensor_snr`` is each sensor's power in
    those modes over its background, less one: about zero for a sensor that gives only noise.

    ``bandwidth_hz`` is the frequency at which a swing of force shows at about 70% of its size in this window.
    """

    quality: Quality
    reasons: tuple[str, ...] = ()
    times: Floats = field(default_factory=_empty)
    frequency_hz: Floats = field(default_factory=_empty)
    force_kn: Floats = field(default_factory=_empty)
    force_std_kn: Floats = field(default_factory=_empty)
    modes: tuple[int, ...] = ()
    mode_ratios: tuple[float, ...] = ()
    sensor_snr: Mapping[str, float] = field(default_factory=dict)
    model: str | None = None
    bending_stiffness_knm2: float | None = None
    missing_fraction: float = 0.0
    outlier_fraction: float = 0.0
    warm: bool = False
    iterations: int = 0
    bandwidth_hz: float | None = None
