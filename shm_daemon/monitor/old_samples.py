"""Keeps samples that come again from ending an open alert."""

from collections.abc import Collection

from shm_daemon.alerts.alarm import Alarm
from shm_daemon.alerts.episodes import Episodes
from shm_daemon.monitor.windows import Step

LIVE_S = 1800.0  # old dates at live pace for this long are a clock that has gone back, as a resend must catch up
PACE_SLACK_S = 60.0  # by which a live stream may run ahead or fall behind meanwhile, beyond its windows' own delay
_ROUNDING_S = 1e-3  # of a window's end, with and without the clock's steps


class OldSamples:
    """Holds an open alert's alarms while the windows are dated before the end of what was judged for that alert.

    A broker or gateway may send samples again, and those from before a break look like its repair. But a clock may
    also go back for good. So old samples still fire alarms, and after ``LIVE_S`` at live pace they are the present.
    """

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self._live_from: tuple[float, float] | None = None  # a window's end and the host's time, since when both agree

    def hold(self, alarms: Collection[Alarm], step: Step, now: float, overdue_s: float) -> None:
        """Set ``held`` on each of ``alarms`` for this window, which may come up to ``overdue_s`` after its samples."""
        behind = {
            rule: episode
            for rule, episode in self._episodes.open.items()
            if step.unseen_from < (episode.judged_until or episode.since) - _ROUNDING_S
        }
        if behind.keys().isdisjoint(alarm.rule for alarm in alarms):
            self._live_from = None
        elif self._live_s(step.window.end, now, PACE_SLACK_S + overdue_s) >= LIVE_S:
            for episode in behind.values():
                episode.judged_until = step.window.end
        for alarm in alarms:
            alarm.held = alarm.rule in behind

    def note_judged(self, alarms: Collection[Alarm], step: Step) -> None:
        for alarm in alarms:
            if episode := self._episodes.open.get(alarm.rule):
                episode.judged_until = max(episode.judged_until or episode.since, step.window.end)

    def _live_s(self, t: float, now: float, slack_s: float) -> float:
        """For how long the old windows have kept pace with the host's clock."""
        first_t, first_now = self._live_from or (t, now)
        if abs((t - first_t) - (now - first_now)) > slack_s:
            first_t, first_now = t, now
        self._live_from = first_t, first_now
        return min(t - first_t, now - first_now)
