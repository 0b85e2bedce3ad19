"""What a structure keeps across a restart: which mode has which number, and each one's reference.

This is a stored format, under the rules of ``model.snapshot``.
"""

from typing import Annotated

from msgspec import Meta, Struct, field

_Positive = Annotated[float, Meta(gt=0)]
_Number = Annotated[int, Meta(ge=1)]


class Entry(Struct, eq=False):
    """A peak that has been seen, or a mode that has been named. Only one with a ``number`` is published.

    ``frequency_hz`` is where it was last seen clearly, and ``baseline_hz`` where first, or at the last re-baseline.
    ``shape`` is by sensor, in the sensors' units, and empty for a mode that is named but not yet found.

    The rest count windows' lengths. ``credit`` is those in which it was seen, less a share of those in which it was
    not, and once that has been enough it is ``proven``. ``absence`` is for how long it has not shown in its place,
    ``longest_absence`` the most that it has come back from, and ``away`` for how long of that it has shown elsewhere.

    A new peak ``may_be`` any of the modes with these numbers, moved, and ``follows`` those of them that were there
    until it came. While it may, ``age`` counts the windows since, and ``ringing`` those in which it showed as a
    resonance less those in which it showed as a tone. It is ``apart`` from the modes that it has long shown beside.
    """

    frequency_hz: _Positive
    baseline_hz: _Positive = field(name="home_hz")
    number: _Number | None = None
    named_hz: _Positive | None = None
    shape: dict[str, float] = {}
    damping: float = 0.0
    steady: bool = False
    credit: float = 0.0
    proven: bool = False
    absence: float = 0.0
    longest_absence: float = 0.0
    away: float = 0.0
    may_be: list[_Number] = []
    follows: list[_Number] = []
    age: float = 0.0
    ringing: float = 0.0
    apart: list[_Number] = []


class RegistryState(Struct):
    """All entries, the highest number ever given, and the seconds of data since the first mode was found."""

    entries: list[Entry] = []
    last_number: Annotated[int, Meta(ge=0)] = 0
    age_s: float = 0.0


class ShiftState(Struct):
    """One mode's reference and what is compared with it. Errors and shifts are in log frequency.

    Until there is a reference, ``samples`` holds pairs of frequency and error, the last of them ``waited_s`` ago.
    ``shift`` is smoothed, and ``largest_shift`` is the largest size that it has had of late. ``unseen_s`` is how long
    other modes have shown since this one last did, and ``unusable_s`` the data since it was last judged.
    """

    number: _Number
    reference_hz: _Positive | None = None
    reference_error: float = 0.0
    samples: list[tuple[_Positive, _Positive]] = []
    waited_s: float = 0.0
    shift: float = field(default=0.0, name="level")
    unseen_s: float = 0.0
    largest_shift: float = field(default=0.0, name="held")
    unusable_s: float = 0.0


class RulesState(Struct):
    modes: list[ShiftState] = []
