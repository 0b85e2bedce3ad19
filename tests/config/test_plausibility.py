from pathlib import Path

import pytest

from shm_daemon.config.cables import CableConfig
from shm_daemon.config.loader import load_config
from shm_daemon.config.plausibility import doubts
from tests.support.commands import cable


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[2] / "config").glob("*.yaml")), ids=lambda p: p.name)
def test_the_examples_raise_no_doubt(path):
    assert load_config(path).warnings == []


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
        ({"bending_stiffness_knm2": 9e5}, "N·m²"),
        ({"axial_stiffness_kn": 1.5e9}, "in N?"),
        ({"calibration": {"force_kn": 4000, "frequency_hz": 6.8}}, "calibration.frequency_hz"),
        ({"rate_hz": 0.02}, "for 50 Hz"),
        ({"length_m": 12}, "use 84 Hz or more"),
    ],
)
def test_each_slip_is_one_doubt(keys, doubt):
    (found,) = doubts(CableConfig.model_validate(cable("C", sensors=1, **{"design_force_kn": 4300, **keys})))
    assert doubt in found
