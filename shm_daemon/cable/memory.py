"""What a tracker remembers of its cable when the lock is gone, and the form in which that is stored."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import msgspec
import numpy as np

from shm_daemon.cable import mechanics
from shm_daemon.cable.fitting import MAX_MODES
from shm_daemon.cable.ladder import Ladder
from shm_daemon.cable.properties import Cable
from shm_daemon.stored import from_data, to_data

SAME_CABLE = 0.2  # In log frequency. A new lock this close to the remembered one takes over its ladder.

_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e30)]


class _Mode(msgspec.Struct, array_like=True):
    number: Annotated[int, msgspec.Meta(ge=1)]
    offset: Annotated[float, msgspec.Meta(ge=-1, le=1)]
    information: _Positive


class _Stored(msgspec.Struct):
    """Stored for years: fields may be added with defaults, and none may change its meaning."""

    cable: list[float | str | None]
    string_hz: _Positive
    stiffness_knm2: Annotated[float, msgspec.Meta(ge=-1e30, le=1e30)]
    modes: list[_Mode]


@dataclass(frozen=True)
class Memory:
    """The string frequency and ladder of the last lock that was beyond doubt."""

    string_hz: float
    ladder: Ladder

    def hinted(self, cable: Cable) -> Cable:
        """Return ``cable`` with the remembered force as its hint. The data may still overrule it."""
        return replace(cable, design_force_kn=float(mechanics.string_force_kn(cable, self.string_hz)))

    def suits(self, string_hz: float) -> bool:
        return bool(abs(np.log(string_hz / self.string_hz)) < SAME_CABLE)

    def to_data(self) -> dict[str, Any]:
        ladder = self.ladder
        modes = [
            _Mode(index + 1, round(float(ladder.offsets[index]), 7), float(round(ladder.information[index])))
            for index in np.flatnonzero(ladder.information > 1).tolist()
        ]
        return to_data(_Stored(_mechanics_of(ladder.cable), self.string_hz, float(ladder.stiffness_knm2), modes))

    @classmethod
    def from_data(cls, data: dict[str, Any], cable: Cable) -> "Memory | None":
        """Return the memory in ``data``, or None if it is empty or was learnt under other properties."""
        if not data:
            return None
        stored = from_data(data, _Stored, "lock")
        if stored.cable != _mechanics_of(cable):
            return None
        ladder = Ladder(cable, stored.stiffness_knm2)
        for mode in stored.modes:
            if mode.number <= MAX_MODES:
                ladder.offsets[mode.number - 1], ladder.information[mode.number - 1] = mode.offset, mode.information
        return cls(stored.string_hz, ladder)


def _mechanics_of(cable: Cable) -> list[float | str | None]:
    return [
        cable.length_m,
        cable.mass_kg_per_m,
        cable.bending_stiffness_knm2,
        cable.ends,
        cable.axial_stiffness_kn,
        cable.inclination_deg,
    ]
