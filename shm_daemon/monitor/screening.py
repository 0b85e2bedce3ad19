"""Checks a window's sensors before the tracker sees it."""

from dataclasses import dataclass
from typing import NamedTuple

from shm_daemon.alerts.episodes import Episodes
from shm_daemon.alerts.sensors import SensorRules
from shm_daemon.dsp.sample_stats import SampleStats, segment_times
from shm_daemon.model.blocks import Window
from shm_daemon.model.events import AlertChange
from shm_daemon.monitor.windows import Step


class Segment(NamedTuple):
    """A part of a window's new samples, ``seconds`` long from ``start``, with the statistics of each sensor's."""

    start: float
    seconds: float
    stats: dict[str, SampleStats | None]


@dataclass(frozen=True)
class Screened:
    """A window after the check of its sensors, and the ``alerts`` that the check gave.

    ``window`` is for the tracker: in stream time, and without the faulty sensors. If none is left it is None, and
    ``reason`` says why.
    """

    window: Window | None
    reason: str
    segments: list[Segment]
    alerts: list[AlertChange]


def screen(step: Step, sensors: SensorRules, episodes: Episodes, *, lowest_hz: float, locked: bool) -> Screened:
    """Judge each sensor by its new samples and its rate, and leave out the faulty ones.

    Samples are measured over some cycles of ``lowest_hz``. ``locked`` is whether the tracker follows any modes.
    """
    window = step.window
    sensors.mark_copies(window.shifted(-step.offset_s))
    segments = [
        Segment(start, seconds, sensors.measure(window, measured_from, start + seconds))
        for start, seconds, measured_from in segment_times(window, step.unseen_from, step.hop_s, lowest_hz)
    ]
    alerts = []
    for segment in segments:
        alerts += episodes.take(sensors.on_stats(segment.stats, segment.start, segment.seconds, window.end))
    alerts += episodes.take(sensors.on_timing(window, step.unseen_s))
    usable = sensors.select(window, locked)
    if usable.blocks:
        return Screened(usable.shifted(-step.offset_s), "", segments, alerts)
    return Screened(None, "wrong_rate" if window.blocks else "no_data", segments, alerts)
