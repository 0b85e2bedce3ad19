"""The unit of a column of times, and with it the record's rate and start."""

from dataclasses import dataclass

from shm_daemon.errors import InputError
from shm_daemon.formats.files import labels
from shm_daemon.formats.files.record import RATE_CORRECTION, settle_rate
from shm_daemon.formats.files.sampling import Survey
from shm_daemon.formats.files.source import Column

DAY_S = 86400.0
UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
EPOCHS_S = (6e8, 4.2e9)  # 1989 to 2103. Smaller times count from some moment that the file does not tell.
SERIAL_DAYS = (3e4, 8e4)  # A spreadsheet's day numbers for about the same years.
SERIAL_DAY_OF_1970 = 25569
PLAUSIBLE_HZ = (4.0, 1e5)  # A guessed unit must give such a rate. The span is too narrow to admit days as seconds.
SLOWEST_HZ = 0.5  # No cable can be measured below this, so the label's unit must be wrong.
RATE_DIGITS = 7  # Beyond these, a measured rate shows only the rounding of its sums.


@dataclass(frozen=True)
class Clock:
    rate_hz: float
    start: float | None
    notes: tuple[str, ...] = ()


def read_clock(path: str, column: Column, survey: Survey, origin: float | None, given_hz: float | None) -> Clock:
    """``origin`` is the Unix time from which a column of dates was counted."""
    if column.kind == "stamp":
        unit, start = 1.0, None if origin is None else origin + survey.first
    else:
        unit, start = _unit(path, column, survey, given_hz or column.rate_hz), None
        if unit == DAY_S and SERIAL_DAYS[0] < survey.first < SERIAL_DAYS[1]:
            start = (survey.first - SERIAL_DAY_OF_1970) * DAY_S
        elif EPOCHS_S[0] < survey.first * unit < EPOCHS_S[1]:
            start = survey.first / round(1 / unit) if unit < 1 else survey.first * unit
    measured_hz = float(f"{1 / (survey.sampling.period * unit):.{RATE_DIGITS}g}")
    sure = column.kind == "stamp" or start or given_hz or column.rate_hz or labels.to_seconds(column.label) == unit
    notes = (
        () if sure else (f"the times in {column.label!r} were taken to be in {'days' if unit == DAY_S else 'seconds'}",)
    )
    return Clock(settle_rate(path, measured_hz, given_hz), start, notes)


def _unit(path: str, column: Column, survey: Survey, given_hz: float | None) -> float:
    """Seconds per unit of the column: from its label, else from ``--rate``, else from the size of its numbers."""
    per_unit = 1 / survey.sampling.period
    labelled = labels.to_seconds(column.label)
    epochs = [unit for unit in UNITS_S if EPOCHS_S[0] < survey.first * unit < EPOCHS_S[1]]
    # Unix seconds under the label time_ms may as well be a fast logger's third week.
    rivals = [unit for unit in epochs if unit != labelled and PLAUSIBLE_HZ[0] <= per_unit / unit <= PLAUSIBLE_HZ[1]]
    if labelled and per_unit / labelled >= SLOWEST_HZ:
        if not rivals:
            return labelled
        if not given_hz:
            raise InputError(
                f"{path}: the unit in {column.label!r} gives {per_unit / labelled:.6g} Hz, but its numbers look like "
                f"Unix times at {per_unit / rivals[0]:.6g} Hz; settle it with --rate"
            )
    if given_hz:
        for unit in (*UNITS_S, DAY_S):
            if abs(given_hz * unit / per_unit - 1) <= RATE_CORRECTION:
                return unit
    guesses = epochs or [1.0]
    for unit in guesses + [DAY_S] * (survey.first > SERIAL_DAYS[0]):
        if PLAUSIBLE_HZ[0] <= per_unit / unit <= PLAUSIBLE_HZ[1]:
            return unit
    cure = (
        f"no unit of time makes that {given_hz:g} Hz; check --rate" if given_hz else "give the sample rate with --rate"
    )
    raise InputError(
        f"{path}: {column.label!r} rises by {survey.sampling.period:.6g} a row, in a unit that is not clear; {cure}, "
        "or put the unit in the header, as in time_ms"
    )
