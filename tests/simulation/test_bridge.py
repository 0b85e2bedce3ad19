from itertools import pairwise

import numpy as np
import pytest

from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.bridge import Incidents, SimulatedBridge, built_stay, resting_force_kn
from tests.support.commands import cable, structure

START = 1_780_000_000.0
CABLES = [CableConfig.model_validate(each) for each in (cable("A", design_force_kn=4000), cable("B", rate_hz=31.25))]


def samples(seed):
    return np.concatenate([block.samples for block in SimulatedBridge(CABLES, START, seed).blocks(5)])


def test_the_seed_decides_the_samples():
    np.testing.assert_array_equal(samples(1), samples(1))
    assert not np.array_equal(samples(1), samples(2), equal_nan=True)


def test_blocks_stay_on_the_sensors_grid_across_calls():
    bridge = SimulatedBridge(CABLES, START, seed=1)
    blocks = [block for seconds in (10.5, 49.5) for block in bridge.blocks(seconds) if block.sensor == "B-a"]
    firsts = np.array([(block.t - START) * 31.25 for block in blocks])
    np.testing.assert_allclose(firsts, firsts.round(), atol=1e-4)
    assert all(later.t > earlier.end - 1e-4 for earlier, later in pairwise(blocks))
    assert blocks[-1].end == pytest.approx(START + 60, abs=1.1)


def test_incidents_happen_where_and_when_they_are_planned():
    calm = SimulatedBridge(CABLES, START, seed=1)
    bridge = SimulatedBridge(CABLES, START, 1, Incidents(breaks={"A": 20}, outages={"B-b": (5, 15)}))
    ratios = [bridge.true_force_kn(c, START + t) / calm.true_force_kn(c, START + t) for c in "AB" for t in (19, 21)]
    assert ratios == pytest.approx([1, 0.92, 1, 1])
    assert {block.sensor for block in bridge.blocks(30) if 5 <= block.t - START < 14.9} == {"A-a", "A-b", "B-a"}


def test_only_a_cable_with_a_thermometer_follows_the_weather():
    warm = CableConfig.model_validate(cable("W", design_force_kn=4000, temperature="air"))
    bridge, times = SimulatedBridge([CABLES[0], warm], START, seed=1), START + 3600.0 * np.arange(72)
    assert set(bridge.level_kn("A", times)) == {4000} and bridge.level_kn("W", times)[0] == pytest.approx(4000)
    assert np.corrcoef(bridge.celsius(times), bridge.level_kn("W", times))[0, 1] < -0.9
    forces_kn = np.array([bridge.true_force_kn("W", t) for t in times])
    assert (forces_kn / bridge.level_kn("W", times)).min() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("keys", [{"modes_hz": [4.4, 0.9]}, {"sensors": 1, "rate_hz": 5}])
def test_a_structure_shakes_at_its_modes(keys):
    deck = StructureConfig.model_validate(structure("deck", **keys))
    bridge = SimulatedBridge([deck], START, seed=1)
    true_hz, rate_hz = bridge.true_modes_hz("deck", START), deck.sensors[0].rate_hz
    if deck.modes_hz:
        assert true_hz == pytest.approx(sorted(deck.modes_hz), rel=0.01)
    record = np.concatenate([block.samples for block in bridge.blocks(200) if block.sensor == "deck-a"])
    power = np.abs(np.fft.rfft(np.nan_to_num(record - np.nanmean(record)))) ** 2
    near = np.abs(np.fft.rfftfreq(len(record), 1 / rate_hz) / true_hz[:, None] - 1) < 0.03
    assert all(power[band].mean() > 10 * np.median(power) for band in near)


@pytest.mark.parametrize(
    "limits", [{"force_low_kn": 9000}, {"force_high_kn": 900}, {"force_low_kn": 100, "force_high_kn": 200}]
)
def test_a_cable_without_a_design_force_rests_within_its_limits(limits):
    force_kn = resting_force_kn(CableConfig.model_validate(cable("A", alerts=limits)))
    assert limits.get("force_low_kn", 0) < force_kn < limits.get("force_high_kn", np.inf) / 1.2


def test_a_stay_has_the_configured_damper_and_typical_stiffnesses():
    bare, damped = (built_stay(Cable(120, 60, damper_position_m=each), 4000) for each in (None, 3.6))
    assert not bare.attachments and bare.cable.bending_stiffness_knm2 == pytest.approx(300)
    (damper,) = damped.attachments
    assert (damper.position_m, damper.damping_kns_per_m) == pytest.approx((3.6, 54), rel=0.02)
    assert built_stay(Cable(120, 60, bending_stiffness_knm2=0), 4000).cable.bending_stiffness_knm2 == 0
