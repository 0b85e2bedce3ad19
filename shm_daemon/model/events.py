"""What the monitors hand out, and with that the daemon's messages: each is declared here and nowhere else.

A field with a ``Key`` is published (see ``messages``), so its name and meaning are fixed. After a change, run
``make schemas``. Structures share the cables' ids, so ``cable`` may name either.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from shm_daemon.model.blocks import Block
from shm_daemon.model.messages import SPREAD_DIGITS, SUM_DIGITS, TEMPERATURE_DIGITS, TIME_DECIMALS, VALUE_DIGITS, Key
from shm_daemon.model.reasons import advice_for
from shm_daemon.util.arrays import Floats

Quality = Literal["good", "degraded", "none"]
AlertState = Literal["firing", "resolved"]
Severity = Literal["warning", "critical"]
Fault = Literal["silent", "stuck", "wrong_rate", "clock_jump", "clipping", "noise_only"]
RuleState = Literal["blind", "shelved", "learning", "armed", "not_set"]  # in the order in which they are listed
CompensationState = Literal["active", "learning", "no_temperature"]

SILENCE_RULES = frozenset({"no_data", "sensor_silent"})
"""The rules that say only that nothing arrives, which a dead gateway raises for every cable behind it."""

_NOT_NEGATIVE = {"minimum": 0}
_POSITIVE = {"exclusiveMinimum": 0}
_SHARE = {"minimum": 0, "maximum": 1}
_MODE_NUMBERS = {"items": {"type": "integer", "minimum": 1}}


def _time(description: str) -> Key:
    return Key(description, decimals=TIME_DECIMALS)


def _spread(description: str, required: bool = True) -> Key:
    """For an error bar, or another size of which few digits mean anything."""
    return Key(description, digits=SPREAD_DIGITS, required=required, schema=_NOT_NEGATIVE)


def _share(description: str) -> Key:
    return Key(description, digits=SPREAD_DIGITS, nullable=True, schema=_SHARE)


def _count(description: str, minimum: int = 0) -> Key:
    return Key(description, omit_none=True, schema={"minimum": minimum})


CableId = Annotated[str, Key("The cable's id.")]
WindowEnd = Annotated[float, _time("The end of the window, in Unix seconds on the sensors' clock.")]
Reasons = Annotated[tuple[str, ...], Key("Why the quality is not good. Later versions may add reasons.")]
MissingFraction = Annotated[float, _share("The share of the window's samples that were lost.")]
OutlierFraction = Annotated[float, _share("The share that were set aside as outliers.")]
ShardName = Annotated[
    str | None,
    Key(
        "The shard that speaks, as number/count. Absent without shards.",
        omit_none=True,
        schema={"pattern": "^[0-9]+/[0-9]+$"},
    ),
]


@dataclass(frozen=True)
class Series:
    """Settled values at ``t0 + i * dt``, NaN where there is none. A cable's next series starts at ``end``."""

    # Not rounded, so that t0 + n·dt is the next message's t0 to the last bit.
    t0: Annotated[float, Key()]
    dt: Annotated[float, Key(schema=_POSITIVE)]
    force_kn: Annotated[Floats, Key(digits=VALUE_DIGITS, nullable=True)]
    force_std_kn: Floats
    frequency_hz: Floats

    @property
    def end(self) -> float:
        return self.t0 + len(self.force_kn) * self.dt


@dataclass(frozen=True, kw_only=True)
class Compensation:
    """The current force with the temperature taken out of it."""

    force_kn: Annotated[
        float | None,
        Key(
            "The current force as it would be at the reference's temperature. "
            "Absent without a thermometer, as are the next three.",
            name="compensated_force_kn",
            digits=VALUE_DIGITS,
        ),
    ] = None
    force_std_kn: Annotated[
        float | None,
        Key(
            "One standard deviation of it.", name="compensated_force_std_kn", digits=SPREAD_DIGITS, schema=_NOT_NEGATIVE
        ),
    ] = None
    temperature_c: Annotated[
        float | None, Key("The temperature that goes with this force.", digits=TEMPERATURE_DIGITS)
    ] = None
    state: Annotated[CompensationState, Key("Unless it is active, the compensated force is null.", name="compensation")]


@dataclass(frozen=True)
class Candidate:
    """One way to number a spectrum's peaks as a cable's modes."""

    frequency_hz: Annotated[float, Key("The fundamental of a taut string with this force.", digits=VALUE_DIGITS)]
    force_kn: Annotated[float, Key("The force, if this reading were right.", digits=VALUE_DIGITS)]
    modes: Annotated[tuple[int, ...], Key("The modes that it takes peaks for.", schema=_MODE_NUMBERS)]


