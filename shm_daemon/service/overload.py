"""The site's alert that the daemon is past its capacity: in a worker, in the network process, or in its link."""

import math
import time
from collections.abc import Callable

from shm_daemon.service.governor import LATE_S, Governor
from shm_daemon.service.site_alerts import SiteAlerts

# The alert stays critical for this long after a payload was dropped: about the window that has the hole.
LOSS_MEMORY_S = 60.0
# A lag that has lasted this long is no catch-up, unless it has at least halved. A large site's cold start takes less.
STANDING_S = 60.0
# And one that has lasted this long is worth an alert even so.
LASTING_S = 180.0
# A lag has ended once it has been short for this long, so that one which comes in waves counts as one.
CALM_S = 20.0
# From this share of its time on, the network process is what limits the flow.
SATURATED = 0.9
# That share is a mean over about this time, so full load shows after some 35 s.
BUSY_MEMORY_S = 15.0


class Lateness:
    """Tells a lag that stays from a catch-up."""

    def __init__(self) -> None:
        self.lasting = False
        self._late_s = self._peak_s = 0.0
        self._late_at = self._updated_at = -math.inf

    def update(self, now: float, lag_s: float) -> None:
        # A pause of the whole computer is not time spent behind.
        step_s, self._updated_at = min(now - self._updated_at, LATE_S), now
        if lag_s >= LATE_S:
            self._late_s += step_s if self._peak_s else 0.0
            self._late_at, self._peak_s = now, max(self._peak_s, lag_s)
            self.lasting |= self._late_s >= (STANDING_S if lag_s > self._peak_s / 2 else LASTING_S)
        elif now - self._late_at >= CALM_S:
            self.lasting, self._late_s, self._peak_s = False, 0.0, 0.0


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
    """A warning while results only come less often or late, and critical while samples are lost."""

    def __init__(self, governor: Governor, site_alerts: SiteAlerts) -> None:
        self._governor = governor
        self._site_alerts = site_alerts
        self._lateness = Lateness()
        self._dropped = 0
        self._dropped_at = self._saturated_at = -math.inf

    def update(self, now: float, dropped: int, outbox_lag_s: float = 0.0, saturated: bool = False) -> None:
        """``dropped`` counts the payloads that the workers' inboxes have had no room for.

        ``outbox_lag_s`` is how long results wait to be published, and ``saturated`` concerns the network process.
        """
        if dropped > self._dropped:
            self._dropped, self._dropped_at = dropped, now
        if saturated:
            self._saturated_at = now
        self._lateness.update(now, self._governor.lag_s + outbox_lag_s)
        if not (detail := self._detail(now, outbox_lag_s)):
            self._site_alerts.resolve("overloaded", "the daemon keeps up, at its usual hop")
            return
        losing = now - self._dropped_at < LOSS_MEMORY_S
        message = f"the daemon cannot keep up; {detail}{', and samples are being dropped' if losing else ''}"
        self._site_alerts.fire("overloaded", message, self._governor.hop_factor, "critical" if losing else "warning")

    def _detail(self, now: float, outbox_lag_s: float) -> str | None:
        governor = self._governor
        if governor.hop_factor > 1:
            return f"the hop is up to {governor.hop_factor} times as long"
        if governor.overloaded:
            return "the windows allow no longer hop"
        if self._lateness.lasting:
            waits = {
                "samples wait for a worker": governor.worker_lag_s,
                "samples wait in the broker or the network": governor.lag_s - governor.worker_lag_s,
                "they wait to be published": outbox_lag_s,
            }
            return f"results are {sum(waits.values()):.0f} s late, since {max(waits, key=waits.__getitem__)}"
        if now - self._saturated_at < CALM_S:
            return "the process that talks to the broker is fully busy, so samples may queue there"
        return None
