import json
import time

import numpy as np
import pytest

from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.track import Track
from shm_daemon.worker import spectrum
from shm_daemon.worker.tracker_guard import TrackedWindow


def encode(samples, track, rate_hz=50):
    window = Window(0.0, len(samples) / rate_hz, (Block("a", 0.0, rate_hz, samples),))
    return json.loads(spectrum.encode("A", TrackedWindow(window, track, time.monotonic()), 1.0))


@pytest.mark.parametrize("seconds", [60, 1200])
def test_it_shows_a_line_where_it_is_with_no_lock_and_lost_samples(seconds):
    times, random = np.arange(50 * seconds) / 50, np.random.default_rng(1)
    samples = 9.81 + np.sin(2 * np.pi * 7.3 * times) + random.normal(0, 0.3, len(times))
    samples[random.random(len(times)) < 0.05] = np.nan
    answer = encode(samples, Track("none", ("too_few_modes",)))
    (curve,) = answer["sensors"]
    assert answer["modes"] == [] and len(curve["level_db"]) <= spectrum.MAX_POINTS
    assert curve["first_hz"] + np.argmax(curve["level_db"]) * curve["step_hz"] == pytest.approx(7.3, abs=0.02)


def test_modes_are_marked_by_their_own_ratios_over_the_range_that_they_had():
    track = Track("good", frequency_hz=np.array([1.0, np.nan, 1.0, 1.1]), modes=(1, 4), mode_ratios=(1.0, 4.5))
    answer = encode(np.zeros(3000), track)
    assert answer["modes"][1] == pytest.approx({"mode": 4, "frequency_hz": 4.5, "low_hz": 4.5, "high_hz": 4.95})
    assert answer["sensors"] == []
