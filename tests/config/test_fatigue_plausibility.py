import pytest

from shm_daemon.config.members import CableConfig
from shm_daemon.config.plausibility import fatigue_doubts

STAY = {"id": "S1", "length_m": 120, "mass_kg_per_m": 60, "sensors": [{"id": "a", "rate_hz": 200}]}
KEYS = {"steel_area_mm2": 6900, "range_mpa": 160, "slope": 4}


def doubted(cable=(), **keys):
    return [line.split(":")[0] for line in fatigue_doubts(CableConfig(**STAY | dict(cable), fatigue=KEYS | keys))]


def test_likely_values_pass():
    assert doubted() == doubted(range_mpa=1000, cycles=1000) == list(fatigue_doubts(CableConfig(**STAY))) == []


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
    assert doubted(**{key: value}) == [f"fatigue.{key}"]


def test_a_hanger_is_advised_a_longer_window():
    assert doubted({"length_m": 12}) == ["window"]
    assert doubted({"length_m": 12, "window": {"length_s": 30}}) == []
