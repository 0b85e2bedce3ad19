"""The tracker's figures on records from elsewhere, through `analyze` with only the listed options."""

import csv

import numpy as np
import pytest

from shm_daemon.cli.main import main
from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.single_modes import force_from_modes
from shm_daemon.simulation.trial import MARGIN_S, good_percent, rms_error_percent, score


@pytest.fixture
def analyze(records, tmp_path):
    def run(name, options):
        out = tmp_path / f"{name.replace('/', '-')}.csv"
        assert main(["analyze", str(records / name), *options.split(), "--out", str(out)]) == 0
        rows = np.genfromtxt(out, delimiter=",", names=True, usecols=range(4))
        with out.open() as file:
            return rows, np.array([row["quality"] for row in csv.DictReader(file)])

    return run


def truth_of(records, case):
    times, force = np.loadtxt(records / "simulated" / f"{case}.truth.csv", delimiter=",", skiprows=1).T
    return lambda at: np.interp(at, times, force)


def test_we_beat_the_peers_with_honest_error_bars(records, analyze):
    ratios, inside = {}, []
    with (records / "simulated" / "cases.csv").open() as file:
        cases = [case for case in csv.DictReader(file) if case["tuned_ridge"]]
    for case in cases:
        rows, _ = analyze(f"simulated/{case['case']}.csv", case["analyze_options"])
        truth, seconds = truth_of(records, case["case"]), rows["time_s"][-1]
        known = rows[np.isfinite(rows["force_kn"])]
        scored = (rows["time_s"] > MARGIN_S) & (rows["time_s"] < seconds - MARGIN_S)
        assert np.isfinite(rows["force_kn"][scored]).mean() >= 0.95
        error = rms_error_percent(known["time_s"], known["force_kn"], truth, seconds)
        ratios[case["case"]] = error / min(float(case["ssqueezepy"]), float(case["tuned_ridge"]))
        inside += list(np.abs(known["force_kn"] - truth(known["time_s"])) <= 2 * known["force_std_kn"])
    print(ratios, np.exp(np.mean(np.log(list(ratios.values())))), np.mean(inside))
    assert len(ratios) == 12
    assert max(ratios.values()) <= 1.15
    assert np.exp(np.mean(np.log(list(ratios.values())))) <= 0.72
    assert 0.88 <= np.mean(inside) <= 0.99


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("simulated/silent.csv", "--length 120 --mass 60 --design-force 4320"),
        ("measured/girder-bridge.csv", "--columns ACC01_z --length 120 --mass 60"),
        ("measured/girder-bridge.csv", "--columns ACC01_z --length 40 --mass 30 --design-force 1400"),
        ("measured/slab-phone.csv", "--length 120 --mass 60"),
        ("measured/field-deck.txt", "--length 60 --mass 50 --design-force 3200"),
        ("measured/slab-phone.csv", "--length 10 --mass 10"),
    ],
)
def test_what_is_no_cable_gives_no_force(analyze, name, options):
    assert set(analyze(name, options)[1]) == {"none"}


@pytest.mark.parametrize(("name", "word"), [("aliased", "anti-alias filter"), ("clipped-vortex", "clips")])
def test_a_faulty_sensor_is_named_and_gives_no_wrong_force(analyze, capsys, name, word):
    rows, _ = analyze(f"faults/records/{name}.csv", "--length 120 --mass 60 --design-force 4000")
    assert not np.any(np.abs(rows["force_kn"] / 4000 - 1) > 0.01)
    assert word in "".join(capsys.readouterr())


def test_the_tendon_whose_ratios_fall(analyze):
    rows, qualities = analyze("third-party/tendon.txt", "--rate 500 --length 18.54 --mass 6.125")
    assert "good" in qualities
    assert 104 <= np.nanmin(rows["force_kn"]) <= np.nanmax(rows["force_kn"]) <= 108


def test_five_modes_together_beat_each_one_alone(records):
    """The finding of the paper's Example 2."""
    samples = np.genfromtxt(records / "simulated" / "lossy.csv", delimiter=",", skip_header=1)[:, 1]
    truth = truth_of(records, "lossy")
    errors = {
        modes: rms_error_percent(*force_from_modes(Cable(120, 60), [samples], 50, modes), truth, 300)
        for modes in [(1,), (2,), (3,), (4,), (5,), (1, 2, 3, 4, 5)]
    }
    together = errors.pop((1, 2, 3, 4, 5))
    assert together < 0.8 * min(errors.values())


@pytest.mark.parametrize("name", ["damper", "damper-break", "long-damper", "hanger-two-modes", "hanger-slow-sensor"])
def test_physical_stays_are_followed_steadily_and_as_closely_as_the_peer_does(records, analyze, name):
    with (records / "physical" / "cases.csv").open() as file:
        (case,) = [case for case in csv.DictReader(file) if case["case"] == name]
    rows, qualities = analyze(f"physical/{name}.csv", f"{case['options']} {case['drawings']}")
    times, truth = np.loadtxt(records / "physical" / f"{name}.truth.csv", delimiter=",", skiprows=1).T
    string_hz = float(case["string_hz"])
    ours = score(rows["time_s"], rows["force_kn"], lambda at: np.interp(at, times, truth), times[-1], string_hz)
    assert good_percent(rows["time_s"], qualities == "good", times[-1]) >= 90
    assert ours.scatter <= 1.1 * float(case["peer_scatter"])
    assert ours.wander <= (1.5 if string_hz > 2 else 0.5)
    assert abs(ours.bias) <= 1.5


@pytest.mark.parametrize("options", ["", "--window 60", "--columns X", "--columns Z --window 20"])
@pytest.mark.parametrize("name", ["field-cable.txt", "field-cable-outages.txt"])
def test_the_field_cable_is_good_for_most_of_its_samples(analyze, name, options):
    rows, qualities = analyze(f"measured/{name}", f"--length 60 --mass 50 --design-force 3200 {options}")
    good = qualities == "good"
    assert np.diff(rows["time_s"])[good[:-1]].sum() > 0.7 * 12000 / 117.2
    assert np.median(rows["frequency_hz"][good]) == pytest.approx(2.01, rel=0.015)


def test_the_stay_in_a_wind_tunnel_gives_a_force(analyze):
    rows, _ = analyze("measured/wind-tunnel-stay.csv", "--length 6 --mass 1 --frequency 3.9")
    assert np.nanmedian(rows["frequency_hz"]) == pytest.approx(3.9, rel=0.025)


@pytest.mark.parametrize("name", ["db2_f_rr1.wav", "a2_f_rr1.wav"])
def test_a_plucked_string_is_good_while_it_rings(analyze, name):
    rows, qualities = analyze(f"measured/{name}", "--length 0.63 --mass 0.008")
    assert np.mean(qualities[rows["time_s"] > 0.2] == "good") >= 0.9
