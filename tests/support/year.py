"""An unbroken year of a stay's force without single vehicles, and a monitor to show it to."""

import os
import pickle

import numpy as np
from scipy.signal import lfilter

from shm_daemon.model.blocks import Block, Temperature
from shm_daemon.model.events import AlertChange
from shm_daemon.model.track import Track
from shm_daemon.simulation.loads import Heating, Weather
from tests.support.scripted import T0, make_monitor

WHOLE = os.environ.get("SHM_YEAR") == "whole"
DAYS, DAY_S, HOUR_S = 365, 86400, 3600
STEP_S, HOP_S = (60, HOUR_S) if WHOLE else (300, 8 * HOUR_S)
RATE_HZ, FORCE_KN, NOISE = 120 / HOP_S, 4000.0, 0.002


class Year:
    """Seasons of ±3%, days of ±2 to 4%, fronts, cold spells of 2.5%, showers of up to 2.5% and queues of up to 3%.

    ``air_c`` is what a thermometer in the shade shows. It sees neither the sun nor the showers.
    """

    def __init__(self, seed):
        random, times = np.random.default_rng(seed), np.arange(0, (DAYS + 1) * DAY_S, STEP_S)
        heating = Heating(Weather(seed), per_c=-0.003, sun=0.5)
        coarse = times[:: 600 // STEP_S]
        spells = _lagged(_boxes(times, random, 6, (2 * DAY_S, 6 * DAY_S), (0.025, 0.025)), 6 * HOUR_S)
        showers = _lagged(_boxes(times, random, 120, (900, HOUR_S), (0.005, 0.025)), 1200)
        queues = _boxes(times, random, 400, (600, 3 * HOUR_S), (0.01, 0.03))
        # Half of the queues build and clear within a minute, and the others over ten.
        queues = np.where(times // DAY_S % 2, queues, _lagged(queues, 600)) * (times > HOUR_S)
        thermal = np.interp(times, coarse, heating(coarse)) + spells + showers
        self.times, self.unloaded = times, thermal
        self.share = (thermal + queues) * random.normal(1, NOISE, len(times))
        self.air_c = np.interp(times, coarse, heating.weather.celsius(coarse)) + spells / heating.per_c


class YearTracker:
    """Reports the force of ``year``, less the share ``loss`` from ``break_s`` on. It pickles without the year."""

    fundamental_hz, locked = 1 / (2 * STEP_S), True

    def __init__(self):
        self.year, self.break_s, self.loss = None, np.inf, 0.0

    def update(self, window):
        steps = slice(round((window.start - T0) / STEP_S), round((window.end - T0) / STEP_S) + 1)
        times = self.year.times[steps]
        force = FORCE_KN * self.year.share[steps] * (1 - self.loss * (times > self.break_s))
        hz = self.fundamental_hz * np.sqrt(force / FORCE_KN)
        return Track("good", (), T0 + times, hz, force, NOISE * force, (1, 2), model="string")

    def snapshot(self):
        return {}

    def __getstate__(self):
        return {}


class Stay:
    """A monitor of the year. ``alerts`` has the day of each change."""

    def __init__(self, year, **keys):
        self.year, self.day, self.alerts, self.tracker = year, 0, [], YearTracker()
        self.tracker.year = year
        window = {"length_s": 2 * HOP_S, "hop_s": HOP_S}
        self.monitor = make_monitor(self.tracker, {"a": RATE_HZ}, window=window, **keys)

    def broken(self, at_s, loss):
        """A copy that goes on from here and loses force."""
        copy = Stay(self.year)
        copy.day, (copy.monitor, copy.tracker) = self.day, pickle.loads(pickle.dumps((self.monitor, self.tracker)))
        copy.tracker.year, copy.tracker.break_s, copy.tracker.loss = self.year, at_s, loss
        return copy

    def run(self, until_day):
        for second in range(self.day * DAY_S, until_day * DAY_S, HOP_S):
            for t in range(second, second + HOP_S, 600) if self.monitor.cable.temperature else ():
                self.monitor.add_temperature(Temperature(self.year.air_c[t // STEP_S], T0 + t), t)
            samples = np.random.default_rng(second).normal(size=round(HOP_S * RATE_HZ))
            events = self.monitor.add(Block("a", T0 + second, RATE_HZ, samples), second + HOP_S)
            self.alerts += [(second / DAY_S, event) for event in events if isinstance(event, AlertChange)]
        self.day = until_day
        return self


def _boxes(times, random, count, lasting_s, sizes):
    """So many spans at random times, each of a random size. Where they overlap, the larger counts."""
    values = np.zeros(len(times))
    for start in random.uniform(0, times[-1], count):
        span = slice(*np.searchsorted(times, [start, start + random.uniform(*lasting_s)]))
        values[span] = np.maximum(values[span], random.uniform(*sizes))
    return values


def _lagged(values, lag_s):
    kept = np.exp(-STEP_S / lag_s)
    return lfilter([1 - kept], [1, -kept], values)
