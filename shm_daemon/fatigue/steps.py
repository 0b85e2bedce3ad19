"""Keeps the forces of a wrong lock out of the count.

A load comes and goes through the values in between. A lock on the wrong mode numbers begins and ends with a step, and
while it lasts every swing is scaled with it.
"""

import math
from typing import Literal

from shm_daemon.fatigue.state import StepState

STEP = 0.1  # In log force, between neighbours. Numbering the twentieth mode as the next is about this much.
SMOOTHED_STEP = 0.04  # The same where the tracker has seen a jump, which it spreads over a few values.
RETURN = 0.03  # In log force. A force that glides back this close to the usual level was a load after all.
LEVEL_S = 600.0  # The usual level is the mean of about so long: many vehicles, and little change of temperature.
PROBATION_S = 3600.0  # A new level must last this long, in which the tracker reads the mode numbers again.

Verdict = Literal["count", "skip", "begin_anew"]


class StepGuard:
    def __init__(self, state: StepState | None = None) -> None:
        self.state = state

    def judge(self, force_kn: float, seconds: float, jumped: bool) -> Verdict:
        """Say what to do with the next value, which stands for ``seconds``."""
        state = self.state = self.state or StepState(force_kn, force_kn)
        away = abs(math.log(force_kn / state.level_kn))
        step = SMOOTHED_STEP if jumped else STEP
        if abs(math.log(force_kn / state.last_kn)) > step:
            state.astray_s = 0.0 if away > step else None
        elif away < RETURN:
            state.astray_s = None
        state.last_kn = force_kn
        if state.astray_s is None:
            state.level_s = min(state.level_s + seconds, max(LEVEL_S, seconds))
            state.level_kn += (force_kn - state.level_kn) * seconds / state.level_s
            return "count"
        state.astray_s += seconds
        # A level that has itself been seen only briefly, as that of a first lock, gives way sooner.
        if state.astray_s < PROBATION_S * state.level_s / LEVEL_S:
            return "skip"
        self.state = StepState(force_kn, force_kn, state.level_s)
        return "begin_anew"
