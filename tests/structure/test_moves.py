import numpy as np
import pytest

from shm_daemon.simulation.structure import SimulatedMode, stepped
from tests.support.structures import Deck

AT_S = 200
SHAPES = (0.6, 1, 0.6), (1, 0, -1)
STOPS, STARTS = stepped(1, AT_S, 0), stepped(0, AT_S, 1)
KEYS = {"window": {"length_s": 40, "hop_s": 30}, "alerts": {"mode_shift_percent": 3, "delay_s": 50}}


def moving(before_hz, after_hz, sensors):
    moves = zip(before_hz, after_hz, SHAPES, strict=False)
    return [SimulatedMode(stepped(before, AT_S, after), shape[:sensors]) for before, after, shape in moves]


def fired(deck):
    """An episode counts once, though its value may be told again as the estimate settles."""
    return sorted({(alert.id, alert.state): f"{alert.rule} {alert.state}" for alert in deck.alerts}.values())


def shifts(modes):
    return [mode.shift_percent for mode in modes.values()]


@pytest.mark.parametrize(
    ("after_hz", "sensors"),
    [
        pytest.param((4, 4.92), 3, id="a drop of 18%"),
        pytest.param((4, 3), 1, id="half, past a neighbour"),
        pytest.param((4, 2.2), 2, id="further, as the shape vouches"),
        pytest.param((4.48, 6), 1, id="a rise of 12%"),
        pytest.param((2.667, 4), 1, id="all, and one to where the other was"),
        pytest.param((5.7, 8.2), 1, id="all, and one to near where the other was"),
    ],
)
def test_a_mode_that_moves_far_keeps_its_number_and_alerts(after_hz, sensors):
    deck = Deck(moving((4, 6), after_hz, sensors), **KEYS)
    modes = deck.run(AT_S + 230)
    percents = 100 * (np.divide(after_hz, (4, 6)) - 1)
    assert shifts(modes) == pytest.approx(percents, abs=2)
    assert fired(deck) == [f"mode_shift_{number} firing" for number in np.flatnonzero(percents) + 1]


def test_a_named_mode_that_halves_in_an_outage_is_found_over_restarts():
    keys = {**KEYS, "modes_hz": [4, 6]}
    deck = Deck(moving((4, 6), (2, 6), 1), **keys)
    deck.run(AT_S)
    deck.skip(1000)
    deck.restart(**keys)
    deck.run(80)
    assert (deck.results[-1].quality, deck.results[-1].reasons) == ("degraded", ("not_seen", "may_have_moved"))
    deck.restart(**keys)
    assert shifts(deck.run(170)) == pytest.approx([-50, 0], abs=2)
    assert fired(deck) == ["mode_shift_1 firing"]


@pytest.mark.parametrize(
    "other",
    [
        pytest.param(SimulatedMode(4.1, (1, -1), level=STARTS), id="another shape"),
        pytest.param(SimulatedMode(4.1, (1, 1), 0.0, STARTS), id="a tone"),
        pytest.param(SimulatedMode(4.8, (1, 1), 0.0, STARTS), id="a tone near by"),
        pytest.param(SimulatedMode(4.4, (1, 1), level=lambda t: 1.0 * (np.abs(t - 170) > 30)), id="a known mode"),
        pytest.param(SimulatedMode(3.5, (1,), level=stepped(0, AT_S + 230, 1)), id="much later, with one sensor"),
    ],
)
def test_what_starts_as_a_mode_stops_is_no_shift_and_not_good(other):
    count = len(other.shape)
    modes = [SimulatedMode(5.0, (1, 1)[:count], level=STOPS), SimulatedMode(7.5, (1, -0.3)[:count]), other]
    deck = Deck(modes, modes_hz=[5, 7.5], **KEYS)
    assert deck.run(AT_S + (420 if count == 1 else 300))[1].frequency_hz is None
    assert (deck.alerts, deck.results[-1].quality) == ([], "degraded")
    assert "may_have_moved" in deck.results[-1].reasons


def test_an_alert_outlasts_a_tone_at_the_old_frequency_and_a_pause_and_ends_with_the_repair():
    mode = SimulatedMode(
        lambda t: np.where((t > AT_S) & (t < 800), 4.0, 5.0), (1,), level=lambda t: 1.0 * (np.abs(t - 700) > 100)
    )
    tone = SimulatedMode(5.0, (1,), 0.0, lambda t: 1.0 * (np.abs(t - 600) < 180))
    deck = Deck([mode, tone], **KEYS)
    deck.run(800)
    assert fired(deck) == ["mode_shift_1 firing"]
    assert shifts(deck.run(200)) == pytest.approx([0], abs=2)
    assert fired(deck) == ["mode_shift_1 firing", "mode_shift_1 resolved"]
