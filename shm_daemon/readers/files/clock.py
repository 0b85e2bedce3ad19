"""Settles the unit of a column of times, and with it the record's sample rate and start."""

import math
import re
from dataclasses import dataclass

import numpy as np

from shm_daemon.readers.files import labels
from shm_daemon.readers.files.coarse_times import EdgeCollector, contradicting_period
from shm_daemon.readers.files.record import RATE_CORRECTION, Column
from shm_daemon.readers.files.sampling import Sampling
from shm_daemon.util.errors import InputError
from shm_daemon.util.units import DAY_S, MINUTE_S

UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)  # The units in which loggers count time.
EPOCHS_S = (6e8, 4.2e9)  # 1989 to 2103. Smaller times count from some moment that the file does not tell.
SERIAL_DAYS = (3e4, 8e4)  # A spreadsheet's day numbers for about the same years.
SERIAL_DAY_OF_1970 = 25569
PLAUSIBLE_HZ = (4.0, 1e5)  # A guessed unit must give such a rate. The span is too narrow to admit days as seconds.
SLOWEST_HZ = 0.5  # No cable can be measured below this, so the label's unit must be wrong.
RATE_DIGITS = 7  # Beyond these, a measured rate shows only the rounding of its sums.
RATE_PRECISION = 0.001  # The largest standard error of a rate that is used, as a fraction; the force has twice this.
AGREEMENT_SIGMAS = 3.0  # A stated rate further than this from the measured one is contradicted.


@dataclass(frozen=True)
class Clock:
    """A record's sample rate, the Unix time of its first sample if that is known, and what was assumed for them."""

    rate_hz: float
    start: float | None
    notes: tuple[str, ...] = ()


def read_clock(path: str, column: Column, sampling: Sampling, origin: float | None, given_hz: float | None) -> Clock:
    """The rate and start that a column of times shows. Raises InputError if they are unclear or contradict ``--rate``.

    ``origin`` is the Unix time from which a column of dates was counted, and ``given_hz`` is ``--rate``.
    """
    expected_hz = given_hz or column.rate_hz
    notes = []
    if column.kind == "stamp":
        unit = _stamp_unit(path, column, sampling, expected_hz)
        start = None if origin is None else origin + sampling.first
    else:
        unit = _number_unit(path, column, sampling, expected_hz)
        start = _unix_time(sampling.first, unit)
        if not (start or expected_hz or labels.to_seconds(column.label) == unit):
            notes.append(f"the times in {column.label!r} were taken to be in {'days' if unit == DAY_S else 'seconds'}")
    measured_hz = float(f"{1 / (sampling.period * unit):.{RATE_DIGITS}g}")
    rate_hz, rate_notes = _choose_rate(f"{path}: the times in {column.label!r}", measured_hz, sampling, given_hz)
    return Clock(rate_hz, start, notes=(*notes, *rate_notes))


def second_length(column: Column) -> float:
    """The length of a second in the column's unit, as far as its form, numbers or label tell."""
    if column.kind == "stamp":
        return 1.0
    first = column.head[0]
    if epoch_units := _epoch_units(first):
        return 1 / epoch_units[0]
    if labelled := labels.to_seconds(column.label):
        return 1 / labelled
    if SERIAL_DAYS[0] < first < SERIAL_DAYS[1] and 0 < np.nanmax(column.head) - first < 1 / 24:
        return 1 / DAY_S
    return 1.0


def contradicting_rate(column: Column, collector: EdgeCollector, given_hz: float) -> float | None:
    """The rate that faulty times show, if they rule out ``given_hz`` in every unit that they may have."""
    units = [*UNITS_S, DAY_S]
    if column.kind == "stamp":
        units = [1.0, MINUTE_S] if _has_two_fields(column) else [1.0]
    rates = []
    for unit in units:
        period = contradicting_period(collector, 1 / (given_hz * unit))
        if period is None:
            return None
        rates.append(1 / (period * unit) if period > 0 else math.inf)
    return min(rates, key=lambda rate: abs(math.log(rate / given_hz)))