@dataclass(frozen=True)
class Findings:
    """What a spectrum showed when it gave no force."""

    seconds: Annotated[float, Key("The data behind the spectrum.", digits=VALUE_DIGITS, schema=_NOT_NEGATIVE)]
    peaks_hz: Annotated[tuple[float, ...], Key("Its tallest peaks, by frequency.", digits=VALUE_DIGITS)]
    readings: Annotated[tuple[Candidate, ...], Key("Ways to number them, the best first. None is proved.")]


@dataclass(frozen=True, kw_only=True)
class ForceResult:
    """A cable's state at the end of a window: the force message.

    ``warm`` tells whether the window went on from the last one's phase. ``bandwidth_hz`` is that of the series.
    """

    cable: CableId
    t: WindowEnd
    force_kn: Annotated[float | None, Key("The current force.", digits=VALUE_DIGITS)]
    force_std_kn: Annotated[float | None, _spread("One standard deviation of tracking noise.")]
    force_model_std_kn: Annotated[
        float | None,
        _spread("One standard deviation of the constant error that the model of the cable leaves.", required=False),
    ] = None
    averaged_s: Annotated[
        float | None, _spread("Null unless the force is a mean over this many seconds.", required=False)
    ] = None
    compensation: Annotated[Compensation | None, Key(inline=True, omit_none=True)] = None
    frequency_hz: Annotated[float | None, Key("The current fundamental.", digits=VALUE_DIGITS, schema=_POSITIVE)]
    quality: Annotated[Quality, Key("With none, the three values are null.")]
    reasons: Reasons
    modes: Annotated[tuple[int, ...], Key("The modes that were tracked.", schema=_MODE_NUMBERS)]
    model: Annotated[str | None, Key("The mechanics that turned frequency into force.")]
    missing_fraction: MissingFraction
    outlier_fraction: OutlierFraction
    findings: Annotated[
        Findings | None, Key("With no force, what the spectrum showed. Otherwise null.", required=False)
    ] = None
    series: Annotated[Series, Key("The force at t0 + i * dt, null where it is unknown.")]
    bending_stiffness_knm2: float | None
    warm: bool
    iterations: int
    bandwidth_hz: float | None = None

    @property
    def advice(
        self,
    ) -> Annotated[
        str | None,
        Key("With no force, a sentence for people on what would settle it.", required=False, after="findings"),
    ]:
        return advice_for(self.reasons, "frequency_hz") if self.quality == "none" else None

    @property
    def series_is_good(self) -> bool:
        """Being ``stale`` concerns the newest seconds alone, which the series has not reached."""
        return self.quality == "good" or self.reasons == ("stale",)


@dataclass(frozen=True)
class SignatureMode:
    """One of a cable's own modes."""

    number: Annotated[int, Key("Its number.", name="mode", schema={"minimum": 1})]
    frequency_hz: Annotated[
        float, Key("At the force between vehicles.", digits=VALUE_DIGITS, nullable=True, schema=_POSITIVE)
    ]
    damping_percent: Annotated[float | None, _spread("From the width of its peak.")]
    strength_db: Annotated[
        Mapping[str, float], Key("By sensor, its mean height over the background.", digits=SPREAD_DIGITS, nullable=True)
    ]
    weight: Annotated[float, _share("Its say in the force.")]


@dataclass(frozen=True)
class ScaleRevision:
    """A step in the published force that comes from a better model of the cable. It is also part of a snapshot."""

    t: Annotated[float, _time("The t of the first force message on the new scale.")]
    force_factor: Annotated[
        float, Key("The new force over the old, for the same vibration.", digits=VALUE_DIGITS, schema=_POSITIVE)
    ]


@dataclass(frozen=True, kw_only=True)
class CableSignature:
    """What has been learnt of a cable's own modes: the signature message."""

    cable: CableId
    t: WindowEnd
    settled: Annotated[bool, Key("Until it is, a revision of the scale is to be expected.")]
    learnt_s: Annotated[float, Key("The data that it was learnt from.", decimals=1, schema=_NOT_NEGATIVE)]
    modes: Annotated[tuple[SignatureMode, ...], Key("The modes that usually show.")]
    revisions: Annotated[tuple[ScaleRevision, ...], Key("The last 20 revisions of the scale, the oldest first.")]


