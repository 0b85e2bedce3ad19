"""The damped modes of a stay in one plane, from its equation of motion on sine shapes (the Rayleigh–Ritz method).

    m·ẅ + EI·w'''' − T·w'' + EA/L·(m·g·cos i / T)²·∫w dx = load − dampers and springs

No frequency is prescribed, and nothing here is shared with the estimator's formulas.
"""

import math
from dataclasses import dataclass

import numpy as np

from shm_daemon.model.mechanics import Cable
from shm_daemon.util.arrays import Complexes, Floats

GRAVITY_M_PER_S2 = 9.81
# A point force kinks the cable, which a few sines cannot follow. So each attachment adds one more shape: its static
# deflection on the sines that are left out, up to this one. That resolves 5 cm of a 200 m stay.
FINEST_SINE = 4000
CLAMP_STIFFNESS = 1e3  # Of a clamped end against turning, over the cable's own √(EI·T): rigid within 0.1%.


@dataclass(frozen=True)
class Attachment:
    """A dashpot and a spring from the deck to the cable: a damper, a bushing or a cross-tie.

    ``position_m`` counts from the lower anchorage. Plane 0 is that of the sag, and plane 1 lies across it.
    """

    position_m: float
    damping_kns_per_m: float = 0.0
    stiffness_kn_per_m: float = 0.0
    planes: tuple[int, ...] = (0, 1)


@dataclass(frozen=True)
class Stay:
    """A cable as it is built. ``damping`` is its own damping ratio. A stiffness that ``cable`` leaves open is zero."""

    cable: Cable
    attachments: tuple[Attachment, ...] = ()
    damping: float = 0.002

    @property
    def weight_n_per_m(self) -> float:
        """The part of the weight that acts across the chord."""
        return self.cable.mass_kg_per_m * GRAVITY_M_PER_S2 * math.cos(math.radians(self.cable.inclination_deg))

    @property
    def axial_n_per_m(self) -> float:
        """EA/L."""
        return 1e3 * (self.cable.axial_stiffness_kn or 0.0) / self.cable.length_m

    def string_hz(self, force_kn: float) -> float:
        """Return the fundamental of a taut string of this length and mass: a scale of time, not a mode."""
        return math.sqrt(1e3 * force_kn / self.cable.mass_kg_per_m) / (2 * self.cable.length_m)


def viscous_damper(
    cable: Cable, force_kn: float, position_m: float, best_mode: float, planes: tuple[int, ...] = (0, 1)
) -> Attachment:
    """Return a dashpot of the size that damps mode ``best_mode`` most, c = √(T·m) / (π·n·a/L)."""
    impedance_kns_per_m = math.sqrt(force_kn * cable.mass_kg_per_m / 1e3)
    damping_kns_per_m = impedance_kns_per_m * cable.length_m / (math.pi * best_mode * position_m)
    return Attachment(position_m, damping_kns_per_m, stiffness_kn_per_m=0, planes=planes)


