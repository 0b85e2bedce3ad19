import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from shm_daemon.model.blocks import Block
from shm_daemon.model.events import ModalResult
from shm_daemon.monitor.structure import StructureMonitor
from shm_daemon.readers.files import open_record
from shm_daemon.simulation.cable import SimulatedSensor
from shm_daemon.simulation.structure import SimulatedMode, SimulatedStructure, stepped
from tests.support.structures import Deck, frequencies, structure_config, window_of

FROZEN = Path(__file__).with_name("structure_snapshot_1.json")


def three_modes(middle_hz=5.0):
    return [SimulatedMode(3.1, (0.6, 1, 0.6)), SimulatedMode(middle_hz, (1, 0, -1)), SimulatedMode(7.3, (1, -1, 0.8))]


def test_a_drop_of_three_percent_alerts_on_that_mode_alone_until_a_rebaseline():
    deck = Deck(three_modes(stepped(5.0, 400, 4.85)))
    healthy = deck.run(400)
    assert [mode.reference_hz for mode in healthy.values()] == pytest.approx([3.1, 5.0, 7.3], rel=0.006)
    assert (deck.results[-1].quality, deck.results[-1].warm, deck.alerts) == ("good", True, [])
    assert deck.results[-1].iterations < deck.results[0].iterations / 2

    damaged = deck.run(280)
    assert deck.changes == [("mode_shift_2", "firing", "critical")]
    assert (deck.alerts[0].value, damaged[2].shift_percent) == pytest.approx((-3, -3), abs=0.9)
    assert [mode.reference_hz for mode in damaged.values()] == [mode.reference_hz for mode in healthy.values()]

    deck.restart()
    deck.run(100)
    deck.take(deck.monitor.rebaseline())
    assert deck.changes[1:] == [("mode_shift_2", "resolved", "critical")]
    assert deck.alerts[1].id == deck.alerts[0].id
    assert deck.run(280)[2].reference_hz == pytest.approx(4.85, rel=0.006)
    assert len(deck.alerts) == 2


def test_a_sharp_mode_that_drops_by_a_tenth_keeps_its_number():
    deck = Deck([SimulatedMode(stepped(5.0, 230, 4.5), (1,), 0.003)], window={"length_s": 60, "hop_s": 20})
    modes = deck.run(520)
    assert frequencies(modes) == pytest.approx([4.5], rel=0.005)
    assert deck.changes == [("mode_shift_1", "firing", "critical")]


def test_a_window_that_straddles_a_drop_is_not_good_and_signs_stay():
    deck = Deck([SimulatedMode(stepped(5.0, 100, 4.75), (1, -1))], window={"length_s": 60, "hop_s": 10})
    deck.run(200)
    good = [result.modes[0].frequency_hz for result in deck.results if result.t > 120 and result.quality == "good"]
    assert good == pytest.approx([4.75] * max(len(good), 2), rel=0.015)
    assert all(result.modes[0].amplitudes["a"] > 0.9 for result in deck.results)


def test_the_shape_tells_which_mode_passed_the_other_while_the_daemon_was_down():
    deck = Deck([SimulatedMode(5.0, (1, 1)), SimulatedMode(stepped(5.25, 300, 4.8), (1, -1))])
    deck.run(260)
    deck.skip(200)
    deck.restart()
    assert frequencies(deck.run(260)) == pytest.approx([5.0, 4.8], rel=0.01)
    assert deck.changes == [("mode_shift_2", "firing", "critical")]


def test_a_mode_that_vanishes_is_not_taken_for_its_neighbour_and_is_reported():
    modes = [SimulatedMode(5.0, (1,), level=stepped(1, 100, 0)), SimulatedMode(4.6, (1,))]
    deck = Deck(modes, modes_hz=[5.1, 4.5], alerts={"mode_shift_percent": 2, "no_estimate_s": 30})
    last = deck.run(400)
    assert (last[1].quality, last[1].reasons, last[2].quality) == ("none", ("not_seen",), "good")
    assert (deck.results[-1].quality, deck.results[-1].reasons) == ("degraded", ("not_seen", "mode_lost"))
    assert deck.changes == [("no_estimate", "firing", "warning")]
    assert "mode 1 has not shown" in deck.alerts[0].message


def test_modes_outlast_a_calm_and_a_later_one_gets_the_next_number():
    def calm(seconds):
        return 1.0 * ((seconds < 100) | (seconds > 340))

    modes = [SimulatedMode(5.0, (1, 1), level=calm), SimulatedMode(3.0, (1, -1), level=stepped(0, 340, 1))]
    deck = Deck(modes, alerts={"no_estimate_s": 120})
    deck.run(320)
    assert (deck.results[-1].quality, deck.changes) == ("none", [("no_estimate", "firing", "warning")])
    assert frequencies(deck.run(140)) == pytest.approx([5.0, 3.0], rel=0.012)
    assert deck.changes[1:] == [("no_estimate", "resolved", "warning")]


