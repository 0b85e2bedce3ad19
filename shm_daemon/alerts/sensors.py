"""Each sensor's faults: when they count, what is published about them, and which sensors the force rests on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np

from shm_daemon.alerts.alarm import Alarm, Delay
from shm_daemon.alerts.availability import silence_limit_s
from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.dsp.repeats import Repeats
from shm_daemon.dsp.sample_stats import LOOPED_SHARE, SampleStats, measure
from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.events import AlertChange, Fault, SensorHealth
from shm_daemon.stream.cable_clocks import CableClocks, Timing
from shm_daemon.util.arrays import Flags

REPORT_S = 600.0  # host time between health messages when nothing changes
SILENT_GRACE_S = 15.0  # sensors behind one gateway stop and resume this far apart, or by two blocks
WRONG_RATE, RIGHT_RATE = 0.005, 0.004  # shares of the rate, to fire and to resolve: 0.5% is 1% in force
NOISE_SNR = 0.7  # noise alone gives 0 ± 0.3
SIGNAL_SNR = 1.5  # a working sensor gives 2 or more
WITNESS_SNR = 5.0  # another sensor must see the cable this well before noise is a fault and not a calm

# Before each fault fires, and before it resolves.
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
    """What is known of one sensor, with its alarm for each fault."""

    id: str
    burst_period_s: float
    alarms: dict[Fault, Alarm]
    timing: Timing
    repeats: Repeats = field(default_factory=Repeats)
    copied: Flags | None = None  # of its samples in the present window, if any are
    overdue: bool = False
    stats: SampleStats | None = None
    snr: float | None = None
    in_use: bool = False
    reported: tuple[tuple[Fault, ...], bool] | None = None
    reported_at: float = -math.inf

    def has(self, *faults: Fault) -> bool:
        return any(self.alarms[fault].firing for fault in faults)

    def without_copies(self, block: Block) -> Block:
        """The block with NaN for the samples that were sent before.

        Copies that come by turns leave regular gaps, whose sidebands would pass for modes. So all between them go too.
        """
        if self.copied is None:
            return block
        span = np.logical_or.accumulate(self.copied) & np.logical_or.accumulate(self.copied[::-1])[::-1]
        lost = span if self.copied[span].mean() > LOOPED_SHARE else self.copied
        return replace(block, samples=np.where(lost, np.nan, block.samples))


class SensorRules:
    """The rules ``sensor_<fault>`` of one cable or structure, with an alarm for each sensor and fault.

    The changes that it returns are of single alarms, and must go through ``Episodes``.
    """

    def __init__(self, cable: CableConfig | StructureConfig, clocks: CableClocks) -> None:
        self._cable, self._clocks = cable, clocks
        self._sensors: dict[str, _Sensor] = {}
        for config in cable.sensors:
            alarms = {}
            for fault in get_args(Fault):
                on, off = _DELAYS[fault]
                alarms[fault] = Alarm(cable.id, f"sensor_{fault}", "warning", on=on, off=off, sensors=(config.id,))
            self._sensors[config.id] = _Sensor(
                config.id, config.burst_period_s or 0.0, alarms, clocks.timing(config.id)
            )
        self.alarms = [alarm for sensor in self._sensors.values() for alarm in sensor.alarms.values()]
        self._started_at: float | None = None
        self._ticked_at = 0.0

    def on_tick(self, now: float, t: float, head: float, patience_s: float) -> list[AlertChange]:
        """Judge silence and clocks; the stream has reached ``head``. If all are silent, ``no_data`` speaks for them."""
        if self._started_at is None:
            self._started_at = self._ticked_at = now
        seconds = now - self._ticked_at
        self._ticked_at = now
        silences = []
        any_present = False
        for sensor in self._sensors.values():
            heard_at = self._clocks.sensors[sensor.id].heard_at
            silence = now - (heard_at if heard_at > -math.inf else self._started_at)
            limit = silence_limit_s(self._cable.alerts.no_data_s, patience_s, sensor.burst_period_s)
            sensor.overdue = silence >= limit
            present = heard_at > -math.inf and not sensor.overdue
            any_present = any_present or present
            silences.append((sensor, present, silence, limit))
        changes = []
        for sensor, present, silence, limit in silences:
            alarm = sensor.alarms["silent"]
            breached = not present if alarm.firing else sensor.overdue and any_present
            # A pause between ticks is the host's, and the blocks of that time may be yet to come.
            graces = min(seconds / max(SILENT_GRACE_S, patience_s), 0.5)
            if (breached or alarm.since is not None) and alarm.observe(t - silence, graces, breached):
                changes.append(self._change(alarm, t, silence, limit, f"has sent nothing for {silence:.0f} s"))
            alarm = sensor.alarms["clock_jump"]
            jumped = self._clocks.has_jumped(sensor.id, now, head, patience_s)
            if jumped is not None and (jumped or alarm.since is not None) and alarm.observe(t, seconds, jumped):
                fault = "has a clock that jumped, or differs from the others'"
                changes.append(self._change(alarm, t, None, None, fault))
        return changes

    def on_timing(self, window: Window, seconds: float) -> list[AlertChange]:
        """Judge the rates of the sensors in a window with ``seconds`` of new data."""
        changes = []
        for block in window.blocks:
            sensor = self._sensors[block.sensor]
            timing = sensor.timing = self._clocks.timing(sensor.id, block.rate_hz)
            if timing.rate_hz is None:
                continue
            alarm = sensor.alarms["wrong_rate"]
            excess = abs(timing.deviation) - (RIGHT_RATE if alarm.firing else WRONG_RATE)
            clear = not timing.unsure or abs(excess) > timing.error / 2
            if clear and alarm.observe(window.end - seconds, seconds, excess > 0):
                nominal_hz = self._clocks.sensors[sensor.id].fit.nominal_hz
                fault = f"samples at {timing.rate_hz:.5g} Hz by its timestamps, not {nominal_hz:g} Hz"
                changes.append(self._change(alarm, window.end, timing.rate_hz, nominal_hz, fault))
        return changes

    def timings_in_use(self) -> list[Timing]:
        return [sensor.timing for sensor in self._sensors.values() if sensor.in_use]

    def mark_copies(self, window: Window) -> None:
        """Find the samples of a new window that were sent before, for ``measure`` and ``select``."""
        for block in window.blocks:
            sensor = self._sensors[block.sensor]
            copied = sensor.repeats.mark(block)
            sensor.copied = copied if copied.any() else None

    def measure(self, window: Window, start: float, end: float) -> dict[str, SampleStats | None]:
        """The statistics of each sensor's samples from ``start`` to ``end``."""
        return {each.sensor: measure(each, start, end, self._sensors[each.sensor].copied) for each in window.blocks}

    def on_stats(
        self, stats_by_sensor: Mapping[str, SampleStats | None], start: float, seconds: float, t: float
    ) -> list[AlertChange]:
        """Judge the samples of ``seconds`` from ``start``. ``t`` is the window's end."""
        changes = []
        for sensor in self._sensors.values():
            stats = sensor.stats = stats_by_sensor.get(sensor.id)
            if stats is None:
                continue
            alarm = sensor.alarms["stuck"]
            if alarm.observe(start, seconds, stats.flat):
                fault = "sends the same samples again and again" if stats.looped else "repeats one value"
                changes.append(self._change(alarm, t, None, None, fault))
            alarm = sensor.alarms["clipping"]
            if not stats.flat and alarm.observe(start, seconds, stats.clipped > 0):
                percent = 100 * stats.clipped
                changes.append(self._change(alarm, t, percent, None, f"clips {percent:.0f}% of its samples"))
        return changes

    def on_snr(self, snrs: Mapping[str, float], seconds: float, t: float) -> list[AlertChange]:
        """Judge how much of the cable each sensor showed in a window with ``seconds`` of new data."""
        changes = []
        witness = any(snr >= WITNESS_SNR for snr in snrs.values())
        for sensor in self._sensors.values():
            snr = sensor.snr = snrs.get(sensor.id)
            if snr is None or sensor.stats is None or sensor.stats.flat:
                continue
            alarm = sensor.alarms["noise_only"]
            noise = snr < NOISE_SNR
            is_evidence = witness if noise else snr >= SIGNAL_SNR
            if is_evidence and alarm.observe(t - seconds, seconds, noise):
                changes.append(self._change(alarm, t, snr, NOISE_SNR, "gives only noise while another shows the modes"))
        return changes

    def vibration(self, stats_by_sensor: Mapping[str, SampleStats | None]) -> float | None:
        """The highest RMS among the sensors that show the cable; None if none does."""
        shown = [
            stats.rms
            for name, stats in stats_by_sensor.items()
            if stats and not stats.flat and not self._is_noise(self._sensors[name])
        ]
        return max(shown, default=None)

    def select(self, window: Window, locked: bool) -> Window:
        """The window without its faulty sensors, and with copied samples as lost ones.

        One whose rate is grossly off always goes. Any other goes only if a sound one carries the cable to the window's
        end, and for a fault in its samples, which the tracker survives, only while there is a lock.
        """
        present = [self._sensors[block.sensor] for block in window.blocks]
        usable = [each for each in present if not each.timing.gross]
        measured = any(each.timing.rate_hz for each in usable)
        sound = [
            each
            for each in usable
            if not (locked and each.has("stuck", "clipping"))
            and not (each.stats and each.stats.looped)
            and not (each.timing.unsure or (measured and not each.timing.rate_hz))
            and not any(window.start < jump < window.end for jump in each.timing.discontinuities)
        ]
        chosen = sound if any(self._shows_the_cable(each) for each in sound) else usable
        used = {each.id for each in chosen}
        for sensor in self._sensors.values():
            sensor.in_use = sensor.id in used
        blocks = (self._sensors[block.sensor].without_copies(block) for block in window.blocks if block.sensor in used)
        return Window(window.start, window.end, tuple(blocks))

    def health(self, now: float, t: float) -> list[SensorHealth]:
        """What is new about the sensors, or due to be repeated. One of which nothing is known yet is not ``ok``."""
        reports = []
        for sensor in self._sensors.values():
            faults = tuple(
                fault
                for fault, alarm in sensor.alarms.items()
                if alarm.firing or (sensor.overdue and fault == "silent")
            )
            in_use = sensor.in_use and not {"silent", "stuck"}.intersection(faults)
            state = faults, in_use
            known = faults or sensor.stats or sensor.reported
            if known and (state != sensor.reported or now - sensor.reported_at >= REPORT_S):
                sensor.reported, sensor.reported_at = state, now
                timing = self._clocks.timing(sensor.id)
                health = SensorHealth(
                    cable=self._cable.id,
                    sensor=sensor.id,
                    t=t,
                    faults=faults,
                    in_use=in_use,
                    rate_hz=timing.rate_hz,
                    jitter_s=timing.jitter_s,
                    rms_m_s2=sensor.stats.rms if sensor.stats else None,
                    snr=sensor.snr,
                )
                reports.append(health)
        return reports

    def _is_noise(self, sensor: _Sensor) -> bool:
        if sensor.snr is None:
            return sensor.has("noise_only")
        if sensor.snr >= NOISE_SNR:
            return False
        return any(other.snr is not None and other.snr >= WITNESS_SNR for other in self._sensors.values())

    @staticmethod
    def _shows_the_cable(sensor: _Sensor) -> bool:
        moving = sensor.stats is not None and not sensor.stats.flat
        return moving and not sensor.has("noise_only", "stuck") and (sensor.snr is None or sensor.snr >= SIGNAL_SNR)

    @staticmethod
    def _change(alarm: Alarm, t: float, value: float | None, limit: float | None, fault: str) -> AlertChange:
        news = fault if alarm.firing else "has recovered"
        return alarm.change(t, value, limit, f"{alarm.cable}: sensor {alarm.sensors[0]} {news}")
