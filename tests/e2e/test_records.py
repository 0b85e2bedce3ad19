"""The reference records, replayed through a broker into one running daemon at 30 times real speed."""

import re
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pytest

from tests.support.brokers import LocalBroker
from tests.support.commands import Command, cable, write_config
from tests.support.consumer import Consumer
from tests.support.waiting import wait_for

pytestmark = pytest.mark.xdist_group("records")

STAY = {"design_force_kn": 4320}
STRING = {"sensors": 1, "rate_hz": 44100, "length_m": 0.63, "mass_kg_per_m": 0.008}
FIELD = {"sensors": 3, "rate_hz": 117.2, "length_m": 60, "mass_kg_per_m": 50, "design_force_kn": 3200}
CABLES = {
    "simulated/traffic.csv": cable("traffic", **STAY),
    "simulated/lossy.csv": cable("lossy", sensors=1, **STAY),
    "simulated/silent.csv": cable("silent", **STAY),
    "simulated/strand-break.csv": cable("strand-break", alerts={"force_low_kn": 3850}, **STAY),
    "measured/db2_f_rr1.wav": cable("db2", **STRING),
    "measured/a2_f_rr1.wav": cable("a2", **STRING),
    "measured/field-cable.txt": cable("field", **FIELD),
    "measured/field-cable-outages.txt": cable("outages", **FIELD),
}
BREAK_S = 180
# The error measure leaves this much out at each end of a record.
EDGE_S = 15


@dataclass
class Outcome:
    config: object
    consumer: Consumer
    starts: dict

    def series(self, name):
        """Seconds from the record's start, and the force then."""
        parts = [force["series"] for force in self.consumer.forces(name)]
        times = np.concatenate([part["t0"] + part["dt"] * np.arange(len(part["force_kn"])) for part in parts])
        return times - self.starts[name], np.array([kn for part in parts for kn in part["force_kn"]], dtype=float)


def wait_for_series(consumer, name, replay):
    """Returns the time of the record's first sample."""
    assert replay.wait() == 0
    duration_s, start = map(float, re.search(r"published (\S+) s .* t = (\S+)", replay.stdout).groups())

    def is_complete():
        series = [force["series"] for force in consumer.forces(name)]
        return any(
            part["t0"] + (len(part["force_kn"]) + 1) * part["dt"] >= start + duration_s - 0.01 for part in series
        )

    # The daemon is not stopped first: the sensors' silence must bring out the last window.
    wait_for(is_complete, f"the series of {name} up to the record's end")
    return start