def test_numbers_and_references_outlast_a_change_of_the_named_modes():
    deck = Deck(three_modes(), modes_hz=[7.0, 3.0])
    before = deck.run(260)
    deck.restart(modes_hz=[5.1, 3.2])
    named = deck.run(60)
    assert {number: round(mode.frequency_hz) for number, mode in named.items()} == {2: 3, 3: 5}
    deck.restart()
    after = deck.run(60)
    assert frequencies(after) == pytest.approx([7.3, 3.1, 5.0], rel=0.012)
    assert after[1].reference_hz == before[1].reference_hz is not None


def test_a_low_mode_is_found_beneath_a_high_one_and_lengthens_the_window():
    deck = Deck([SimulatedMode(1.7, (1,)), SimulatedMode(0.1, (1,))], rate_hz=5, window={"hop_s": 60})
    assert frequencies(deck.run(300)) == pytest.approx([1.7], rel=0.01)
    assert frequencies(deck.run(1000)) == pytest.approx([1.7, 0.1], rel=0.02)


def test_silence_withdraws_the_modes():
    deck = Deck(three_modes())
    deck.run(60)
    deck.take(deck.monitor.tick(200.0))
    assert deck.changes == [("no_data", "firing", "warning")]
    assert [(mode.quality, mode.reasons) for mode in deck.results[-1].modes] == [("none", ("no_data",))] * 3


def test_a_stored_snapshot_keeps_its_numbers_references_and_alert():
    deck = Deck(three_modes(4.85))
    deck.monitor.restore(json.loads(FROZEN.read_text()))
    modes = deck.run(60)
    assert frequencies(modes) == pytest.approx([3.1, 4.85, 7.3], rel=0.012)
    assert [mode.reference_hz for mode in modes.values()] == pytest.approx([3.1, 5.0, 7.3], rel=0.006)
    (acknowledged,) = deck.monitor.acknowledge("mode_shift_2")
    assert (acknowledged.state, deck.alerts) == ("firing", [])


def test_a_snapshot_that_cannot_be_read_changes_nothing():
    state = json.loads(FROZEN.read_text())
    state["tracker"]["entries"][0]["frequency_hz"] = -1
    monitor = StructureMonitor(structure_config([20] * 3))
    before = monitor.snapshot()
    with pytest.raises(ValueError, match=r"cannot be read.*frequency_hz"):
        monitor.restore(state)
    assert monitor.snapshot() == before


@pytest.mark.parametrize("seed", range(6))
def test_odd_sensors_give_finite_results_and_a_snapshot_that_can_be_read(seed):
    random = np.random.default_rng(seed)
    modes = [SimulatedMode(random.uniform(1, 8), random.normal(size=3), damping) for damping in (0, 0.003, 0.05)]
    samples = SimulatedStructure(modes, [SimulatedSensor(20, loss=random.choice([0, 0.6]))] * 3, seed).advance(60)
    samples[0] *= random.choice([1e-160, 1, 1e150])
    samples[1][random.integers(1200) :] = random.choice([0, np.nan, np.inf])
    samples[2] = np.sign(np.sin(random.uniform(0, 3) * np.arange(1200))) if seed % 2 else samples[2]
    config = structure_config([20] * 3, modes_hz=[modes[0].frequency_hz] * (seed % 3 == 0))
    monitor = StructureMonitor(config)
    events = [event for block in window_of(samples, [20] * 3).blocks for event in monitor.add(block, 0.0)]
    (result,) = (event for event in events + monitor.finish() if isinstance(event, ModalResult))
    json.dumps(asdict(result), allow_nan=False)
    restored = StructureMonitor(config)
    restored.restore(monitor.snapshot())
    assert restored.snapshot()["tracker"] == monitor.snapshot()["tracker"]


def test_the_phone_on_a_slab_streamed(records):
    record = open_record(records / "measured/slab-phone.csv")
    monitor = StructureMonitor(structure_config([record.rate_hz] * 3, window={}))
    samples, events = np.hstack(list(record.chunks())), []
    for first in range(0, samples.shape[1], 400):
        t = first / record.rate_hz
        for name, row in zip("abc", samples, strict=True):
            events += monitor.add(Block(name, 1.7e9 + t, record.rate_hz, row[first : first + 400]), t)
    results = [event for event in events + monitor.tick(t + 20) if isinstance(event, ModalResult)]
    assert [mode.frequency_hz for each in results for mode in each.modes] == pytest.approx([17.85] * 3, rel=0.01)
    assert results[-1].quality == "good"
