from pathlib import Path

import pytest

from shm_daemon.config.loader import load_config
from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.config.plausibility import doubts, fatigue_doubts
from tests.support.commands import cable


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "config").glob("*.yaml")), ids=lambda p: p.name)
def test_the_examples_raise_no_doubt(path):
    config = load_config(path)
    assert config.warnings == []
    assert {each.alerts.force_change_percent for each in config.cables} == {5}


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [
        ({"length_m": 120_000}, "in mm"),
        ({"mass_kg_per_m": 7200}, "whole cable"),
        ({"mass_kg_per_m": 0.06}, "t/m"),
        ({"design_force_kn": 4.3e6, "alerts": {"force_low_kn": 3400}}, "in N?"),
        ({"design_force_kn": 4.3}, "in MN"),
        ({"alerts": {"force_low_kn": 340}}, "in tonnes"),
        ({"alerts": {"force_change_percent": 0.05}}, "for 5%"),
        ({"alerts": {"force_drift_percent": 0.05}}, "for 5%"),
        ({"alerts": {"force_drift_warning_percent": 2}}, "the seasons"),
        ({"fatigue": {"steel_area_mm2": 69, "range_mpa": 160, "slope": 4}}, "cm²"),
        ({"bending_stiffness_knm2": 9e5}, "N·m²"),
        ({"axial_stiffness_kn": 1.5e9}, "in N?"),
        ({"calibration": {"force_kn": 4000, "frequency_hz": 6.8}}, "calibration.frequency_hz"),
        ({"rate_hz": 0.02}, "for 50 Hz"),
        ({"length_m": 12}, "use 84 Hz or more"),
        ({"frequency_hz": 2.23}, "is it a higher mode"),
        ({"frequency_hz": {2: 3.35}}, "is it a higher mode"),
        ({"frequency_hz": 7.0, "design_force_kn": None}, "rad/s"),
        ({"frequency_hz": 0.41}, "a mode of the deck"),
        ({"frequency_hz": {2: 2.23, 3: 4.46}}, "are the mode numbers right?"),
        ({"frequency_hz": 11.2, "length_m": 12, "rate_hz": 25}, "too low for mode 1 at 11.2 Hz; use 28 Hz"),
        ({"damper": {"position_m": 0.03}}, "a fraction, for 3.6 m"),
        ({"damper": {"position_m": 15}}, "in percent"),
    ],
)
def test_each_slip_is_one_doubt(keys, doubt):
    (found,) = doubts(CableConfig.model_validate(cable("C", sensors=1, **{"design_force_kn": 4300, **keys})))
    assert doubt in found


def test_a_known_frequency_allows_a_rate_that_shows_only_two_modes():
    hanger = cable("C", length_m=12, design_force_kn=4300, frequency_hz={1: 11.2, 2: 23})
    assert not list(doubts(CableConfig.model_validate(hanger)))


def test_a_thermometer_allows_a_small_drift_limit():
    assert not list(
        doubts(CableConfig.model_validate(cable("C", temperature="air", alerts={"force_drift_percent": 2})))
    )


@pytest.mark.parametrize(
    ("keys", "doubt"),
    [({"modes_hz": [0.4, 9]}, "cannot show 9 Hz"), ({"alerts": {"mode_shift_percent": 0.03}}, "for 3%")],
)
def test_each_slip_of_a_structure_is_one_doubt(keys, doubt):
    (found,) = doubts(StructureConfig.model_validate({"id": "D", "sensors": [{"id": "d", "rate_hz": 20}], **keys}))
    assert doubt in found


STAY = {"id": "S1", "length_m": 120, "mass_kg_per_m": 60, "sensors": [{"id": "a", "rate_hz": 200}]}
FATIGUE = {"steel_area_mm2": 6900, "range_mpa": 160, "slope": 4}


def doubted_fatigue_keys(cable=(), **keys):
    return [line.split(":")[0] for line in fatigue_doubts(CableConfig(**STAY | dict(cable), fatigue=FATIGUE | keys))]


def test_likely_fatigue_values_pass():
    assert (
        doubted_fatigue_keys()
        == doubted_fatigue_keys(range_mpa=1000, cycles=1000)
        == list(fatigue_doubts(CableConfig(**STAY)))
        == []
    )


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("steel_area_mm2", 69),
        ("steel_area_mm2", 150),
        ("steel_area_mm2", 25000),
        ("range_mpa", 16),
        ("range_mpa", 1860),
    ],
)
def test_another_unit_or_quantity_is_doubted(key, value):
    assert doubted_fatigue_keys(**{key: value}) == [f"fatigue.{key}"]


def test_a_hanger_is_advised_a_longer_window():
    assert doubted_fatigue_keys({"length_m": 12}) == ["window"]
    assert doubted_fatigue_keys({"length_m": 12, "window": {"length_s": 30}}) == []