@dataclass(frozen=True, kw_only=True)
class Trend:
    """A cable's slow course, over the ``seconds`` of good estimates before ``t``: the trend message.

    None is a figure that is not known, or needs a thermometer that the cable lacks.
    """

    cable: CableId
    t: Annotated[float, _time("The end of the span, in Unix seconds on the sensors' clock.")]
    seconds: float
    level_kn: Annotated[float, Key("The force without traffic over the span.", digits=VALUE_DIGITS)]
    compensation: Annotated[
        CompensationState | None, Key("The state of the temperature compensation, or null without a thermometer.")
    ] = None
    temperature_c: Annotated[float | None, Key("The temperature over the span.", digits=TEMPERATURE_DIGITS)] = None
    compensated_kn: Annotated[
        float | None, Key("The level as it would be at the reference's temperature.", digits=VALUE_DIGITS)
    ] = None
    kn_per_c: Annotated[float | None, Key("The force that one degree more adds, as learnt.", digits=SPREAD_DIGITS)] = (
        None
    )
    reference_kn: Annotated[float | None, Key("The fixed reference of force_drift.", digits=VALUE_DIGITS)] = None
    reference_c: Annotated[float | None, Key("The reference's temperature.", digits=TEMPERATURE_DIGITS)] = None
    reference_t: Annotated[float | None, _time("When the reference was complete.")] = None
    drift_percent: Annotated[
        float | None, Key("The last day against the reference. A loss is negative.", digits=SPREAD_DIGITS)
    ] = None
    drift_std_percent: Annotated[float | None, _spread("One standard deviation of the drift.")] = None


class StressBin(NamedTuple):
    """One bar of the histogram of stress ranges."""

    from_mpa: Annotated[float, Key("The lower edge.", digits=VALUE_DIGITS, schema=_NOT_NEGATIVE)]
    to_mpa: Annotated[float, Key("The upper edge.", digits=VALUE_DIGITS, schema=_NOT_NEGATIVE)]
    cycles: Annotated[float, Key("The cycles between them.", schema=_NOT_NEGATIVE)]


@dataclass(frozen=True, kw_only=True)
class FatigueTotals:
    """All the stress cycles of a cable that have been counted: the fatigue message."""

    cable: CableId
    t: Annotated[float, _time("The end of what has been counted, in Unix seconds on the sensors' clock.")]
    since: Annotated[float, _time("When the counting began.")]
    counted_s: Annotated[float, Key("How much of that time had a force.", decimals=1, schema=_NOT_NEGATIVE)]
    cycles: Annotated[float, Key("All stress cycles since then. It may hold half cycles.", schema=_NOT_NEGATIVE)]
    damage: Annotated[
        float, Key("Miner's sum of those cycles.", digits=SUM_DIGITS, nullable=True, schema=_NOT_NEGATIVE)
    ]
    max_range_mpa: Annotated[float | None, Key("The largest stress range.", digits=VALUE_DIGITS, schema=_NOT_NEGATIVE)]
    noise_mpa: Annotated[float | None, _spread("Smaller ranges are not counted.")]
    bandwidth_hz: Annotated[float | None, _spread("Faster cycles are not seen.")]
    histogram: Annotated[tuple[StressBin, ...], Key("The bins of stress range that hold any cycles.")]


@dataclass(frozen=True, kw_only=True)
class Mode:
    """One mode of a structure in one window."""

    number: Annotated[
        int,
        Key(
            "The number that it keeps for good, as in the rule mode_shift_<number>.", name="mode", schema={"minimum": 1}
        ),
    ]
    frequency_hz: Annotated[float | None, Key("Its frequency in this window.", digits=VALUE_DIGITS, schema=_POSITIVE)]
    frequency_std_hz: Annotated[float | None, _spread("One standard deviation of it.")]
    quality: Annotated[Quality, Key("With none, the frequency is null.")]
    reasons: Reasons
    amplitudes: Annotated[
        Mapping[str, float | None],
        Key(
            "By sensor, with 1 for the one that moves most. One that moves against it is negative.",
            digits=SPREAD_DIGITS,
        ),
    ]
    reference_hz: Annotated[
        float | None, Key("The fixed reference of mode_shift.", digits=VALUE_DIGITS, schema=_POSITIVE)
    ] = None
    shift_percent: Annotated[float | None, Key("The frequency against the reference.", digits=SPREAD_DIGITS)] = None


@dataclass(frozen=True, kw_only=True)
class ModalResult:
    """A structure's modes in a window, which stands for ``seconds`` of data: the modes message."""

    cable: Annotated[str, Key("The structure's id.", name="structure")]
    t: WindowEnd
    seconds: float
    quality: Annotated[Quality, Key("Of the window as a whole. Each mode has its own.")]
    reasons: Reasons
    modes: Annotated[tuple[Mode, ...], Key("The modes that are tracked.")]
    missing_fraction: MissingFraction
    outlier_fraction: OutlierFraction
    warm: bool = False
    iterations: int = 0