@pytest.fixture(scope="module")
def outcome(records, tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    with LocalBroker(folder) as broker, Consumer(broker) as consumer, ExitStack() as commands:
        config = write_config(folder, broker, *CABLES.values())
        daemon = commands.enter_context(Command(folder, "run", "-c", config))
        consumer.wait_for_state("online")
        starts = {}
        # Two strings at 44.1 kHz can fill a slow core at real speed. Behind the stays' backlog, that is an overload.
        strings = [file for file in CABLES if file.endswith(".wav")]
        for files in ([file for file in CABLES if file not in strings], strings):
            replays = {}
            for file in files:
                name = CABLES[file]["id"]
                replay = Command(folder, "replay", records / file, "-c", config, "--cable", name, "--speed", 30)
                replays[name] = commands.enter_context(replay)
            starts |= {name: wait_for_series(consumer, name, replay) for name, replay in replays.items()}
        daemon.process.terminate()
        assert daemon.wait() == 0
        consumer.wait_for_state("offline")
        # A busy computer may lag, but must drop nothing and keep its hop.
        assert {key for status in consumer.bodies("status") for key in status} <= {"state", "lag_s"}
    return Outcome(config, consumer, starts)


@pytest.mark.parametrize(("name", "limit_percent"), [("traffic", 0.5), ("lossy", 0.8)])
def test_the_force_follows_the_truth(outcome, records, name, limit_percent):
    times, force_kn = outcome.series(name)
    truth_times, truth_kn = np.loadtxt(records / f"simulated/{name}.truth.csv", delimiter=",", skiprows=1).T
    scored = np.arange(EDGE_S, truth_times[-1] - EDGE_S, 0.02)
    known = np.isfinite(force_kn)
    assert np.interp(scored, times, known).mean() >= 0.95
    ratio = np.interp(scored, times[known], force_kn[known]) / np.interp(scored, truth_times, truth_kn)
    error_percent = 100 * np.sqrt(np.mean((ratio - 1) ** 2))
    print(f"{name}: error {error_percent:.3f}%")
    assert error_percent <= limit_percent


@pytest.mark.parametrize("name", ["traffic", "lossy", "strand-break"])
def test_successive_series_tile_time(outcome, name):
    parts = [force["series"] for force in outcome.consumer.forces(name) if force["series"]["force_kn"]]
    ends = [part["t0"] + part["dt"] * len(part["force_kn"]) for part in parts]
    assert len(parts) > 10
    np.testing.assert_allclose([part["t0"] for part in parts[1:]], ends[:-1], rtol=0, atol=1e-5)


def test_noise_gives_no_force(outcome):
    forces = outcome.consumer.forces("silent")
    assert len(forces) > 10
    assert all(force["quality"] == "none" and force["force_kn"] is None and force["reasons"] for force in forces)
    assert np.isnan(outcome.series("silent")[1]).all()


def test_a_strand_break_fires_once_and_soon(outcome):
    (alert,) = outcome.consumer.alerts("strand-break", "force_low")
    delay_s = alert["t"] - outcome.starts["strand-break"] - BREAK_S
    print(f"force_low fired {delay_s:g} s after the break")
    assert (alert["state"], alert["limit"]) == ("firing", 3850)
    assert 0 < delay_s <= 20


@pytest.mark.parametrize(
    ("name", "listed_hz"), [("db2", [69.4, 69.3, 68.8, 68.8]), ("a2", [110.4, 110.2, 110.2, 110.15])]
)
def test_a_measured_string_gives_its_frequencies_with_no_hint(outcome, name, listed_hz):
    forces = [force for force in outcome.consumer.forces(name) if force["frequency_hz"]]
    times = np.array([force["t"] for force in forces]) - outcome.starts[name]
    found_hz = np.interp([0.7, 1.1, 2.1, 3.1], times, [force["frequency_hz"] for force in forces])
    print(f"{name}: {found_hz.round(2)} Hz")
    np.testing.assert_allclose(found_hz, listed_hz, rtol=0.004)


@pytest.mark.parametrize("name", ["field", "outages"])
def test_a_field_record_as_it_was_saved_is_good_for_most_of_its_samples(outcome, name):
    good = [force for force in outcome.consumer.forces(name) if force["quality"] == "good"]
    seconds = sum(each["series"]["dt"] * np.count_nonzero(each["series"]["force_kn"]) for each in good)
    assert seconds > 0.6 * 12000 / 117.2
    assert np.median([force["frequency_hz"] for force in good]) == pytest.approx(2.01, rel=0.015)


@pytest.mark.parametrize("name", ["traffic", "lossy"])
def test_run_and_analyze_give_the_same_force(outcome, records, start, tmp_path, name):
    options = ("-c", outcome.config, "--cable", name, "--out", tmp_path / "force.csv")
    assert start("analyze", records / f"simulated/{name}.csv", *options).wait() == 0
    rows = np.genfromtxt(tmp_path / "force.csv", delimiter=",", names=True, usecols=("time_s", "force_kn"))
    times, force_kn = outcome.series(name)
    np.testing.assert_allclose(times, rows["time_s"], atol=1e-3)
    np.testing.assert_allclose(force_kn, rows["force_kn"], rtol=1e-4)
