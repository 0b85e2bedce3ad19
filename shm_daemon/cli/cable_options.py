"""The flags that describe a cable or structure. Each stands for a key of the configuration, and is checked as one."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from shm_daemon.util.errors import InputError

if TYPE_CHECKING:
    from shm_daemon.config.members import CableConfig, StructureConfig

_Member = TypeVar("_Member", "CableConfig", "StructureConfig")
_PLACEHOLDER_SENSOR = {"id": "record", "rate_hz": 1}  # The record's channels take this sensor's place.


class _Flag(NamedTuple):
    """A flag, and the ``path`` of the configuration's key that it stands for."""

    name: str
    path: tuple[str, ...]
    metavar: str
    help: str


_PROPERTIES = (
    _Flag("--length", ("length_m",), "M", "free length between the anchorages"),
    _Flag("--mass", ("mass_kg_per_m",), "KG_PER_M", "mass per metre"),
    _Flag("--design-force", ("design_force_kn",), "KN", "a hint; the truth may be half or double"),
    _Flag("--frequency", ("frequency_hz",), "HZ", "the first mode as once measured, or modes by number: 2:2.16,3:3.25"),
    _Flag("--damper-position", ("damper", "position_m"), "M", "a damper's distance from the nearer anchorage"),
    _Flag("--bending-stiffness", ("bending_stiffness_knm2",), "KNM2", "EI"),
    _Flag("--ends", ("ends",), "pinned|clamped", "how the ends are held (default: pinned)"),
    _Flag("--axial-stiffness", ("axial_stiffness_kn",), "KN", "EA, for the sag of a long cable"),
    _Flag("--inclination", ("inclination_deg",), "DEG", "slope from the horizontal, for the sag (default: 0)"),
    _Flag("--calibration-force", ("calibration", "force_kn"), "KN", "a force known from a jack or a lift-off test"),
    _Flag("--calibration-frequency", ("calibration", "frequency_hz"), "HZ", "the frequency reported at that force"),
)
_WINDOW = (
    _Flag("--window", ("window", "length_s"), "S", "length of a window"),
    _Flag("--hop", ("window", "hop_s"), "S", "time from one window to the next"),
)
# The keys whose unlikely values get a warning, with their flags.
_DOUBTED = {"frequency_hz": "--frequency", "damper.position_m": "--damper-position"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    configured = parser.add_argument_group("a configured cable, with its alerts")
    configured.add_argument("-c", "--config", type=Path, metavar="FILE", help="the YAML configuration")
    configured.add_argument("--cable", metavar="ID", help="the cable's id there")
    parser.add_argument_group("or a deck or pylon").add_argument(
        "--structure",
        nargs="?",
        const="",
        metavar="ID",
        help="find a structure's modes instead of a force; with -c, by the keys of the structure ID",
    )
    for title, flags in (
        ("or a cable given here, with at least --length and --mass", _PROPERTIES),
        ("windows (default: as configured, or following the lowest mode)", _WINDOW),
    ):
        group = parser.add_argument_group(title)
        for flag in flags:
            group.add_argument(flag.name, metavar=flag.metavar, help=flag.help)


def cable_from(args: argparse.Namespace) -> "CableConfig":
    """The cable that the flags describe. Raises InputError.

    It warns of an unlikely frequency or damper, since a wrong mode number can give a wrong force.
    """
    from shm_daemon.config.members import CableConfig
    from shm_daemon.config.plausibility import doubts

    cable = _validated(CableConfig, _cable_keys(args), args)
    for doubt in doubts(cable):
        key, _, cause = doubt.partition(": ")
        if flag := _DOUBTED.get(key):
            print(f"warning: {key if args.config else flag}: {cause}", file=sys.stderr)
    return cable


def structure_from(args: argparse.Namespace) -> "StructureConfig":
    """The structure that the flags describe. Raises InputError."""
    from shm_daemon.config.loader import load_config
    from shm_daemon.config.members import StructureConfig
    from shm_daemon.util.text import listing, suggestion

    for flag in ("--cable", *(flag.name for flag in _PROPERTIES)):
        if _given(args, flag) is not None:
            raise InputError(f"{flag} describes a cable, and cannot be combined with --structure")
    name = args.structure
    if args.config is None:
        if name and Path(name).is_file():
            raise InputError(f"--structure: {name} is taken for an id; name the files before the flag")
        return _validated(StructureConfig, {"id": name or "structure", "sensors": [_PLACEHOLDER_SENSOR]}, args)
    structures = {each.id: each for each in load_config(args.config).structures}
    if not structures:
        raise InputError("--structure: the configuration has no structures")
    if not name and len(structures) > 1:
        raise InputError(f"--structure: say which one: {listing(structures)}")
    if name and name not in structures:
        raise InputError(f"--structure: the configuration has no structure {name!r}; {suggestion(name, structures)}")
    chosen = structures[name or next(iter(structures))]
    return _validated(StructureConfig, chosen.model_dump(), args)


def _cable_keys(args: argparse.Namespace) -> dict[str, Any]:
    """The keys of the cable that ``-c`` and ``--cable`` name, or else those that the flags cannot give."""
    from shm_daemon.config.loader import find_cable, load_config

    given = [flag.name for flag in _PROPERTIES if _given(args, flag.name) is not None]
    if (args.config is None) != (args.cable is None):
        raise InputError("-c FILE and --cable ID go together")
    if args.config is None:
        if not given:
            raise InputError(
                "describe the cable with --length and --mass, or with -c FILE --cable ID; or use --structure"
            )
        return {"id": "cable", "sensors": [_PLACEHOLDER_SENSOR]}
    if given:
        raise InputError(f"{given[0]} cannot be combined with -c, which already describes the cable")
    return find_cable(load_config(args.config), args.cable).model_dump()


def _validated(kind: type[_Member], keys: dict[str, Any], args: argparse.Namespace) -> _Member:
    """Lay the flags over ``keys``, and validate the whole. An error names the flag, not the key."""
    from pydantic import ValidationError

    from shm_daemon.config.conflicts import find_conflicts
    from shm_daemon.config.loader import explain_errors

    _apply_flags(keys, args)
    problems = list(find_conflicts({"window": keys.get("window")}))
    try:
        member = kind.model_validate(keys)
    except ValidationError as error:
        problems = explain_errors(error, kind) + problems
    else:
        if not problems:
            return member
    flags: dict[tuple[str | int, ...], str] = {flag.path: flag.name for flag in (*_PROPERTIES, *_WINDOW)}
    flags[("id",)] = "--structure"
    flags[("damper",)] = "--damper-position"
    lines = [f"{flags[problem.path]}: {problem.cause}" for problem in problems]
    raise InputError("\n".join(lines).replace("this key is", "this flag is").replace("the key", "the flag"))


def _apply_flags(keys: dict[str, Any], args: argparse.Namespace) -> None:
    for flag in (*_PROPERTIES, *_WINDOW):
        value = _given(args, flag.name)
        if value is not None:
            section = keys.setdefault(flag.path[0], {}) if len(flag.path) > 1 else keys
            section[flag.path[-1]] = value
    if args.frequency and ":" in args.frequency:
        keys["frequency_hz"] = _modes(args.frequency)


def _modes(text: str) -> dict[int, float]:
    """Frequencies by mode number, from text such as ``2:2.16,3:3.25``."""
    from shm_daemon.config.members import parse_known_modes

    pairs = [item.split(":") for item in text.split(",")]
    if any(len(pair) != 2 or not pair[1].strip() for pair in pairs):
        raise InputError(f"--frequency: write modes by number as 2:2.16,3:3.25, not {text[:40]!r}")
    try:
        return parse_known_modes((mode, frequency) for mode, frequency in pairs)
    except ValueError as error:
        raise InputError(f"--frequency: {error}") from None


def _given(args: argparse.Namespace, flag: str) -> str | None:
    value: str | None = getattr(args, flag[2:].replace("-", "_"))
    return value
