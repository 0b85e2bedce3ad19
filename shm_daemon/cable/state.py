"""The form in which a cable's signatures are stored."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import msgspec
import numpy as np

from shm_daemon.cable.fitting import LEAST_SCATTER, MODES
from shm_daemon.cable.modal_model import ModalModel
from shm_daemon.cable.scale import SETTLED_CYCLES, Scale
from shm_daemon.cable.signature import MEMORY_WINDOWS, SAME_CABLE, Signature
from shm_daemon.model.mechanics import MAX_MODES, Cable, Ends, nominal_hz
from shm_daemon.model.snapshot import from_data, to_data
from shm_daemon.util.arrays import Floats

_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e30)]
_Size = Annotated[float, msgspec.Meta(ge=0, le=1e30)]
_Stiffness = Annotated[float, msgspec.Meta(ge=-1e30, le=1e30)]
_LogFactor = Annotated[float, msgspec.Meta(ge=-1, le=1)]
_Mechanics = tuple[_Positive, _Positive, _Size | None, Ends, _Positive | None, float]


class _Mode(msgspec.Struct, array_like=True):
    """One stored mode. It is written as an array, so its fields keep their order."""

    number: Annotated[int, msgspec.Meta(ge=1)]
    offset: _LogFactor
    information: _Positive
    presence: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.5
    half_width: _Positive | None = None
    misfit: _Size = 0.0
    freedom: _Size = 0.0
    heights: list[_Size] = []


class _Stored(msgspec.Struct):
    """One stored signature. It is kept for years: fields may be added with defaults, and none may change its meaning.

    The defaults describe a lock that was stored with only the first four fields. Its scale stays as it was.
    A mode's ``heights`` are in the order of ``sensors``. ``former`` is the signature before the last great change.
    """

    cable: _Mechanics
    string_hz: _Positive
    stiffness_knm2: _Stiffness
    modes: list[_Mode]
    damper_position_m: _Positive | None = None
    known_modes: list[tuple[int, float]] = []
    sensors: list[str] = []
    damper_shifts: Annotated[list[_LogFactor], msgspec.Meta(min_length=MAX_MODES, max_length=MAX_MODES)] | None = None
    scatter: _Positive = LEAST_SCATTER
    stds: tuple[_Size, _Size] = (0.0, 0.0)
    held_stiffness_knm2: _Stiffness | None = None
    drift: _LogFactor = 0.0
    checked_cycles: _Size = SETTLED_CYCLES
    cycles: _Size = SETTLED_CYCLES
    windows: _Size = 1.0
    swing: _Size = 0.0
    faint_share: _Size = 0.0
    certain: bool = True
    former: "_Stored | None" = None


def save(signatures: Sequence[Signature]) -> dict[str, Any]:
    """Return the present signature and perhaps the former one as JSON data."""
    stored = None
    for signature in reversed(signatures):
        stored = msgspec.structs.replace(_stored(signature), former=stored)
    return to_data(stored) if stored else {}


def load(data: dict[str, Any], cable: Cable) -> list[Signature]:
    """Return the signatures in ``data`` that can still be those of ``cable``. Raises ValueError if it is unreadable."""
    if not data:
        return []
    stored = from_data(data, _Stored, "lock")
    return [_signature(each, cable) for each in (stored, stored.former) if each and _is_same_cable(each, cable)]


def _stored(signature: Signature) -> _Stored:
    model = signature.modal_model
    scale = signature.scale
    cable = signature.cable
    modes = [
        _Mode(
            number=index + 1,
            offset=round(float(model.offsets[index]), 7),
            information=float(round(model.information[index])),
            presence=_short(signature.presence[index]),
            half_width=None if math.isnan(signature.half_widths[index]) else _short(signature.half_widths[index]),
            misfit=_short(signature.misfit[index]),
            freedom=_short(signature.freedom[index]),
            heights=[_short(heights[index]) for heights in signature.heights.values()],
        )
        for index in np.flatnonzero(model.information > 1.5).tolist()
    ]
    return _Stored(
        cable=_mechanics_of(cable),
        string_hz=signature.string_hz,
        stiffness_knm2=float(model.stiffness_knm2),
        modes=modes,
        damper_position_m=cable.damper_position_m,
        known_modes=list(cable.known_modes),
        sensors=list(signature.heights),
        damper_shifts=None if model.damper_shifts is None else model.damper_shifts.round(7).tolist(),
        scatter=model.scatter,
        stds=(model.scale_std, model.damper_std),
        held_stiffness_knm2=float(scale.stiffness_knm2),
        drift=scale.drift,
        checked_cycles=scale.checked_cycles,
        cycles=signature.cycles,
        windows=signature.windows,
        swing=_short(signature.swing),
        faint_share=_short(signature.faint_share),
        certain=signature.certain,
    )


def _short(value: float) -> float:
    """Round to the three digits that matter, since the state is written every minute."""
    return float(f"{value:.3g}") if value > 1e-6 else 0.0


def _is_same_cable(stored: _Stored, cable: Cable) -> bool:
    """Say whether a signature still holds. A very different length, or a newly given frequency, may overrule it."""
    newly_known = cable.known_modes and list(cable.known_modes) != stored.known_modes
    if newly_known and abs(math.log(nominal_hz(cable) / stored.string_hz)) > SAME_CABLE:
        return False
    return abs(math.log(stored.cable[0] / cable.length_m)) < SAME_CABLE


def _signature(stored: _Stored, cable: Cable) -> Signature:
    modes = [mode for mode in stored.modes if mode.number <= MAX_MODES]

    def column(values: list[float], default: float = 0.0) -> Floats:
        filled = np.full(MAX_MODES, default)
        filled[[mode.number - 1 for mode in modes]] = values
        return filled

    length_m, mass_kg_per_m, bending, ends, axial, inclination = stored.cable
    stored_cable = Cable(
        length_m,
        mass_kg_per_m,
        bending_stiffness_knm2=bending,
        ends=ends,
        axial_stiffness_kn=axial,
        inclination_deg=inclination,
        damper_position_m=stored.damper_position_m,
    )
    same = (stored.cable, stored.damper_position_m) == (_mechanics_of(cable), cable.damper_position_m)
    held = stored.stiffness_knm2 if stored.held_stiffness_knm2 is None else stored.held_stiffness_knm2
    signature = Signature(
        modal_model=ModalModel(
            cable=cable if same else stored_cable,
            stiffness_knm2=stored.stiffness_knm2,
            offsets=column([mode.offset for mode in modes]),
            information=column([mode.information for mode in modes]),
            scatter=stored.scatter,
            scale_std=stored.stds[0],
            damper_shifts=None if stored.damper_shifts is None else np.array(stored.damper_shifts),
            damper_std=stored.stds[1],
        ),
        scale=Scale(held, stored.drift, stored.checked_cycles),
        string_hz=stored.string_hz,
        cycles=stored.cycles,
        certain=stored.certain,
        swing=stored.swing,
        faint_share=stored.faint_share,
        windows=min(stored.windows, MEMORY_WINDOWS),
        presence=column([mode.presence for mode in modes]),
        heights={
            sensor: column([sum(mode.heights[place : place + 1]) for mode in modes])
            for place, sensor in enumerate(stored.sensors)
        },
        half_widths=column([mode.half_width or math.nan for mode in modes], math.nan),
        misfit=column([mode.misfit for mode in modes]),
        freedom=column([mode.freedom for mode in modes]),
    )
    return signature if same else _refitted(signature, cable)


def _refitted(signature: Signature, cable: Cable) -> Signature:
    """Fit the model of ``cable`` to modes that were learnt under other properties.

    The published fundamental stays, which is how baselines tell corrected properties from a changed cable. Unless a
    calibration refers to that fundamental, the scale is then checked at once, like a new one.
    """
    string_hz = signature.string_hz
    measured = signature.modal_model.measured(signature.string_hz)
    model = ModalModel(cable, cable.bending_stiffness_knm2 or 0.0, information=signature.modal_model.information)
    for _ in range(3):
        model, log_scale = model.fitted(string_hz, measured, signature.half_widths / MODES, signature.anchored)
        string_hz = string_hz * math.exp(log_scale)
        measured = measured - log_scale
    before_hz = signature.scale.fundamental_hz(signature.cable, np.array([signature.string_hz]), signature.string_hz)
    scale = Scale(model.stiffness_knm2, checked_cycles=signature.scale.checked_cycles if cable.calibration else 0.0)
    for _ in range(3):
        now_hz = scale.fundamental_hz(cable, np.array([string_hz]), string_hz)
        scale = replace(scale, drift=scale.drift + math.log(now_hz[0] / before_hz[0]))
    return replace(signature, modal_model=model, scale=scale, string_hz=string_hz)


def _mechanics_of(cable: Cable) -> _Mechanics:
    return (
        cable.length_m,
        cable.mass_kg_per_m,
        cable.bending_stiffness_knm2,
        cable.ends,
        cable.axial_stiffness_kn,
        cable.inclination_deg,
    )
