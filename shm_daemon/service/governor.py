"""Decides when the daemon is past its capacity, and by what factor every cable's hop is then lengthened."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from shm_daemon.service.load import Load

# Results this late are worth a word. Windows that end together cause a few seconds without any overload.
LATE_S = 10.0
# A worker with less lag than this has caught up.
PROMPT_S = 1.0
# From this share of a worker's time on, a backlog would take too long to drain, or never would.
FULL_LOAD = 0.95
# A longer hop aims at this share, which leaves the rest for catching up.
RELIEVED_LOAD = 0.7
# A shorter hop is taken up again if it would need no more than this share.
BEARABLE_LOAD = 0.85
# With this share of an inbox in use, the longest hop is better than lost samples, whatever the cause.
CROWDED = 0.5
# An overload must show for this long, so that a pause of the whole computer is not taken for one.
CONFIRM_S = 3.0
# The calm before the hop is shortened. It doubles each time that this proves too soon, so the alert does not flap.
FIRST_CALM_S = 20.0
LONGEST_CALM_S = 640.0


@dataclass(frozen=True)
class Strain:
    """One worker: how long its oldest payload has waited, the share of its inbox in use, and its load."""

    lag_s: float
    fill: float
    load: Load


class Governor:
    """Lag alone lengthens no hop: a backlog that the workers will get through is analysed at the usual one.

    ``lag_s`` is the whole wait of the samples: ``worker_lag_s``, and the time before they were read from the broker.
    """

    def __init__(self) -> None:
        self.overloaded = False
        self.hop_factor = 1
        self.lag_s = self.worker_lag_s = 0.0
        self._suspect_since = math.inf
        self._calm_since = math.inf
        self._calm_s = FIRST_CALM_S
        self._eased_at = -math.inf

    def judge(self, now: float, workers: Sequence[Strain], broker_lag_s: float = 0.0) -> None:
        self.worker_lag_s = lag_s = max((worker.lag_s for worker in workers), default=0.0)
        self.lag_s = lag_s + broker_lag_s
        longest = max((worker.load.longest_factor for worker in workers), default=1)
        losing = [each for each in workers if each.lag_s >= LATE_S and each.load.at(self.hop_factor) >= FULL_LOAD]
        self._suspect_since = min(self._suspect_since, now) if losing else math.inf
        if lag_s >= LATE_S:
            self._calm_since = math.inf
        elif lag_s < PROMPT_S:
            self._calm_since = min(self._calm_since, now)

        if any(worker.fill >= CROWDED for worker in workers):
            self._lengthen(now, longest)
        elif now - self._suspect_since >= CONFIRM_S:
            self._lengthen(now, _least_factor(losing, RELIEVED_LOAD, longest) or longest)
        elif self.overloaded and now - self._calm_since >= self._calm_s and lag_s < PROMPT_S:
            self._ease(now, _least_factor(workers, BEARABLE_LOAD, self.hop_factor))

    def _lengthen(self, now: float, factor: int) -> None:
        if factor > self.hop_factor or not self.overloaded:
            relapse = now - self._eased_at < LONGEST_CALM_S
            self._calm_s = min(2 * self._calm_s, LONGEST_CALM_S) if relapse else FIRST_CALM_S
        self.overloaded, self.hop_factor = True, max(factor, self.hop_factor)
        self._calm_since = math.inf

    def _ease(self, now: float, factor: int | None) -> None:
        if factor and (factor < self.hop_factor or factor == 1):
            self.overloaded, self.hop_factor = factor > 1, factor
            self._eased_at = self._calm_since = now


def _least_factor(workers: Sequence[Strain], load: float, longest: int) -> int | None:
    factors = range(1, longest + 1)
    return next((factor for factor in factors if all(each.load.at(factor) <= load for each in workers)), None)
