"""Keeps out of the fatigue count what is no load: data that come again, and the forces of a wrong lock."""

import math
from collections.abc import Iterable
from typing import Literal

import numpy as np

from shm_daemon.fatigue.state import LockFilterState
from shm_daemon.util.arrays import Flags, Floats
from shm_daemon.util.units import DAY_S

MAX_SPANS = 16  # Enough to keep a few wrong clocks apart from the right one.
LONGEST_JOIN_S = 7 * DAY_S  # A longer hole may be time that is still to come, so it is never taken for counted.

STEP = 0.1  # In log force, between neighbours. Numbering the twentieth mode as the next is about this much.
SMOOTHED_STEP = 0.04  # The same where the tracker has seen a jump, which it spreads over a few values.
RETURN = 0.03  # In log force. A force that glides back this close to the usual force was a load after all.
USUAL_S = 600.0  # The usual force is the mean of about so long: many vehicles, and little change of temperature.
PROBATION_S = 3600.0  # A new force must last this long, in which the tracker reads the mode numbers again.

Verdict = Literal["count", "skip", "begin_anew"]


class CountedTimes:
    """The spans of the sensors' time that have been counted, so that data which come again are known.

    One latest time would not do: after a visit to 2099, nothing would ever be new.
    """

    def __init__(self, spans: Iterable[tuple[float, float]] = ()) -> None:
        self.spans = sorted(spans)

    def covers(self, times: Floats) -> Flags:
        """Mark those of the rising ``times`` that lie in a span."""
        covered = np.zeros(len(times), dtype=bool)
        for start, end in self.spans:
            if len(times) and start <= times[-1] and times[0] < end:
                covered |= (times >= start) & (times < end)
        return covered

    def add(self, start: float, end: float, slack_s: float) -> None:
        """Add a span, and join it to those within ``slack_s``."""
        apart = []
        for span in self.spans:
            if span[0] <= end + slack_s and start - slack_s <= span[1]:
                start, end = min(start, span[0]), max(end, span[1])
            else:
                apart.append(span)
        self.spans = sorted([*apart, (start, end)])
        if len(self.spans) > MAX_SPANS:
            self._shorten((start, end))

    def shift(self, seconds: float) -> None:
        self.spans = [(start + seconds, end + seconds) for start, end in self.spans]

    def _shorten(self, present: tuple[float, float]) -> None:
        """Fill the shortest hole, but not the one ahead of the ``present``. Failing that, forget the shortest span."""
        spans = self.spans
        hole_s, at = min((spans[i + 1][0] - spans[i][1], i) for i in range(len(spans) - 1) if spans[i] != present)
        if hole_s <= LONGEST_JOIN_S:
            spans[at : at + 2] = [(spans[at][0], spans[at + 1][1])]
        else:
            spans.remove(min((span for span in spans if span != present), key=lambda span: span[1] - span[0]))


class LockFilter:
    """Tells the forces of a lock on the wrong mode numbers from a load.

    A load comes and goes through the values in between. A wrong lock begins and ends with a step, and while it lasts
    every swing is scaled with it.
    """

    def __init__(self, state: LockFilterState | None = None) -> None:
        self.state = state

    def judge(self, force_kn: float, seconds: float, jumped: bool) -> Verdict:
        """Say what to do with the next value, which stands for ``seconds``."""
        if self.state is None:
            self.state = LockFilterState(last_kn=force_kn, usual_kn=force_kn)
        state = self.state
        away = abs(math.log(force_kn / state.usual_kn))
        step = SMOOTHED_STEP if jumped else STEP
        if abs(math.log(force_kn / state.last_kn)) > step:
            state.away_s = 0.0 if away > step else None
        elif away < RETURN:
            state.away_s = None
        state.last_kn = force_kn
        if state.away_s is None:
            state.usual_s = min(state.usual_s + seconds, max(USUAL_S, seconds))
            state.usual_kn += (force_kn - state.usual_kn) * seconds / state.usual_s
            return "count"
        state.away_s += seconds
        # A usual force that has itself been seen only briefly, as that of a first lock, gives way sooner.
        if state.away_s < PROBATION_S * state.usual_s / USUAL_S:
            return "skip"
        self.state = LockFilterState(last_kn=force_kn, usual_kn=force_kn, usual_s=state.usual_s)
        return "begin_anew"