def _choose_rate(
    subject: str, measured_hz: float, sampling: Sampling, given_hz: float | None
) -> tuple[float, list[str]]:
    """The rate to use, of the measured one and ``--rate``, with notes. ``subject`` starts a message."""
    shown = f"{measured_hz:.6g} Hz"
    if sampling.coarse or sampling.error > RATE_PRECISION:
        shown = f"{measured_hz:.5g} ± {measured_hz * sampling.error:.2g} Hz"
    notes = []
    if sampling.pause:
        notes.append(
            f"the logger pauses between batches, so the rows were interpolated to an even {measured_hz:.5g} Hz"
        )
    elif sampling.coarse:
        notes.append(
            f"the times are too coarse to place single rows, so the rows were spaced evenly; counted against the "
            f"times, they come at {shown} (± {200 * sampling.error:.2g}% in force), and a loss of under "
            f"{sampling.coarse.least_gap:,} rows may not show"
        )
    precise = sampling.error <= RATE_PRECISION
    if given_hz is None:
        if precise:
            return measured_hz, notes
        raise InputError(
            f"{subject} give only {shown}, which leaves ± {200 * sampling.error:.2g}% in the force; "
            "use a longer record or finer times, or measure the sensor's true rate and give it with --rate"
        )
    difference = abs(given_hz / measured_hz - 1)
    if difference <= AGREEMENT_SIGMAS * sampling.error or math.isclose(given_hz, measured_hz, rel_tol=1e-6):
        return given_hz, notes
    if not precise:
        raise InputError(f"{subject} give {shown}, not {given_hz:g} Hz; use a longer record or finer times")
    if difference > RATE_CORRECTION:
        raise InputError(f"{subject} show that it is sampled at {shown}, not {given_hz:g} Hz; leave out --rate")
    if not sampling.coarse and _rate_may_correct(given_hz, sampling.period, measured_hz):
        noted = f"--rate overrides the {shown} at which the times were counted, and the force rests on it"
        return given_hz, [noted] if difference > RATE_PRECISION else []
    return measured_hz, [*notes, f"--rate {given_hz:g} was not used, since the times show {shown}"]


def _rate_may_correct(given_hz: float, period: float, measured_hz: float) -> bool:
    """Whether the times were only counted off at a nominal rate or step, so that ``--rate`` may know better."""
    if math.isclose(measured_hz, round(measured_hz), rel_tol=1e-6):
        return given_hz != float(f"{given_hz:.2g}")  # So round a rate is nominal itself, and no measurement.
    return math.isclose(period, round(period, 6), rel_tol=1e-9)


def _stamp_unit(path: str, column: Column, sampling: Sampling, given_hz: float | None) -> float:
    """Seconds per unit of a column of stamps: 60 if those like 17:08 prove to be hours and minutes, else 1."""
    per_unit = 1 / sampling.period
    if not _has_two_fields(column) or per_unit / MINUTE_S < PLAUSIBLE_HZ[0]:
        return 1.0
    if not given_hz:
        raise InputError(
            f"{path}: times such as {column.example!r} give {per_unit / MINUTE_S:.6g} Hz as hours and minutes, and "
            f"{per_unit:.6g} Hz as minutes and seconds; settle it with --rate"
        )
    return min((1.0, MINUTE_S), key=lambda unit: abs(math.log(given_hz * unit / per_unit)))


def _number_unit(path: str, column: Column, sampling: Sampling, given_hz: float | None) -> float:
    """Seconds per unit of the column: from its label, else from ``--rate``, else from the size of its numbers."""
    per_unit = 1 / sampling.period
    labelled = labels.to_seconds(column.label)
    epochs = _epoch_units(sampling.first)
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
            if abs(given_hz * unit / per_unit - 1) <= max(RATE_CORRECTION, AGREEMENT_SIGMAS * sampling.error):
                return unit
    guesses = epochs or [1.0]
    if sampling.first > SERIAL_DAYS[0]:
        guesses = [*guesses, DAY_S]
    for unit in guesses:
        if PLAUSIBLE_HZ[0] <= per_unit / unit <= PLAUSIBLE_HZ[1]:
            return unit
    cure = (
        f"no unit of time makes that {given_hz:g} Hz; check --rate" if given_hz else "give the sample rate with --rate"
    )
    raise InputError(
        f"{path}: {column.label!r} rises by {sampling.period:.6g} a row, in a unit that is not clear; {cure}, "
        "or put the unit in the header, as in time_ms"
    )


def _has_two_fields(column: Column) -> bool:
    """Whether the stamps are like 17:08, which may be hours and minutes or minutes and seconds."""
    return bool(re.fullmatch(r"\d+:\d\d", column.example.strip()))


def _epoch_units(time: float) -> list[float]:
    """The units in which ``time`` is a plausible Unix time."""
    return [unit for unit in UNITS_S if EPOCHS_S[0] < time * unit < EPOCHS_S[1]]


def _unix_time(time: float, unit: float) -> float | None:
    """``time`` in Unix seconds, or None if it counts from an unknown moment."""
    if unit == DAY_S and SERIAL_DAYS[0] < time < SERIAL_DAYS[1]:
        return (time - SERIAL_DAY_OF_1970) * DAY_S
    if EPOCHS_S[0] < time * unit < EPOCHS_S[1]:
        return time / round(1 / unit) if unit < 1 else time * unit
    return None
