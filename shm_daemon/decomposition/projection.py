"""The paper's projection P onto smooth phases, as a weighted fit of splines on evenly spaced knots."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

from shm_daemon.util.arrays import Floats, Integers

DEGREE = 5  # Of the splines. A quintic follows a sinusoid to 0.1% with four knots a period.
GROWTH = 1.35  # Ratio of the sizes of neighbouring spaces: the paper's Δη, taken geometrically.
FREQUENCY_SPREAD = 0.2  # Prior relative change of frequency from knot to knot. It decides only where data are absent.
_DENSE_SIZE = 100  # Coefficients up to which a dense solve beats a sparse one.


@dataclass(frozen=True)
class PhaseSpace:
    """Phases with ``size`` coefficients over a record: the integrals of the paper's V(θ, η), η = size / 2L.

    The smallest spaces are polynomials: size 2 is a steady tone and size 3 a linear chirp. A ``periodic`` space holds
    only what is left of a phase after its whole turns are taken out, so there size 1 is a steady tone.
    Times run from 0 to 1 over the record.
    """

    size: int
    periodic: bool = False

    @property
    def _degree(self) -> int:
        return DEGREE if self.periodic else min(self.size - 1, DEGREE)

    @property
    def _intervals(self) -> int:
        return self.size if self.periodic else self.size - self._degree

    def fit(self, times: Floats, values: Floats, weights: Floats, turn: float) -> tuple[Floats, Floats]:
        """Return the coefficients (series, size) that fit ``values`` (series, points), and the fitted values.

        ``weights`` (points,) are inverse variances. ``turn`` is the carrier's whole phase change in radians, which
        sets how stiffly the fit bridges a segment without weight.
        """
        interval, basis = self._basis(times)
        order = len(basis)
        columns = (np.arange(self._intervals) + np.arange(order)[:, None]) % self.size
        weighted = basis * weights
        starts = np.flatnonzero(np.diff(interval, prepend=-1))
        blocks = np.zeros((order, order, self._intervals))
        for row in range(order):
            blocks[row][:, interval[starts]] = np.add.reduceat(weighted[row] * basis, starts, axis=1)
        if self._intervals > 1:
            bend = np.diff(np.eye(order), 2, axis=0)
            stiffness = (self._intervals / (FREQUENCY_SPREAD * turn)) ** 2 / len(bend)
            blocks += stiffness * (bend.T @ bend)[:, :, None]
        used = columns[:, interval]
        sums = np.array([np.bincount(used.ravel(), (weighted * series).ravel(), self.size) for series in values], float)
        coefficients = self._solve(blocks, columns, sums)
        return coefficients, np.array([(series[used] * basis).sum(axis=0) for series in coefficients])

    def evaluate(self, coefficients: Floats, times: Floats) -> Floats:
        """Return the spline with ``coefficients`` (size,) at ``times``."""
        interval, basis = self._basis(times)
        values: Floats = (coefficients[(interval + np.arange(len(basis))[:, None]) % self.size] * basis).sum(axis=0)
        return values

    def _basis(self, times: Floats) -> tuple[Integers, Floats]:
        """Return each time's interval, and the B-splines (degree + 1, points) that do not vanish on it."""
        place = times * self._intervals
        interval = np.minimum(place.astype(np.intp), self._intervals - 1)
        powers = np.vander(place - interval, self._degree + 1, increasing=True)
        return interval, _PIECES[self._degree] @ powers.T

    def _solve(self, blocks: Floats, columns: Integers, sums: Floats) -> Floats:
        rows, across = (index.ravel() for index in np.broadcast_arrays(columns[:, None], columns[None]))
        ridge = 1e-13 * float(blocks.max()) + 1e-30  # Keeps the matrix regular when there is no weight at all.
        if self.size <= _DENSE_SIZE:
            matrix = np.bincount(rows * self.size + across, blocks.ravel(), self.size**2).reshape(self.size, -1)
            return np.linalg.solve(matrix + ridge * np.eye(self.size), sums.T).T
        if self.periodic:
            ring = sparse.csc_array((blocks.ravel(), (rows, across))) + ridge * sparse.identity(self.size, format="csc")
            return np.asarray(spsolve(ring, sums.T)).reshape(self.size, -1).T
        bands = np.zeros((len(blocks), self.size))
        for row, column in zip(*np.tril_indices(len(blocks)), strict=True):
            bands[row - column, column : column + self._intervals] += blocks[row, column]
        bands[0] += ridge
        return np.asarray(linalg.solveh_banded(bands, sums.T, lower=True)).T


def phase_spaces(largest: float, periodic: bool) -> list[PhaseSpace]:
    """Return ever larger spaces, from a steady tone up to ``largest`` coefficients."""
    sizes = [1 if periodic else 2]
    while (size := max(sizes[-1] + 1, round(sizes[-1] * GROWTH), 3)) <= largest:
        sizes.append(size)
    return [PhaseSpace(size, periodic) for size in sizes]


def _pieces(degree: int) -> Floats:
    """Return the polynomial coefficients (spline, power) of the uniform B-splines on one interval."""
    pieces = np.zeros((degree + 1, degree + 1))
    for spline, power in np.ndindex(pieces.shape):
        shift = degree - spline
        total = sum((-1) ** k * math.comb(degree + 1, k) * (shift - k) ** (degree - power) for k in range(shift + 1))
        pieces[spline, power] = math.comb(degree, power) * total / math.factorial(degree)
    return pieces


_PIECES = [_pieces(degree) for degree in range(DEGREE + 1)]
