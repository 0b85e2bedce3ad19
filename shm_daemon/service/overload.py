"""The site's alert that the daemon is past its capacity."""

import math

from shm_daemon.service.governor import Governor
from shm_daemon.service.site_alerts import SiteAlerts

# The alert stays critical for this long after a payload was dropped: about the window that has the hole.
LOSS_MEMORY_S = 60.0


class OverloadAlert:
    """A warning while results only come less often or late, and critical while samples are lost."""

    def __init__(self, governor: Governor, site_alerts: SiteAlerts) -> None:
        self._governor = governor
        self._site_alerts = site_alerts
        self._dropped = 0
        self._dropped_at = -math.inf

    def update(self, now: float, dropped: int) -> None:
        """``dropped`` counts the payloads that the workers' inboxes have had no room for."""
        if dropped > self._dropped:
            self._dropped, self._dropped_at = dropped, now
        if not self._governor.overloaded:
            self._site_alerts.resolve("overloaded", "the daemon is at its usual hop")
            return
        factor, losing = self._governor.hop_factor, now - self._dropped_at < LOSS_MEMORY_S
        remedy = f"the hop is up to {factor} times as long" if factor > 1 else "the windows allow no longer hop"
        message = f"the daemon cannot keep up; {remedy}{', and samples are being dropped' if losing else ''}"
        self._site_alerts.fire("overloaded", message, factor, "critical" if losing else "warning")
