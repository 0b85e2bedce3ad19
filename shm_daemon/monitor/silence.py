"""How long a monitor's sensors have been silent, and what time it is by their clock meanwhile."""

import math

from shm_daemon.alerts.availability import NoDataRule
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.model.events import AlertChange
from shm_daemon.stream.windows import Windower


class SilenceTimer:
    """Times the silence since the last new samples by the host's clock, and judges ``no_data`` by it.

    The owner sets ``now``, the host's monotonic time, and ``wall_time``, its Unix time, as it is told them.
    """

    def __init__(self, windower: Windower, rule: NoDataRule, episodes: Episodes) -> None:
        self.now = 0.0
        self.wall_time: float | None = None
        self.heard_at: float | None = None
        """The host's time of the last new samples. Until there are any, that of the first look at the silence."""
        self._windower = windower
        self._rule = rule
        self._episodes = episodes
        self._unread_at = -math.inf
        self._unread_cause = ""

    def note_unread(self, cause: str, now: float) -> None:
        self._unread_at = now
        self._unread_cause = cause

    def sensor_time(self) -> float:
        """What the sensors' clock should show now; the host's if they have never been heard."""
        head = self._windower.timeline.head
        if head > -math.inf:
            return head + self._windower.clocks.offset_s + self._silence_s()
        if self.wall_time is not None:
            return self.wall_time
        return max((episode.since for episode in self._episodes.open.values()), default=0.0)

    def is_overdue(self, patience_s: float) -> bool:
        """Whether the silence is long enough for ``no_data``, where blocks may be ``patience_s`` apart."""
        return self._silence_s() >= self._rule.limit_s(patience_s)

    def judge(self, patience_s: float) -> list[AlertChange]:
        """The change of the alarm, if ``no_data`` fires now. It has yet to go through the episodes."""
        silence_s = self._silence_s()
        return self._rule.on_silence(self.sensor_time() - silence_s, silence_s, patience_s, self._cause())

    def end_if_heard(self) -> list[AlertChange]:
        """End the silence if new samples have just come. Returns the alert that this resolves."""
        timeline = self._windower.timeline
        silence_s = self._silence_s()
        if timeline.advanced_at != self.now:
            return []
        self.heard_at = self.now
        t = timeline.head + self._windower.clocks.offset_s
        return self._episodes.take(self._rule.on_data(t, silence_s, timeline.patience_s))

    def _silence_s(self) -> float:
        if self.heard_at is None:
            self.heard_at = self.now
        return self.now - self.heard_at

    def _cause(self) -> str | None:
        """Why payloads give no samples, if any have arrived of late."""
        if cause := self._windower.idle_cause(self.now):
            return cause
        if self.now - self._unread_at <= self._silence_s() / 2:
            return self._unread_cause
        return None