@dataclass(frozen=True, kw_only=True)
class AlertChange:
    """An alert episode starting, changing or ending: the alert message.

    An episode fires again with another severity, other ``sensors``, after a further step, or when it is acknowledged,
    shelved or taken off the shelf. A change is ``news`` if it tells of something that nobody has seen: a start, or a
    turn for the worse.
    """

    id: Annotated[str, Key("The episode.")]
    cable: Annotated[str, Key("The id of the cable or structure, or null for an alert of the site.", nullable=True)]
    rule: Annotated[str, Key("Such as force_low. Later versions may add rules.")]
    state: Annotated[AlertState, Key()]
    severity: Annotated[Severity, Key()]
    t: Annotated[
        float, _time("The time of this change, in Unix seconds: on the sensors' clock, or the host's for the site.")
    ]
    since: Annotated[float, _time("When the condition began.")]
    value: Annotated[float | None, Key("What was measured, in the rule's unit.", digits=VALUE_DIGITS)] = None
    worst: Annotated[
        float | None,
        Key(
            "The worst value of the episode so far. Only for a rule on force, vibration or a mode.",
            digits=VALUE_DIGITS,
            omit_none=True,
            nullable=True,
        ),
    ] = None
    limit: Annotated[float | None, Key("What it was compared with.")] = None
    message: Annotated[str, Key("One line for a person. Its wording may change.")]
    sensors: Annotated[tuple[str, ...], Key("For a sensor rule, the sensors that have the fault.")] = ()
    revision: Annotated[
        int, Key("Counts the episode's messages. Drop repeats by id and revision.", schema=_NOT_NEGATIVE)
    ] = 0
    acknowledged: Annotated[bool, Key("An operator has seen it.")] = False
    shelved: Annotated[bool, Key("An operator has shelved its rule.")] = False
    shelved_until: Annotated[float | None, _time("When the shelf ends, on the host's clock.")] = None
    shard: ShardName = None
    news: bool = False


@dataclass(frozen=True, kw_only=True)
class SensorHealth:
    """A sensor's faults and figures: the health message. None is a figure that is not yet known."""

    cable: Annotated[str, Key("The id of the cable or structure.")]
    sensor: Annotated[str, Key("The sensor's id.")]
    t: Annotated[float, _time("Unix seconds on the sensors' clock.")]
    faults: Annotated[
        tuple[Fault, ...],
        Key("All faults, the gravest first. Later versions may add faults.", schema={"items": {"type": "string"}}),
    ]
    in_use: Annotated[bool, Key("Whether the last window's result drew on this sensor.")]
    rate_hz: Annotated[
        float | None, Key("The rate that the timestamps show.", digits=VALUE_DIGITS, schema=_POSITIVE)
    ] = None
    jitter_s: Annotated[float | None, _spread("Their standard deviation about it.")] = None
    rms_m_s2: Annotated[float | None, _spread("The latest acceleration, without offset and spikes.")] = None
    snr: Annotated[
        float | None, Key("The power in the tracked modes over the background, less one.", digits=SPREAD_DIGITS)
    ] = None

    @property
    def state(self) -> Annotated[str, Key("ok, or the gravest fault.", after="t")]:
        return self.faults[0] if self.faults else "ok"


@dataclass(frozen=True, kw_only=True)
class DaemonStatus:
    """Whether the daemon is there, and only what is amiss: the status message. It alone has no key ``schema``."""

    state: Annotated[Literal["online", "offline"], Key("While it is offline, no retained force is current.")]
    shard: ShardName = None
    bad_payloads: Annotated[
        int | None, _count("Sensors' and thermometers' messages that were malformed, since the start.")
    ] = None
    dropped_messages: Annotated[int | None, _count("The daemon's messages that never reached the broker.")] = None
    dropped_payloads: Annotated[int | None, _count("Sensors' messages that were not analysed.")] = None
    internal_errors: Annotated[int | None, _count("Computations and workers that failed.")] = None
    hop_factor: Annotated[int | None, _count("Under overload, how many times longer the hop is.", minimum=1)] = None
    lag_s: Annotated[int | None, _count("How far the results are behind the samples, if that is notable.")] = None
    refused_topics: Annotated[
        tuple[str, ...] | None,
        Key("The first ten topics on which the broker will not take the daemon's messages.", omit_none=True),
    ] = None


@dataclass(frozen=True)
class RuleStatus:
    """Whether a rule would notice its condition now, and the ``cause`` if not. It is part of the API and of a snapshot.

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
