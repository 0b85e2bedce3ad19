"""Each sensor's faults: when they count, what is published about them, and which sensors the force rests on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import get_args

from shm_daemon.alerts.alarm import Alarm, Delay
from shm_daemon.alerts.rules import silence_limit_s
from shm_daemon.config.cables import CableConfig
from shm_daemon.events import AlertChange, Fault, SensorHealth
from shm_daemon.stream.blocks import Window
from shm_daemon.stream.levels import Level

REPORT_S = 600.0  # host time between health messages when nothing changes
SILENT_GRACE_S = 15.0  # sensors behind one gateway stop and resume this far apart, or by two blocks
NOISE_SNR = 0.7  # noise alone gives 0 ± 0.3
SIGNAL_SNR = 1.5  # a working sensor gives 2 or more
WITNESS_SNR = 5.0  # another sensor must see the cable this well before noise is a fault and not a calm

_DELAYS: dict[Fault, tuple[Delay, Delay]] = {
    "silent": (Delay(1.0), Delay(0.0)),  # its evidence is counted in graces
    "stuck": (Delay(30.0), Delay(30.0)),  # loggers repeat a value to hide losses shorter than this
    "wrong_rate": (Delay(30.0), Delay(60.0)),  # outlasts the first estimates
    "clock_jump": (Delay(30.0), Delay(60.0)),  # the sensors of one gateway are all set within this
    "clipping": (Delay(30.0, 60.0), Delay(120.0)),  # one vehicle is no fault, and peaks come and go
    "noise_only": (Delay(300.0), Delay(60.0)),  # for a while, only modes with a node at the sensor may move
}


@dataclass
class _Sensor:
    id: str
    burst_period_s: float
    alarms: dict[Fault, Alarm]
    heard_at: float | None = None
    overdue: bool = False
    level: Level | None = None
    snr: float | None = None
    in_use: bool = False
    reported: tuple[tuple[Fault, ...], bool] | None = None
    reported_at: float = field(default=-math.inf)

    def has(self, *faults: Fault) -> bool:
        return any(self.alarms[fault].firing for fault in faults)


class SensorWatch:
    """One alarm for each sensor and fault. The changes that it returns are of single alarms."""

    def __init__(self, cable: CableConfig) -> None:
        self._cable = cable
        self._sensors = {
            sensor.id: _Sensor(
                sensor.id,
                sensor.burst_period_s or 0.0,
                {
                    fault: Alarm(cable.id, f"sensor_{fault}", "warning", *_DELAYS[fault], sensors=(sensor.id,))
                    for fault in get_args(Fault)
                },
            )
            for sensor in cable.sensors
        }
        self.alarms = [alarm for sensor in self._sensors.values() for alarm in sensor.alarms.values()]
        self._started_at: float | None = None
        self._ticked_at = 0.0

    def hear(self, sensor: str, now: float) -> None:
        self._sensors[sensor].heard_at = now

    def on_tick(self, now: float, t: float, patience_s: float) -> list[AlertChange]:
        """Judge silence. While all of the sensors are silent, ``no_data`` speaks for them."""
        if self._started_at is None:
            self._started_at = self._ticked_at = now
        seconds, self._ticked_at = now - self._ticked_at, now
        silences = []
        for sensor in self._sensors.values():
            silence = now - (self._started_at if sensor.heard_at is None else sensor.heard_at)
            limit = silence_limit_s(self._cable.alerts.no_data_s, patience_s, sensor.burst_period_s)
            sensor.overdue = silence >= limit
            silences.append((sensor, silence, limit))
        witness = any(not each.overdue and each.heard_at is not None for each in self._sensors.values())
        changes = []
        for sensor, silence, limit in silences:
            alarm = sensor.alarms["silent"]
            breached = (sensor.overdue or sensor.heard_at is None) if alarm.firing else (sensor.overdue and witness)
            # A pause between ticks is the host's, and the blocks of that time may be yet to come.
            graces = min(seconds / max(SILENT_GRACE_S, patience_s), 0.5)
            if (breached or alarm.since is not None) and alarm.observe(t - silence, graces, breached):
                changes.append(self._change(alarm, t, silence, limit, f"has sent nothing for {silence:.0f} s"))
        return changes

    def on_levels(
        self, levels: Mapping[str, Level | None], start: float, seconds: float, t: float
    ) -> list[AlertChange]:
        """Judge the samples of ``seconds`` from ``start``. ``t`` is the window's end."""
        changes = []
        for sensor in self._sensors.values():
            level = sensor.level = levels.get(sensor.id)
            if level is None:
                continue
            if (alarm := sensor.alarms["stuck"]).observe(start, seconds, level.flat):
                changes.append(self._change(alarm, t, None, None, "repeats one value"))
            if not level.flat and (alarm := sensor.alarms["clipping"]).observe(start, seconds, level.clipped > 0):
                percent = 100 * level.clipped
                changes.append(self._change(alarm, t, percent, None, f"clips {percent:.0f}% of its samples"))
        return changes

    def on_snr(self, snrs: Mapping[str, float], seconds: float, t: float) -> list[AlertChange]:
        """Judge how much of the cable each sensor showed in a window with ``seconds`` of new data."""
        changes = []
        witness = any(snr >= WITNESS_SNR for snr in snrs.values())
        for sensor in self._sensors.values():
            snr = sensor.snr = snrs.get(sensor.id)
            if snr is None or sensor.level is None or sensor.level.flat:
                continue
            alarm, noise = sensor.alarms["noise_only"], snr < NOISE_SNR
            if (witness if noise else snr >= SIGNAL_SNR) and alarm.observe(t - seconds, seconds, noise):
                changes.append(self._change(alarm, t, snr, NOISE_SNR, "gives only noise while the cable vibrates"))
        return changes

    def vibration(self, levels: Mapping[str, Level | None]) -> float | None:
        """The highest level among the sensors that show the cable; None if none does."""
        shown = [
            level.rms
            for name, level in levels.items()
            if level and not level.flat and not self._is_noise(self._sensors[name])
        ]
        return max(shown, default=None)

    def select(self, window: Window, locked: bool) -> Window:
        """The window without its faulty sensors, provided that a sound one carries the cable to its end."""
        blocks = window.blocks
        sensors = [self._sensors[block.sensor] for block in blocks]
        faulty = {each.id for each in sensors if each.has("stuck", "clipping")}
        if faulty and locked and any(each.id not in faulty and self._carries(each) for each in sensors):
            blocks = tuple(block for block in blocks if block.sensor not in faulty)
        for sensor in self._sensors.values():
            sensor.in_use = any(block.sensor == sensor.id for block in blocks)
        return Window(window.start, window.end, blocks)

    def health(self, now: float, t: float) -> list[SensorHealth]:
        """What is new about the sensors, or due to be repeated. One of which nothing is known yet is not ``ok``."""
        reports = []
        for sensor in self._sensors.values():
            faults = tuple(
                fault
                for fault, alarm in sensor.alarms.items()
                if alarm.firing or (sensor.overdue and fault == "silent")
            )
            state = faults, sensor.in_use and not {"silent", "stuck"}.intersection(faults)
            known = faults or sensor.level or sensor.reported
            if known and (state != sensor.reported or now - sensor.reported_at >= REPORT_S):
                sensor.reported, sensor.reported_at = state, now
                rms = sensor.level.rms if sensor.level else None
                reports.append(SensorHealth(self._cable.id, sensor.id, t, *state, None, None, rms, sensor.snr))
        return reports

    def _is_noise(self, sensor: _Sensor) -> bool:
        if sensor.snr is None or sensor.snr >= NOISE_SNR:
            return sensor.snr is None and sensor.has("noise_only")
        return any(other.snr is not None and other.snr >= WITNESS_SNR for other in self._sensors.values())

    @staticmethod
    def _carries(sensor: _Sensor) -> bool:
        moving = sensor.level is not None and not sensor.level.flat
        return moving and not sensor.has("noise_only") and (sensor.snr is None or sensor.snr >= SIGNAL_SNR)

    @staticmethod
    def _change(alarm: Alarm, t: float, value: float | None, limit: float | None, fault: str) -> AlertChange:
        news = fault if alarm.firing else "has recovered"
        return alarm.change(t, value, limit, f"{alarm.cable}: sensor {alarm.sensors[0]} {news}")
