"""Twelve kinds of hard record, drawn afresh from the project's simulator."""

from dataclasses import replace

import numpy as np

from shm_daemon.model import mechanics
from shm_daemon.model.mechanics import Cable
from shm_daemon.simulation.cable import Excitation, ForeignLine, SimulatedSensor
from shm_daemon.simulation.loads import Loads
from shm_daemon.simulation.population import Scenario


def draw_cases(seed: int) -> dict[str, tuple[Scenario, float]]:
    """Return each kind's scenario and its length in seconds. Length, mass and force vary by 15% with the seed."""
    random = np.random.default_rng([seed, 2])

    def case(
        cable: Cable = Cable(120, 60),  # noqa: B008
        force_kn: float = 4000,
        sensors: int = 2,
        hint: float = 1.08,
        traffic: float = 0.08,
        excitation: Excitation = Excitation(),  # noqa: B008
        seconds: float = 300,
        **sensor: float,
    ) -> tuple[Scenario, float]:
        length, mass, force = random.uniform(0.85, 1.15, 3)  # Factors on the typical values.
        cable = replace(cable, length_m=cable.length_m * length, mass_kg_per_m=cable.mass_kg_per_m * mass)
        given = cable.bending_stiffness_knm2 if cable.ends == "clamped" else None
        told = Cable(
            cable.length_m,
            cable.mass_kg_per_m,
            design_force_kn=hint * force * force_kn,
            bending_stiffness_knm2=given,
            ends=cable.ends,
        )
        placed = [
            SimulatedSensor(**{"rate_hz": 50, "position": random.uniform(0.03, 0.1), **sensor}) for _ in range(sensors)
        ]
        own_seed = int(random.integers(2**31))
        loads = Loads(force * force_kn, own_seed, traffic)
        return Scenario(cable, told, loads, tuple(placed), excitation, own_seed), seconds

    deck = (ForeignLine(0.41, 1.5), ForeignLine(1.52, 1.2))
    steel_kn = 95 / mechanics.STEEL_DENSITY_KG_PER_M3 * mechanics.STEEL_MODULUS_KN_PER_M2
    broken, _ = case(traffic=0)
    return {
        "steady": case(traffic=0),
        "traffic": case(),
        "lossy": case(sensors=1, excitation=Excitation(modes=5), loss=0.1, spikes=0.005),
        "very-lossy": case(loss=0.3, spikes=0.02),
        "noisy": case(sensors=4, noise=2.0),
        "no-fundamental": case(hint=1.35, excitation=Excitation(gains={1: 0, 2: 0}, foreign=deck)),
        "midspan": case(sensors=1, hint=0.7, position=0.5),
        "vortex": case(traffic=0.04, excitation=Excitation(gains={7: 25})),
        "long": case(
            Cable(480, 95, axial_stiffness_kn=steel_kn, inclination_deg=30),
            6500,
            traffic=0.04,
            excitation=Excitation(modes=30),
            seconds=600,
            rate_hz=25,
        ),
        "stiff": case(Cable(60, 45, bending_stiffness_knm2=700), 2500, excitation=Excitation(modes=14), rate_hz=100),
        "hanger": case(
            Cable(12, 22, bending_stiffness_knm2=60, ends="clamped"),
            700,
            excitation=Excitation(modes=6, damping=0.004),
            seconds=180,
            rate_hz=200,
        ),
        "strand-break": (replace(broken, loads=replace(broken.loads, break_at_s=180)), 300),
    }
