"""A tracker that follows a script, and a cable to go with it, for tests of the core without the numerics."""

import numpy as np

from shm_daemon.config.members import CableConfig
from shm_daemon.model.blocks import Block
from shm_daemon.model.events import AlertChange, Capture, ForceResult, SensorHealth
from shm_daemon.model.track import Track
from shm_daemon.monitor.cable import CableMonitor

T0 = 1_780_000_000.0


class ScriptedTracker:
    """Reports ``force(seconds since T0)``, with ``quality(window's end since T0)``, and keeps each window it saw."""

    def __init__(self, force=None, quality=None, true_hz=1.0, nominal_hz=None, std_kn=10.0, snr=None):
        self.force = force or (lambda seconds: np.full(len(seconds), 4000.0))
        self.quality = quality or (lambda seconds: "good")
        self.true_hz, self.std_kn, self.snr = true_hz, std_kn, snr
        self.fundamental_hz = nominal_hz or true_hz
        self.locked = False
        self.windows = []

    def snapshot(self):
        return {"fundamental_hz": self.fundamental_hz}

    def restore(self, snapshot):
        self.fundamental_hz = snapshot["fundamental_hz"]

    def update(self, window):
        self.windows.append(window)
        quality = self.quality(window.end - T0)
        self.locked = quality != "none"
        if not self.locked:
            return Track("none", ("no_modes",))
        self.fundamental_hz = self.true_hz
        times = np.linspace(window.start, window.end, 2 + int(4 * self.true_hz * (window.end - window.start)))
        force = self.force(times - T0)
        snr = {block.sensor: self.snr(block.sensor, window.end - T0) for block in window.blocks if self.snr}
        frequency, std = 0 * force + self.true_hz, 0 * force + self.std_kn
        return Track(quality, (), times, frequency, force, std, (1, 2), model="string", sensor_snr=snr)


def make_monitor(tracker=None, rates=None, **keys):
    """A monitor of the cable S1, with a sensor for each of ``rates`` and the configuration's other ``keys``."""
    sensors = [{"id": sensor, "rate_hz": rate} for sensor, rate in (rates or {"a": 50}).items()]
    cable = CableConfig.model_validate({"id": "S1", "length_m": 120, "mass_kg_per_m": 60, "sensors": sensors, **keys})
    return CableMonitor(cable, tracker or ScriptedTracker())


def blocks(start, end, sensor="a", rate=50.0, size=None, shift=0.0):
    """Blocks of a second, or of ``size`` samples. Each sample's value is its index since T0, so a slip shows."""
    first, last, size = round(start * rate), round(end * rate), size or round(rate)
    return [
        Block(sensor, T0 + shift + i / rate, rate, np.arange(i, min(i + size, last), dtype=float))
        for i in range(first, last, size)
    ]


def sent(samples, sensor="a", rate=50.0, true_rate=None, size=50, start=0.0, clock=None, rng=None, speed=1.0):
    """Pairs of arrival and block from a sensor that says ``rate``, and stamps true times by ``clock(seconds)``."""
    true_rate, clock = true_rate or rate, clock or (lambda seconds: seconds)
    return [
        (
            (start + (i + size) / true_rate + (rng.exponential(0.005) if rng else 0.0)) / speed,
            Block(sensor, T0 + clock(start + i / true_rate), rate, samples[i : i + size]),
        )
        for i in range(0, len(samples), size)
    ]


def shaking(seconds, rms=0.05, seed=0):
    """Random samples at 50 Hz, on top of gravity."""
    return 9.81 + rms * np.random.default_rng(seed).normal(size=50 * seconds)


def in_time_order(*streams):
    return sorted((block for stream in streams for block in stream), key=lambda block: block.end)


class Host:
    """Drives a monitor as the daemon does, and collects its events with the host time of each."""

    def __init__(self, monitor, tick_s=1):
        self.tick_s = tick_s
        self.monitor, self.now, self.log, self.health = monitor, 0.0, [], []

    def play(self, stream, speed=1.0):
        """Deliver the blocks in the given order, each sensor's at ``speed`` times real speed."""
        sensors = len({block.sensor for block in stream})
        for block in stream:
            self.wait((block.end - block.t) / sensors / speed)
            self._note(self.monitor.add(block, self.now))
        return self

    def deliver(self, arrivals):
        """Deliver pairs of a host time and a block, in the order of those times."""
        for now, block in sorted(arrivals, key=lambda pair: pair[0]):
            self.wait(max(0.0, now - self.now))
            self._note(self.monitor.add(block, self.now))
        return self

    def wait(self, seconds):
        until = self.now + seconds
        for second in range((int(self.now) // self.tick_s + 1) * self.tick_s, int(until) + 1, self.tick_s):
            self.now = second
            self._note(self.monitor.tick(self.now))
        self.now = until
        return self

    def finish(self):
        self._note(self.monitor.finish())
        return self

    def _note(self, events):
        self.health += [event for event in events if isinstance(event, SensorHealth)]
        self.log += [(self.now, event) for event in events if not isinstance(event, SensorHealth)]

    def do(self, command, *arguments):
        """Call the monitor's method ``command``, and collect its events."""
        self._note(getattr(self.monitor, command)(*arguments))
        return self

    @property
    def captures(self):
        return [event for _, event in self.log if isinstance(event, Capture)]

    @property
    def results(self):
        return [event for _, event in self.log if isinstance(event, ForceResult)]

    @property
    def ends(self):
        return [round(result.t - T0, 4) for result in self.results]

    @property
    def alerts(self):
        return [event for _, event in self.log if isinstance(event, AlertChange)]

    @property
    def changes(self):
        return [(alert.rule, alert.state) for alert in self.alerts]

    def series(self):
        """Seconds since T0 and force of all the series, which must tile."""
        pieces = [result.series for result in self.results]
        assert [piece.t0 for piece in pieces[1:]] == [piece.end for piece in pieces[:-1]]
        times = [piece.t0 - T0 + piece.dt * np.arange(len(piece.force_kn)) for piece in pieces]
        return np.concatenate(times), np.concatenate([piece.force_kn for piece in pieces])
