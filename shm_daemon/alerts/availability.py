"""The rules that say that nothing is known: ``no_data`` and ``no_estimate``."""

from collections.abc import Iterable

from shm_daemon.alerts.alarm import Alarm, Delay, or_default
from shm_daemon.model.events import AlertChange
from shm_daemon.stream.plan import BURST_PERIODS

NO_DATA_S = 60.0  # longer than a reconnect or a broker restart takes
NO_ESTIMATE_S = 300.0  # a calm spell may hide a cable for a few windows
RECOVERY_S = 30.0  # of estimates before no_estimate resolves: one lucky window is no recovery


class NoDataRule:
    """``no_data``: no sensor sends samples. In its methods, blocks may be ``usual_s`` apart with no fault."""

    def __init__(self, cable: str, no_data_s: float | None, burst_period_s: float) -> None:
        self.alarm = Alarm(cable, "no_data", "warning", on=Delay(0.0), off=Delay(0.0))
        self._no_data_s, self._burst_period_s = no_data_s, burst_period_s

    def limit_s(self, usual_s: float) -> float:
        return silence_limit_s(self._no_data_s, usual_s, self._burst_period_s)

    def on_silence(self, since: float, seconds: float, usual_s: float, cause: str | None = None) -> list[AlertChange]:
        """Judge ``seconds`` of silence from sensor time ``since``. With a ``cause``, payloads arrive all the same."""
        alarm, limit = self.alarm, self.limit_s(usual_s)
        if seconds < limit or not alarm.observe(since, 0.0, True):
            return []
        why = f"; payloads arrive, but {cause}" if cause else ""
        return [alarm.change(since + seconds, seconds, limit, f"{alarm.cable}: no data for {seconds:.0f} s{why}")]

    def on_data(self, t: float, seconds: float, usual_s: float) -> list[AlertChange]:
        """New samples up to ``t`` have ended ``seconds`` of silence."""
        alarm = self.alarm
        if not alarm.observe(t, 0.0, False):
            return []
        return [alarm.change(t, seconds, self.limit_s(usual_s), f"{alarm.cable}: data are back after {seconds:.0f} s")]


class NoEstimateRule:
    """``no_estimate``: samples arrive, but give no force or no mode for ``limit_s``, which the owner may change.

    ``missing`` names what they do not give, and ``recovered`` is the message after ``recovery_s`` of estimates.
    """

    def __init__(self, cable: str, *, limit_s: float, recovery_s: float, missing: str, recovered: str) -> None:
        self.alarm = Alarm(cable, "no_estimate", "warning", on=Delay(limit_s), off=Delay(recovery_s))
        self.limit_s = limit_s
        self._missing = missing
        self._recovered = recovered

    def observe(self, t: float, seconds: float, lacking: bool, reasons: Iterable[str]) -> list[AlertChange]:
        """Take a result at ``t`` that covers ``seconds`` of new data."""
        alarm = self.alarm
        if alarm.on.evidence_s != self.limit_s:
            alarm.on = Delay(self.limit_s)
        if not alarm.observe(t - seconds, seconds, lacking):
            return []
        news = self._recovered
        if alarm.firing:
            news = f"data arrive but have given no {self._missing} for {self.limit_s:g} s ({', '.join(reasons)})"
        return [alarm.change(t, t - (alarm.since or 0.0), self.limit_s, f"{alarm.cable}: {news}")]

    def fire(self, t: float, seconds: float, *, lasted_s: float, limit_s: float, news: str) -> list[AlertChange]:
        """Take a result like ``observe``, but fire at once, for a lack that the owner has timed itself."""
        alarm = self.alarm
        alarm.on = Delay(0.0)
        if not alarm.observe(t - seconds, seconds, True):
            return []
        return [alarm.change(t, lasted_s, limit_s, f"{alarm.cable}: {news}")]


def silence_limit_s(no_data_s: float | None, usual_s: float, burst_period_s: float) -> float:
    """The silence that is a fault, in a cable or in one of its sensors."""
    return BURST_PERIODS * burst_period_s + or_default(no_data_s, max(NO_DATA_S, usual_s))
