"""What the core hands out. Structures share the cables' ids, so ``cable`` may name either."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from shm_daemon.model.blocks import Block
from shm_daemon.model.track import Findings, Quality, SignatureMode
from shm_daemon.util.arrays import Floats

AlertState = Literal["firing", "resolved"]
Severity = Literal["warning", "critical"]
Fault = Literal["silent", "stuck", "wrong_rate", "clock_jump", "clipping", "noise_only"]
RuleState = Literal["blind", "shelved", "learning", "armed", "not_set"]  # in the order in which they are listed
CompensationState = Literal["active", "learning", "no_temperature"]

SILENCE_RULES = frozenset({"no_data", "sensor_silent"})
"""The rules that say only that nothing arrives, which a dead gateway raises for every cable behind it."""


@dataclass(frozen=True)
class Series:
    """Settled values at ``t0 + i * dt``, NaN where there is none. A cable's next series starts at ``end``."""

    t0: float
    dt: float
    force_kn: Floats
    force_std_kn: Floats
    frequency_hz: Floats

    @property
    def end(self) -> float:
        return self.t0 + len(self.force_kn) * self.dt


@dataclass(frozen=True)
class Compensation:
    """The current force as it would be at the reference's temperature. It is None unless ``state`` is ``active``."""

    state: CompensationState
    temperature_c: float | None = None
    force_kn: float | None = None
    force_std_kn: float | None = None


@dataclass(frozen=True)
class ForceResult:
    """A cable's state at ``t``, the end of a window. With quality ``none`` the three values are None.

    ``bandwidth_hz`` is that of the series. Only a cable with a thermometer has a ``compensation``.
    ``force_model_std_kn`` is the constant error that the model of the cable leaves. A force that is a mean over
    more than this window has ``averaged_s``. A result with no force may have ``findings``.
    """

    cable: str
    t: float
    force_kn: float | None
    force_std_kn: float | None
    frequency_hz: float | None
    quality: Quality
    reasons: tuple[str, ...]
    modes: tuple[int, ...]
    model: str | None
    bending_stiffness_knm2: float | None
    missing_fraction: float
    outlier_fraction: float
    series: Series
    warm: bool
    iterations: int
    bandwidth_hz: float | None = None
    compensation: Compensation | None = None
    force_model_std_kn: float | None = None
    averaged_s: float | None = None
    findings: Findings | None = None

    @property
    def series_is_good(self) -> bool:
        """Being ``stale`` concerns the newest seconds alone, which the series has not reached."""
        return self.quality == "good" or self.reasons == ("stale",)


@dataclass(frozen=True)
class ScaleRevision:
    """From ``t`` on, a better model of the cable gives ``force_factor`` times the force for the same vibration."""

    t: float
    force_factor: float


@dataclass(frozen=True)
class CableSignature:
    """A cable's own ``modes`` at ``t``, as learnt from ``learnt_s`` of data, and the latest ``revisions`` of its scale.

    Until it is ``settled``, a revision is likely enough to be expected.
    """

    cable: str
    t: float
    settled: bool
    learnt_s: float
    modes: tuple[SignatureMode, ...]
    revisions: tuple[ScaleRevision, ...]


@dataclass(frozen=True)
class Trend:
    """A cable's force without traffic, ``level_kn``, over the ``seconds`` of good estimates before ``t``.

    The reference was taken in the day up to ``reference_t``, at a mean of ``reference_c``. ``drift_percent`` compares
    the last day with it. None is a figure that is not known, or needs a thermometer that the cable lacks.
    """

    cable: str
    t: float
    seconds: float
    level_kn: float
    compensation: CompensationState | None = None
    temperature_c: float | None = None
    compensated_kn: float | None = None
    kn_per_c: float | None = None
    reference_kn: float | None = None
    reference_c: float | None = None
    reference_t: float | None = None
    drift_percent: float | None = None
    drift_std_percent: float | None = None


