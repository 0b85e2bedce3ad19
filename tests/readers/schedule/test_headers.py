import pytest

from shm_daemon.readers.schedule.headers import meaning_of, normalise_unit


@pytest.mark.parametrize(
    ("header", "key", "factor"),
    [
        ("length_m", "length_m", 1),
        ("Free length L [mm]", "length_m", 0.001),
        ("Cable Length, ft", "length_m", 0.3048),
        ("Länge in m", "length_m", 1),
        ("索长（m）", "length_m", 1),
        ("mass_kg_per_m", "mass_kg_per_m", 1),
        ("Mass per unit length\n(kg m⁻¹)", "mass_kg_per_m", 1),
        ("m (t/m)", "mass_kg_per_m", 1000),
        ("Unit weight (kN/m)", "mass_kg_per_m", 101.972),
        ("Weight lb/ft", "mass_kg_per_m", 1.48816),
        ("DesignForce (MN)", "design_force_kn", 1000),
        ("Tension (kips)", "design_force_kn", 4.44822),
        ("Force (tf)", "design_force_kn", 9.80665),
        ("bending_stiffness_knm2", "bending_stiffness_knm2", 1),
        ("EI (N·mm²)", "bending_stiffness_knm2", 1e-9),
        ("EI (kip-in^2)", "bending_stiffness_knm2", 0.00286981),
        ("EA (MN)", "axial_stiffness_kn", 1000),
        ("Inclination (°)", "inclination_deg", 1),
        ("force_low_kn", "force_low_kn", 1),
        ("Sampling rate (kHz)", "rate_hz", 1000),
    ],
)
def test_wordings_and_units(header, key, factor):
    meaning = meaning_of(header)
    assert meaning.quantity.key == key
    assert meaning.quantity.units[normalise_unit(meaning.unit)] == pytest.approx(factor, rel=1e-5)


@pytest.mark.parametrize(
    "header",
    [
        "Breaking force (kN)",
        "Max force",
        "Total mass (kg)",
        "Anchor length (m)",
        "Length 2",
        "Frequency (Hz)",
        "Strands",
    ],
)
def test_a_lookalike_means_nothing(header):
    assert meaning_of(header) is None
