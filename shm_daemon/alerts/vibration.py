"""The rule ``vibration_high``: RMS acceleration against a fixed limit."""

from shm_daemon.alerts.alarm import Alarm, Delay, levels, or_default
from shm_daemon.alerts.worsening import Recent
from shm_daemon.config.cables import AlertsConfig
from shm_daemon.events import AlertChange

DELAY_S = 30.0  # outlasts the ringing after one heavy vehicle
LAPSE_S = 20.0  # modes beat, so a dip this short does not restart the count
CLEAR_DELAY_S = 180.0  # outlasts a lull between gusts
CLEAR_SHARE = 0.8  # of the limit: an RMS over a few cycles scatters by about the rest


class VibrationRule:
    def __init__(self, cable: str, config: AlertsConfig) -> None:
        on = Delay(or_default(config.vibration_delay_s, DELAY_S), LAPSE_S)
        off = Delay(or_default(config.clear_delay_s, CLEAR_DELAY_S))
        self._levels = [
            (Alarm(cable, "vibration_high", severity, on, off), limit)
            for severity, limit in levels(config.vibration_high_warning_m_s2, config.vibration_high_m_s2)
        ]
        self.alarms = [alarm for alarm, _ in self._levels]
        self._recent = Recent()

    def observe(self, start: float, seconds: float, rms_m_s2: float, t: float) -> list[AlertChange]:
        """Take the level during ``seconds`` from ``start``, from the window that ends at ``t``."""
        if not any(alarm.firing for alarm in self.alarms):
            self._recent.clear()
        lasting = self._recent.add(seconds, rms_m_s2, DELAY_S) if self.alarms else None
        changes = []
        for alarm, limit in self._levels:
            if alarm.observe(start, seconds, rms_m_s2 > limit * (CLEAR_SHARE if alarm.firing else 1.0)):
                changes.append(alarm.change(t, rms_m_s2, limit, _message(alarm, rms_m_s2, limit)))
            elif alarm.firing and lasting:
                changes.append(alarm.reading(t, min(lasting), limit, _message(alarm, min(lasting), limit)))
        return changes


def _message(alarm: Alarm, rms_m_s2: float, limit: float) -> str:
    where = "is back below" if not alarm.firing else "is above" if rms_m_s2 > limit else "is for now below"
    return f"{alarm.cable}: vibration of {rms_m_s2:.3g} m/s² RMS {where} the limit of {limit:g} m/s²"
