"""Rainflow counting, one value at a time: the three-point method of ASTM E1049, with its rule for the start."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

MAX_RESIDUE = 100  # Open reversals. Only swings that shrink each time pile up; random ones leave about twenty.


class Point(NamedTuple):
    """A value of the force series. The counting looks at the force alone."""

    force_kn: float
    std_kn: float
    bandwidth_hz: float | None


class Cycle(NamedTuple):
    """A whole or half cycle between two reversals."""

    start: Point
    end: Point
    weight: float

    @property
    def range_kn(self) -> float:
        return abs(self.end.force_kn - self.start.force_kn)


class Rainflow:
    """Counts the cycles of a series as it comes.

    ``residue`` holds the reversals that no cycle has closed, and then the newest value, which may yet go further.
    """

    def __init__(self, residue: Iterable[Point] = ()) -> None:
        self.residue = list(residue)

    def add(self, point: Point) -> list[Cycle]:
        """Take the next value, and return the cycles that are now certain. A plateau stands at its last value."""
        residue = self.residue
        if len(residue) < 2:
            if not residue or point.force_kn != residue[0].force_kn:
                residue.append(point)
            return []
        before, newest = residue[-2].force_kn, residue[-1].force_kn
        if point.force_kn == newest or (point.force_kn > newest) == (newest > before):
            residue[-1] = point
            return []
        cycles = _close(residue)
        residue.append(point)
        if len(residue) > MAX_RESIDUE:
            cycles.append(Cycle(residue.pop(0), residue[0], 0.5))
        return cycles

    def open_cycles(self) -> list[Cycle]:
        """Return what the residue would add if the series ended here, and leave it open."""
        residue = self.residue.copy()
        return _close(residue) + [Cycle(start, end, 0.5) for start, end in pairwise(residue)]


def _close(reversals: list[Point]) -> list[Cycle]:
    """Take out of ``reversals`` the cycles that the last of them closes."""
    cycles = []
    while len(reversals) >= 3:
        start, end, last = reversals[-3:]
        if abs(last.force_kn - end.force_kn) < abs(end.force_kn - start.force_kn):
            break
        if len(reversals) == 3:
            cycles.append(Cycle(start, end, 0.5))
            del reversals[0]
        else:
            cycles.append(Cycle(start, end, 1.0))
            del reversals[-3:-1]
    return cycles