@dataclass(frozen=True)
class Modes:
    """Complex modes z, with ż = poles·z + inputs·load and state = Re(shapes·z), in order of frequency.

    The state is the displacement on each of the plane's shapes, then the velocity. The load is an acceleration on
    each shape. ``projection`` takes a state to z. ``rad_per_s_per_kn`` is the change of each frequency with the force.
    """

    poles: Complexes
    shapes: Complexes
    projection: Complexes
    rad_per_s_per_kn: Floats

    @property
    def inputs(self) -> Complexes:
        return self.projection[:, self.projection.shape[1] // 2 :]

    def seen_by(self, rows: Floats) -> Complexes:
        """Return how much each mode adds to each of ``rows``, which are sums over the shapes' displacements."""
        seen: Complexes = rows @ self.shapes[: len(self.shapes) // 2]
        return seen


class Plane:
    """One plane of a stay, on the first ``sines`` sines and the shapes that its attachments need near ``force_kn``.

    The shapes are orthonormal, so the mass matrix is m·L/2 times the identity. All matrices are divided by that.
    """

    def __init__(self, stay: Stay, plane: int, force_kn: float, sines: int) -> None:
        cable = stay.cable
        self._stay = stay
        self._weight_n_per_m = stay.weight_n_per_m if plane == 0 else 0.0
        self._mass_kg = cable.mass_kg_per_m * cable.length_m / 2
        numbers = np.arange(1, FINEST_SINE + 1)
        wavenumbers = numbers * math.pi / cable.length_m
        self._wavenumbers = wavenumbers
        bending_nm2 = 1e3 * (cable.bending_stiffness_knm2 or 0.0)
        per_kn = 1e3 * wavenumbers**2 / cable.mass_kg_per_m
        bending = bending_nm2 * wavenumbers**4 / cable.mass_kg_per_m
        bare = force_kn * per_kn + bending

        # Each restraint is what it holds of each sine, its stiffness and its damping.
        restraints = [
            (np.sin(wavenumbers * each.position_m), 1e3 * each.stiffness_kn_per_m, 1e3 * each.damping_kns_per_m)
            for each in stay.attachments
            if plane in each.planes
        ]
        if cable.ends == "clamped" and bending_nm2:
            clamp = CLAMP_STIFFNESS * math.sqrt(bending_nm2 * 1e3 * force_kn)
            restraints += [(wavenumbers * sign**numbers, clamp, 0.0) for sign in (1.0, -1.0)]

        basis = np.eye(FINEST_SINE, sines + len(restraints))
        if restraints:
            basis[sines:, sines:] = np.linalg.qr(np.array([(held / bare)[sines:] for held, _, _ in restraints]).T).Q
        self._basis = basis
        self._per_kn = (basis.T * per_kn) @ basis
        self._stiffness = (basis.T * bending) @ basis
        self._damping = (basis.T * 2 * stay.damping * np.sqrt(bare)) @ basis
        for held, stiffness, damping in restraints:
            coupling = np.outer(held @ basis, held @ basis) / self._mass_kg
            self._stiffness += stiffness * coupling
            self._damping += damping * coupling

        self.uniform: Floats = 4 / (math.pi * numbers) * (numbers % 2) @ basis
        """A load that is 1 all along the cable, on the shapes."""
        self.ramp: Floats = 2 / (math.pi * numbers) @ basis
        """The load 1 − x/L, on the shapes."""

    def displacement_at(self, position_m: float) -> Floats:
        """Return each shape's displacement at a point."""
        return np.sin(self._wavenumbers * position_m) @ self._basis

    def slope_at(self, position_m: float) -> Floats:
        """Return each shape's slope at a point."""
        slope: Floats = (self._wavenumbers * np.cos(self._wavenumbers * position_m)) @ self._basis
        return slope

    def stretching_kn(self, force_kn: float) -> Floats:
        """Return the force that each shape adds by deepening the sag, EA/L·(m·g·cos i / T)·∫w dx."""
        curvature = self._weight_n_per_m / (1e3 * force_kn)
        return self._stay.axial_n_per_m / 1e3 * curvature * self._stay.cable.length_m / 2 * self.uniform

    def lift_per_kn(self, force_kn: float) -> Floats:
        """Return the load with which a further kN straightens the sag, −m·g·cos i / T, as an acceleration."""
        return -self._weight_n_per_m / (self._stay.cable.mass_kg_per_m * force_kn) * self.uniform

    def deflection(self, force_kn: float, load: Floats) -> Floats:
        """Return the displacement at which the cable rests under ``load``."""
        return np.linalg.solve(self._stiffness + force_kn * self._per_kn + self._sag_stiffness(force_kn), load)

    def modes(self, force_kn: float, highest_hz: float) -> Modes:
        """Return the modes up to ``highest_hz``, with those that a damper keeps from swinging at all."""
        size = len(self.uniform)
        sag = self._sag_stiffness(force_kn)
        stiffness = self._stiffness + force_kn * self._per_kn + sag
        poles, right = np.linalg.eig(np.block([[np.zeros((size, size)), np.eye(size)], [-stiffness, -self._damping]]))
        kept = np.flatnonzero((poles.imag >= 0) & (np.abs(poles) < 2 * math.pi * highest_hz))
        kept = kept[np.argsort(poles.imag[kept])]
        left = np.linalg.inv(right)[kept]
        right = right[:, kept]
        # First-order perturbation of the poles. The sag's stiffness goes with 1/T².
        change = -np.sum(left[:, size:].T * ((self._per_kn - 2 * sag / force_kn) @ right[:size]), axis=0)
        # A swinging mode stands for its conjugate too.
        shapes = right * np.where(poles.imag[kept] > 0, 2, 1)
        return Modes(poles=poles[kept], shapes=shapes, projection=left, rad_per_s_per_kn=change.imag)

    def _sag_stiffness(self, force_kn: float) -> Floats:
        return -np.outer(self.lift_per_kn(force_kn), self.stretching_kn(force_kn))
