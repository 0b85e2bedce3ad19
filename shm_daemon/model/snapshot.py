"""What a monitor keeps across a restart.

This is a stored format. Every later release must read it: add fields with defaults, and never rename one or change its
meaning. Unknown fields are ignored, so ``VERSION`` rises only for a change that an earlier release must not read.
``to_data`` and ``from_data`` also serve the parts that keep a state of their own, such as the trend.
"""

import json
import math
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from shm_daemon.model.events import RuleStatus, ScaleRevision, Severity

VERSION = 1

_State = TypeVar("_State")
_Positive = Annotated[float, Meta(gt=0)]
_Count = Annotated[int, Meta(ge=0)]


class AlarmState(Struct, frozen=True):
    """A pending or firing alarm, and the seconds of evidence for and against its next change."""

    firing: bool = False
    since: float | None = None
    evidence_s: float = 0.0
    contrary_s: float = 0.0


class Cause(Struct, frozen=True):
    """One limit of a rule, or one sensor, that holds an episode open."""

    severity: Severity
    message: str = ""
    value: float | None = None
    limit: float | None = None
    sensors: tuple[str, ...] = ()


class Course(Struct):
    """Of an open alert's value. A further step is measured from ``told``, which was news at the time ``told_at``."""

    worst: float
    told: float
    told_at: float = 0.0


class Episode(Struct):
    """An open alert. ``announced`` counts its messages; none are sent for one that begins on a shelf.

    ``judged_until`` is the end of the latest window judged while it was open, on the sensors' clock.
    """

    id: str
    since: float
    causes: Annotated[list[Cause], Meta(min_length=1)]
    acknowledged: bool = False
    announced: _Count = 0
    course: Course | UnsetType = UNSET
    judged_until: float | UnsetType = UNSET


class Shelf(Struct, frozen=True):
    """A rule shelved for ``seconds``. ``until`` is on the host's Unix clock, and None until that has been read."""

    seconds: float
    until: float | None = None


class StepState(Struct, frozen=True):
    """What a baseline knows of the last step, beyond its ``ratio``."""

    side: int = 0
    sizing: bool = False
    offset: _Positive = 1.0
    offset_at: float | None = None
    masked: bool = False
    undone: _Positive = 1.0


class BaselineState(Struct, frozen=True):
    """See ``alerts.baseline``. ``floors`` holds pairs of time and kN.

    ``kn_per_hz2`` is the force per squared fundamental under the mechanics that the forces here were computed with.
    ``outdated`` says that the mechanics have changed since.
    """

    force_kn: _Positive | None = None
    floors: tuple[tuple[float, _Positive], ...] = ()
    epochs: _Count = 0
    changed: bool = False
    ratio: _Positive = 1.0
    stepped_at: float | None = None
    day_start: float | None = None
    day_sum_kn: float = 0.0
    day_count: _Count = 0
    usual_kn: _Positive | None = None
    kn_per_hz2: _Positive | None = None
    outdated: bool = False
    last_day_kn: _Positive | UnsetType = UNSET
    step: StepState | UnsetType = UNSET


class RateState(Struct, frozen=True):
    """A sensor's rate as measured while it was said to be ``nominal_hz``."""

    nominal_hz: _Positive
    measured_hz: _Positive


class Snapshot(Struct, frozen=True):
    """All that one monitor saves.

    ``alarms`` is keyed by ``Alarm.key``, ``episodes`` and ``shelves`` by rule, and ``rates`` by sensor.
    ``mechanics`` holds those of the cable's keys that turn a frequency into a force. A sensor's state is its alarms.
    ``parts`` holds the states of ``trend``, ``fatigue`` and ``structure``, each in the format of that package.
    ``tracker`` holds a cable's signature, and ``revisions`` the latest changes of its scale.
    ``unseen_s`` is how long each rule has been unable to judge, and ``rules`` their states, for the report.
    """

    version: int
    cable: str
    mechanics: dict[str, Any] = {}
    alarms: dict[str, AlarmState] = {}
    episodes: dict[str, Episode] = {}
    shelves: dict[str, Shelf] = {}
    baseline: BaselineState | None = None
    rates: dict[str, RateState] = {}
    tracker: dict[str, Any] | None = None
    parts: dict[str, dict[str, Any]] | UnsetType = UNSET
    revisions: tuple[ScaleRevision, ...] | UnsetType = UNSET
    unseen_s: dict[str, float] | UnsetType = UNSET
    rules: tuple[RuleStatus, ...] | UnsetType = UNSET


def to_data(state: object) -> dict[str, Any]:
    """The state as it would come back from JSON, with Python's scalars for NumPy's."""
    data: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(state, enc_hook=lambda value: value.item()))
    return data


def from_data(data: object, kind: type[_State], what: str, newest: int | None = None) -> _State:
    """Raises ValueError, which names ``what``, if ``data`` is no ``kind`` or has a version beyond the ``newest``."""
    version = data.get("version") if isinstance(data, dict) else None
    if newest and isinstance(version, int) and not 1 <= version <= newest:
        raise ValueError(f"the saved {what} has version {version}, and this release reads up to {newest}")
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise ValueError(f"the saved {what} cannot be read: {error}") from None


def load(data: object) -> Snapshot:
    """Read a snapshot of this release or an earlier one. Raises ValueError for anything else."""
    snapshot = from_data(data, Snapshot, "state", VERSION)
    if not _finite(data):
        raise ValueError("the saved state cannot be read: it holds a number that is not finite")
    return snapshot


def retired(state: str) -> str:
    """A snapshot as JSON without its alerts and shelves, which end when its owner leaves the configuration.

    All that was learnt stays, so an alert whose cause lasts fires anew when the owner returns.
    """
    try:
        data = json.loads(state)
        load(data)
    except ValueError:
        return state  # A later release may read it.
    kept = {key: value for key, value in data.items() if key not in ("alarms", "episodes", "shelves")}
    return json.dumps(kept, separators=(",", ":"))


def _finite(data: object) -> bool:
    if isinstance(data, dict):
        return all(map(_finite, data.values()))
    if isinstance(data, list | tuple):
        return all(map(_finite, data))
    return not isinstance(data, float) or math.isfinite(data)
