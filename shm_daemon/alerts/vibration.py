"""The rule ``vibration_high``."""

from shm_daemon.alerts.alarm import Delay, or_default
from shm_daemon.alerts.rule import CableRule, Limit, Limits, RecentValues
from shm_daemon.config.members import AlertsConfig
from shm_daemon.model.events import AlertChange

DELAY_S = 30.0  # outlasts the ringing after one heavy vehicle
LAPSE_S = 20.0  # modes beat, so a dip this short does not restart the count
CLEAR_DELAY_S = 180.0  # outlasts a lull between gusts
CLEAR_SHARE = 0.8  # of the limit: an RMS over a few cycles scatters by about the rest


class VibrationRule(CableRule):
    """The RMS acceleration against fixed limits, in m/s²."""

    name = "vibration_high"
    blind_cause = "no sensor shows the cable's vibration"
    wants_capture = True

    def __init__(self, cable: str, config: AlertsConfig) -> None:
        self._limits = Limits(
            cable,
            self.name,
            warning=config.vibration_high_warning_m_s2,
            critical=config.vibration_high_m_s2,
            on=Delay(or_default(config.vibration_delay_s, DELAY_S), LAPSE_S),
            off=Delay(or_default(config.clear_delay_s, CLEAR_DELAY_S)),
        )
        self._recent = RecentValues()
        super().__init__(self._limits.alarms)

    def on_vibration(self, start: float, seconds: float, rms_m_s2: float, t: float) -> list[AlertChange]:
        def observe(limit: Limit) -> bool:
            threshold = CLEAR_SHARE * limit.value if limit.alarm.firing else limit.value
            return limit.alarm.observe(start, seconds, breached=rms_m_s2 > threshold)

        self.judged_s += seconds
        if not self._limits.firing:
            self._recent.clear()
        recent = self._recent.add(seconds, rms_m_s2, DELAY_S)
        return self._limits.judge(t, rms_m_s2, observe, _describe, lasting=min(recent) if recent else None)


def _describe(limit: Limit, rms_m_s2: float) -> str:
    if not limit.alarm.firing:
        where = "is back below"
    elif rms_m_s2 > limit.value:
        where = "is above"
    else:
        where = "is for now below"
    return f"{limit.alarm.cable}: vibration of {rms_m_s2:.3g} m/s² RMS {where} the limit of {limit.value:g} m/s²"
