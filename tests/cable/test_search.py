from dataclasses import replace

import numpy as np
import pytest

from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.cable import ForeignLine, SimulatedSensor
from shm_daemon.simulation.population import random_scenario
from tests.support.cables import RATE_HZ, STAY, errors, foreign_only, rms, simulate, track_once

TIMES = np.arange(120 * RATE_HZ) / RATE_HZ
NOISE = np.random.default_rng(0).normal(size=len(TIMES))
DECK = (ForeignLine(0.41, 2), ForeignLine(1.52, 1.5))


@pytest.mark.parametrize("hint_kn", [None, 1000, 2000, 8000, 16000])
@pytest.mark.parametrize(
    "trouble",
    [
        {},
        {"gains": {1: 0, 2: 0}, "foreign": DECK},
        {"sensors": [SimulatedSensor(RATE_HZ, 0.5)], "modes": 12},
        {"gains": {7: 25}},
        {"modes": 20, "gains": dict.fromkeys(range(1, 9), 0)},
    ],
    ids=["plain", "no fundamental", "midspan", "vortex", "high modes only"],
)
def test_the_numbering_is_right_whatever_the_hint(trouble, hint_kn):
    track = track_once(simulate(90, **trouble), replace(STAY, design_force_kn=hint_kn))
    assert track.quality == "good"
    assert rms(errors(track)) < 0.01


@pytest.mark.parametrize(
    "record",
    [
        NOISE,
        np.cumsum(NOISE),
        np.sin(2 * np.pi * 1.0758 * TIMES),
        np.sin(2 * np.pi * 1.0758 * TIMES) + 0.01 * NOISE,
        np.round(100 * np.sin(2 * np.pi * 3.3 * TIMES) + NOISE),
        np.clip(np.sin(2 * np.pi * 1.0758 * TIMES) + 0.01 * NOISE, -0.7, 0.7),
        np.sin(2 * np.pi * 1.0758 * TIMES) + np.sin(2 * np.pi * 2.1516 * TIMES) + 0.1 * NOISE,
        np.where(TIMES % 1 < 0.2, np.nan, np.sin(2 * np.pi * 5 * TIMES) + 0.05 * NOISE),
        NOISE + 30 * (np.arange(len(TIMES)) % 50 == 0),
    ],
    ids=[
        "noise",
        "drift",
        "sine",
        "noisy sine",
        "counts",
        "clipped sine",
        "two tones",
        "regular gaps",
        "regular spikes",
    ],
)
def test_what_is_no_cable_gives_no_force(record):
    assert track_once([record], replace(STAY, design_force_kn=4000)).quality == "none"


@pytest.mark.parametrize("damping", [0.002, 0.02])
@pytest.mark.parametrize("storeys", [4, 6, 10, 20])
def test_a_shear_building_is_no_cable(storeys, damping):
    ratios = np.sin(np.arange(1, 2 * min(storeys, 5), 2) * np.pi / (4 * storeys + 2))
    records = foreign_only(150, [ForeignLine(1.08 * ratio / ratios[0], 1, damping) for ratio in ratios])
    assert track_once(records, replace(STAY, design_force_kn=4000)).quality == "none"


@pytest.mark.parametrize("mains_hz", [50.03, 59.98])
def test_hum_with_its_harmonics_is_no_cable(mains_hz):
    times = np.arange(4000) / 1000
    record = sum(np.sin(2 * np.pi * n * mains_hz * times) / n for n in range(1, 10)) + 0.05 * NOISE[:4000]
    assert track_once([record], Cable(2, 1), rate_hz=1000).quality == "none"


def test_peaks_that_fit_two_numberings_are_called_ambiguous():
    # Two foreign lines at 2/3 and 4/3 of the fundamental make the modes look like every third one of a slacker cable.
    lines = [ForeignLine(1.08 * ratio, 1, 0.001) for ratio in (2 / 3, 4 / 3, 2, 3, 4, 5, 6)]
    assert track_once(foreign_only(150, lines)).reasons == ("ambiguous_modes",)


def test_random_cables_are_numbered_rightly_or_not_at_all():
    found = 0
    for seed in range(5000, 5030):
        scenario = random_scenario(seed, harsh=seed % 2 == 1)
        track = track_once(scenario.record(120 / scenario.string_hz), scenario.told, scenario.sensors[0].rate_hz)
        if track.quality != "none":
            found += 1
            assert np.abs(errors(track, scenario.loads)).max() < 0.1
    assert found >= 22


def test_three_even_modes_with_no_hint_are_not_read_as_twice_the_fundamental():
    scenario = random_scenario(2594)
    records, rate_hz = scenario.record(120 / scenario.string_hz), scenario.sensors[0].rate_hz
    track = track_once(records, scenario.told, rate_hz)
    assert track.quality == "none" or np.abs(errors(track, scenario.loads)).max() < 0.1
