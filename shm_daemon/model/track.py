"""The cable tracker's result for one window."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from shm_daemon.model.events import Findings, Quality, SignatureMode
from shm_daemon.util.arrays import Floats


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True)
class Revision:
    """A correction of the scale from frequency to force, made when a better model of the cable is adopted.

    From this window on, the same vibration gives a force and a fundamental that are higher by these factors.
    """

    force_factor: float
    frequency_factor: float

    @property
    def kn_per_hz2_factor(self) -> float:
        return self.force_factor / self.frequency_factor**2


@dataclass(frozen=True)
class SignatureSummary:
    """A cable's usual ``modes``, as learnt from ``learnt_s`` of data. Its scale may not have ``settled``."""

    settled: bool
    learnt_s: float
    modes: tuple[SignatureMode, ...]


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
    Where the modes are too faint to follow, the force is a mean over the last ``averaged_s``. A departure of
    a few percent that lasts less than ``wander_s`` may be the estimate's own.

    ``model_std`` is one standard deviation of the force's constant error, as a share of it. A track has a
    ``signature`` only when that is new or due to be shown again, and ``findings`` only when it has no force.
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
    averaged_s: float | None = None
    wander_s: float = 0.0
    model_std: float | None = None
    revision: Revision | None = None
    signature: SignatureSummary | None = None
    findings: Findings | None = None