@dataclass(frozen=True)
class FatigueTotals:
    """All that has been counted from ``since`` to ``t``, of which ``counted_s`` had a force.

    ``damage`` is Miner's sum. ``histogram`` holds the lower and upper stress range in MPa and the cycles of each bin
    that has any. Ranges below ``noise_mpa`` and cycles faster than ``bandwidth_hz`` are not seen.
    """

    cable: str
    t: float
    since: float
    counted_s: float
    cycles: float
    damage: float
    histogram: tuple[tuple[float, float, float], ...]
    max_range_mpa: float | None
    noise_mpa: float | None
    bandwidth_hz: float | None


@dataclass(frozen=True)
class Mode:
    """One mode of a structure. It keeps its ``number`` for good. With quality ``none`` it has no frequency.

    ``amplitudes`` are by sensor, of size 1 for the one that moves most. ``shift_percent`` is against ``reference_hz``.
    """

    number: int
    quality: Quality
    reasons: tuple[str, ...]
    frequency_hz: float | None
    frequency_std_hz: float | None
    amplitudes: Mapping[str, float | None]
    reference_hz: float | None = None
    shift_percent: float | None = None


@dataclass(frozen=True)
class ModalResult:
    """The modes of the structure ``cable`` in the window that ends at ``t``, which stands for ``seconds`` of data."""

    cable: str
    t: float
    seconds: float
    quality: Quality
    reasons: tuple[str, ...]
    modes: tuple[Mode, ...]
    missing_fraction: float
    outlier_fraction: float
    warm: bool = False
    iterations: int = 0


@dataclass(frozen=True)
class AlertChange:
    """An alert episode starting, changing or ending. All changes of one episode carry the same ``id``.

    ``revision`` counts them from 0. An episode fires again with another severity, other ``sensors``, after a further
    step, or when it is acknowledged, shelved or taken off the shelf. ``shelved_until`` is on the host's Unix clock.

    ``value`` is the present one, and ``worst`` the episode's worst, for a rule on a measured quantity.
    A change is ``news`` if it tells of something that nobody has seen: a start, or a turn for the worse.
    """

    id: str
    cable: str
    rule: str
    state: AlertState
    severity: Severity
    t: float
    since: float
    value: float | None
    limit: float | None
    message: str
    sensors: tuple[str, ...] = ()
    revision: int = 0
    acknowledged: bool = False
    shelved: bool = False
    shelved_until: float | None = None
    worst: float | None = None
    news: bool = False


@dataclass(frozen=True)
class RuleStatus:
    """Whether a rule would notice its condition now, and the ``cause`` if not.

    It is ``past_limit`` from before its alert fires, and on a shelf too. With an open alert, ``message`` and ``value``
    are the present ones, which the last published change may be behind.
    """

    rule: str
    state: RuleState
    cause: str = ""
    shelved_until: float | None = None
    past_limit: bool = False
    message: str | None = None
    value: float | None = None
    worst: float | None = None


@dataclass(frozen=True)
class SensorHealth:
    """A sensor's ``faults``, the gravest first, and whether the force rests on it. None is a figure not yet known."""

    cable: str
    sensor: str
    t: float
    faults: tuple[Fault, ...]
    in_use: bool
    rate_hz: float | None = None
    jitter_s: float | None = None
    rms_m_s2: float | None = None
    snr: float | None = None

    @property
    def state(self) -> Fault | Literal["ok"]:
        return self.faults[0] if self.faults else "ok"


@dataclass(frozen=True)
class Capture:
    """The raw samples around the time ``t`` at which the alert ``id`` fired, or became critical.

    There is one block for each sensor that delivered any, at its measured rate and with NaN where samples were lost.
    """

    cable: str
    rule: str
    id: str
    t: float
    blocks: tuple[Block, ...]


Event = ForceResult | CableSignature | Trend | FatigueTotals | ModalResult | AlertChange | SensorHealth | Capture
