"""Plays samples that are held in memory to a cable's monitor, and scores its forces against the truth."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import AlertsConfig, CableConfig, SensorConfig, WindowConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import Event, ForceResult
from shm_daemon.model.mechanics import Cable
from shm_daemon.monitor.cable import CableMonitor
from shm_daemon.monitor.look_ahead import look_ahead
from shm_daemon.util.arrays import Flags, Floats

BLOCKS = 200  # A record is fed in this many pieces.
MARGIN_S = 15.0  # Left out at each end of a record, where no window is full.
WANDER_CYCLES = 120  # Long enough for the noise to average out, and short enough to show a creeping error.
POINTS_PER_CYCLE = 8  # The error is taken this often, which catches the deck's ringing in the truth.


@dataclass(frozen=True)
class Trial:
    """What a monitor made of a record of ``seconds``: its ``events``, the ``results`` among them, and their series."""

    seconds: float
    events: tuple[Event, ...]
    results: tuple[ForceResult, ...]
    times: Floats
    force_kn: Floats
    force_std_kn: Floats
    frequency_hz: Floats
    good: Flags

    def error_percent(self, truth: Callable[[Floats], Floats]) -> float:
        """Return the RMS error of the rows that have a force."""
        known = np.isfinite(self.force_kn)
        return rms_error_percent(self.times[known], self.force_kn[known], truth, self.seconds)

    def share_with_force(self) -> float:
        """Return the share of the scored time that has a force."""
        scored = (self.times >= MARGIN_S) & (self.times <= self.seconds - MARGIN_S)
        return float(np.isfinite(self.force_kn[scored]).mean())

    def within_two_std(self, truth: Callable[[Floats], Floats]) -> Flags:
        """Say for each row with a force whether the truth lies within twice its standard error."""
        inside: Flags = np.abs(self.force_kn - truth(self.times)) <= 2 * self.force_std_kn
        return inside[np.isfinite(self.force_kn)]


def run_trial(
    cable: Cable,
    records: Sequence[Floats],
    rates_hz: Sequence[float],
    window: WindowConfig | None = None,
    as_analyze: bool = False,
    alerts: AlertsConfig | None = None,
) -> Trial:
    """Play the records to a monitor that has never seen the cable, or that has looked ahead ``as_analyze`` does."""
    config = _configured(cable, rates_hz, window or WindowConfig(), alerts or AlertsConfig())
    tracker = CableTracker(cable)
    if as_analyze:
        look_ahead(tracker, config, partial(_play, records))
    events = tuple(_play(records, CableMonitor(config, tracker)))
    seconds = max(len(record) / rate for record, rate in zip(records, rates_hz, strict=True))
    results = tuple(event for event in events if isinstance(event, ForceResult))
    series = [result.series for result in results]
    force = np.concatenate([each.force_kn for each in series])
    good = np.repeat([result.series_is_good for result in results], [len(each.force_kn) for each in series])
    return Trial(
        seconds=seconds,
        events=events,
        results=results,
        times=np.concatenate([each.t0 + each.dt * np.arange(len(each.force_kn)) for each in series]),
        force_kn=force,
        force_std_kn=np.concatenate([each.force_std_kn for each in series]),
        frequency_hz=np.concatenate([each.frequency_hz for each in series]),
        good=good & np.isfinite(force),
    )


def rms_error_percent(times: Floats, force_kn: Floats, truth: Callable[[Floats], Floats], seconds: float) -> float:
    """Return the RMS of estimate/truth − 1 away from the record's ends, or infinity if there is no estimate."""
    if not len(times):
        return np.inf
    scored = np.arange(MARGIN_S, seconds - MARGIN_S, 0.05)
    return 100 * float(np.sqrt(np.mean((np.interp(scored, times, force_kn) / truth(scored) - 1) ** 2)))


def _configured(cable: Cable, rates_hz: Sequence[float], window: WindowConfig, alerts: AlertsConfig) -> CableConfig:
    keys = asdict(cable)
    known = keys.pop("known_modes")
    damper_m = keys.pop("damper_position_m")
    keys["frequency_hz"] = dict(known) or None
    keys["damper"] = {"position_m": damper_m} if damper_m else None
    sensors = tuple(SensorConfig(id=str(index), rate_hz=rate) for index, rate in enumerate(rates_hz))
    return CableConfig(id="trial", sensors=sensors, window=window, alerts=alerts, **keys)


def _play(records: Sequence[Floats], monitor: CableMonitor) -> Iterator[Event]:
    """Feed one record per sensor, each starting at time 0, to ``monitor``."""
    sensors = monitor.cable.sensors
    seconds = max(len(record) / sensor.rate_hz for record, sensor in zip(records, sensors, strict=True))
    for piece in range(BLOCKS):
        for sensor, record in zip(sensors, records, strict=True):
            first, last = (round(seconds * sensor.rate_hz * edge / BLOCKS) for edge in (piece, piece + 1))
            samples = record[first:last]
            if len(samples):
                block = Block(sensor.id, first / sensor.rate_hz, sensor.rate_hz, samples)
                yield from monitor.add(block, now=seconds * (piece + 1) / BLOCKS)
    yield from monitor.finish()


@dataclass(frozen=True)
class Score:
    """Measures of the error log(estimate/truth) in percent, which are NaN if there is no estimate.

    ``scatter`` is its standard deviation, ``bias`` its median, and ``wander`` the range of its medians over
    segments of 120 cycles.
    """

    scatter: float
    wander: float
    bias: float


def score(
    times: Floats, force_kn: Floats, truth: Callable[[Floats], Floats], seconds: float, string_hz: float
) -> Score:
    """Score a series from a record of ``seconds``. Where it has no force, it is bridged by a line or held."""
    known = np.isfinite(force_kn)
    if not known.any():
        return Score(math.nan, math.nan, math.nan)
    scored = np.arange(MARGIN_S, seconds - MARGIN_S, 1 / (POINTS_PER_CYCLE * string_hz))
    error = 100 * np.log(np.interp(scored, times[known], force_kn[known]) / truth(scored))
    segments = np.array_split(error, max(len(error) // (WANDER_CYCLES * POINTS_PER_CYCLE), 1))
    return Score(float(error.std()), float(np.ptp([np.median(each) for each in segments])), float(np.median(error)))


def good_percent(times: Floats, good: Flags, seconds: float) -> float:
    """Return the share of ``good`` rows in the second half of a record of ``seconds``, in percent."""
    late = good[times >= seconds / 2]
    return 100 * float(late.mean()) if len(late) else 0.0
