"""What every reader returns, and the options that all of them treat alike."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from shm_daemon.readers.files.labels import without_unit
from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing, suggestion

CHUNK_SAMPLES = 16384  # Per channel: enough to hide Python's overhead, in a few megabytes.
RATE_CORRECTION = 0.02  # A fraction. A logger's clock can be this far off; a larger difference is a mistake.


@dataclass(frozen=True)
class Record:
    """Channels on one uniform grid, read from the file as they are needed.

    ``start`` is the first sample's Unix time, or None when the file does not tell it. Each call of ``chunks`` goes
    through the record from its first sample, in contiguous (channels, samples) arrays with NaN for what was lost.
    Accelerations whose unit the file names are in m/s². ``notes`` says what the reader left out or assumed.
    """

    format: str
    channels: tuple[str, ...]
    rate_hz: float
    start: float | None
    duration_s: float
    chunks: Callable[[], Iterator[Floats]]
    notes: tuple[str, ...] = ()


def settle_rate(path: Path | str, own_hz: float, given_hz: float | None) -> float:
    """The rate of a file that tells its own. ``--rate`` may correct its clock, but not contradict it."""
    if given_hz is not None and abs(given_hz / own_hz - 1) > RATE_CORRECTION:
        raise InputError(f"{path}: the file is sampled at {own_hz:.6g} Hz, not {given_hz:g} Hz; leave out --rate")
    return given_hz or own_hz


def pick_columns(path: Path | str, names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The places in ``names`` of the columns that ``--columns`` asks for."""
    picked: list[int] = []
    for name in (name.strip() for name in wanted):
        matches = (
            [index for index, known in enumerate(names) if known == name]
            or [
                index
                for index, known in enumerate(names)
                if name.casefold() in (known.casefold(), without_unit(known).casefold())
            ]
            or [index for index in range(len(names)) if name == str(index + 1)]
        )
        if not matches:
            raise InputError(f"{path}: --columns: there is no column {name!r}; {suggestion(name, names)}")
        if len(matches) > 1:
            numbers = listing([str(index + 1) for index in matches])
            raise InputError(f"{path}: --columns: {name!r} fits several columns; pick by number from {numbers}")
        if matches[0] in picked:
            raise InputError(f"{path}: --columns names {names[matches[0]]!r} twice")
        picked += matches
    if not picked:
        raise InputError(f"{path}: --columns names no column")
    return picked
