"""What the daemon does when it is past its capacity: it lengthens every cable's hop, and raises ``overloaded``.

The limit may be in a worker, in the network process, or in the link to the broker.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from shm_daemon.daemon.site_alerts import SiteAlerts
from shm_daemon.worker.load import Load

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
# With this share of a queue in use, the longest hop is better than lost samples, whatever the cause.
CROWDED = 0.5
# An overload must show for this long, so that a pause of the whole computer is not taken for one.
CONFIRM_S = 3.0
# The calm before the hop is shortened. It doubles each time that this proves too soon, so the alert does not flap.
FIRST_CALM_S = 20.0
LONGEST_CALM_S = 640.0

# The alert stays critical for this long after a payload was dropped: about the window that has the hole.
LOSS_MEMORY_S = 60.0
# A lag that has lasted this long is no catch-up, unless it has at least halved. A large site's cold start takes less.
STANDING_S = 60.0
# And one that has lasted this long is worth an alert even so.
LASTING_S = 180.0
# A lag has ended once it has been short for this long, so that one which comes in waves counts as one.
LAG_OVER_S = 20.0
# From this share of its time on, the network process is what limits the flow.
SATURATED = 0.9
# That share is a mean over about this time, so full load shows after some 35 s.
BUSY_MEMORY_S = 15.0


@dataclass(frozen=True)
class WorkerLoad:
    """One worker: how long its oldest payload has waited, the share of its queue in use, and its load."""

    lag_s: float
    fill: float
    load: Load


class OverloadController:
    """Chooses the ``hop_factor``, by which every cable's hop is lengthened.

    Lag alone lengthens no hop: a backlog that the workers will get through is analysed at the usual one. ``lag_s`` is
    the whole wait of the samples: ``worker_lag_s``, and the time before they were read from the broker.
    """

    def __init__(self) -> None:
        self.overloaded = False
        self.hop_factor = 1
        self.lag_s = self.worker_lag_s = 0.0
        self._suspect_since = math.inf
        self._calm_since = math.inf
        self._calm_s = FIRST_CALM_S
        self._eased_at = -math.inf

    def judge(self, now: float, workers: Sequence[WorkerLoad], broker_lag_s: float = 0.0) -> None:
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
        self.overloaded = True
        self.hop_factor = max(factor, self.hop_factor)
        self._calm_since = math.inf

    def _ease(self, now: float, factor: int | None) -> None:
        if factor and (factor < self.hop_factor or factor == 1):
            self.overloaded = factor > 1
            self.hop_factor = factor
            self._eased_at = self._calm_since = now


def _least_factor(workers: Sequence[WorkerLoad], load: float, longest: int) -> int | None:
    """The least hop factor, up to ``longest``, that brings every worker down to ``load``."""
    factors = range(1, longest + 1)
    return next((factor for factor in factors if all(each.load.at(factor) <= load for each in workers)), None)


class Lateness:
    """Tells a lag that stays from a catch-up."""

    def __init__(self) -> None:
        self.lasting = False
        self._late_s = self._peak_s = 0.0
        self._late_at = self._updated_at = -math.inf

    def update(self, now: float, lag_s: float) -> None:
        # A pause of the whole computer is not time spent behind.
        step_s = min(now - self._updated_at, LATE_S)
        self._updated_at = now
        if lag_s >= LATE_S:
            if self._peak_s:
                self._late_s += step_s
            self._late_at = now
            self._peak_s = max(self._peak_s, lag_s)
            shrinking = lag_s <= self._peak_s / 2
            if self._late_s >= (LASTING_S if shrinking else STANDING_S):
                self.lasting = True
        elif now - self._late_at >= LAG_OVER_S:
            self.lasting = False
            self._late_s = self._peak_s = 0.0


class LoopLoad:
    """The share of its time for which the network process has work, from a task that sleeps ``tick_s`` at a time.

    Its processor time misses a process that is starved or blocked. That shows in the time that reading takes on the
    clock, or in the task waking late.
    """

    def __init__(self, tick_s: float, processor_time: Callable[[], float] = time.thread_time) -> None:
        self.saturated = False
        self._tick_s = tick_s
        self._processor_time = processor_time
        self._share = 0.0
        self._last: tuple[float, float, float] | None = None

    def update(self, now: float, reading_s: float) -> None:
        """``reading_s`` is all the time spent on reading from the broker so far."""
        last, self._last = self._last, (now, self._processor_time(), reading_s)
        if last is None or now <= last[0]:
            return
        span_s, computed_s, read_s = (new - old for new, old in zip(self._last, last, strict=True))
        share = min(1.0, max(computed_s, read_s, span_s - self._tick_s) / span_s)
        self._share += (share - self._share) * -math.expm1(-min(span_s, LATE_S) / BUSY_MEMORY_S)
        self.saturated = self._share >= SATURATED


class OverloadAlert:
    """The site's alert ``overloaded``: a warning while results are rarer or late, critical while samples are lost."""

    def __init__(self, controller: OverloadController, site_alerts: SiteAlerts) -> None:
        self._controller = controller
        self._site_alerts = site_alerts
        self._lateness = Lateness()
        self._dropped = 0
        self._dropped_at = self._saturated_at = -math.inf

    def update(self, now: float, dropped: int, outbox_lag_s: float = 0.0, saturated: bool = False) -> None:
        """``dropped`` counts the payloads that the workers' queues have had no room for.

        ``outbox_lag_s`` is how long results wait to be published, and ``saturated`` concerns the network process.
        """
        if dropped > self._dropped:
            self._dropped, self._dropped_at = dropped, now
        if saturated:
            self._saturated_at = now
        self._lateness.update(now, self._controller.lag_s + outbox_lag_s)
        detail = self._detail(now, outbox_lag_s)
        if not detail:
            self._site_alerts.resolve("overloaded", "the daemon keeps up, at its usual hop")
            return
        losing = now - self._dropped_at < LOSS_MEMORY_S
        message = f"the daemon cannot keep up; {detail}{', and samples are being dropped' if losing else ''}"
        self._site_alerts.fire("overloaded", message, self._controller.hop_factor, "critical" if losing else "warning")

    def _detail(self, now: float, outbox_lag_s: float) -> str | None:
        controller = self._controller
        if controller.hop_factor > 1:
            return f"the hop is up to {controller.hop_factor} times as long"
        if controller.overloaded:
            return "the windows allow no longer hop"
        if self._lateness.lasting:
            waits = {
                "samples wait for a worker": controller.worker_lag_s,
                "samples wait in the broker or the network": controller.lag_s - controller.worker_lag_s,
                "they wait to be published": outbox_lag_s,
            }
            return f"results are {sum(waits.values()):.0f} s late, since {max(waits, key=waits.__getitem__)}"
        if now - self._saturated_at < LAG_OVER_S:
            return "the process that talks to the broker is fully busy, so samples may queue there"
        return None
