"""Dates and times of day, as loggers and spreadsheets write them."""

import re
from datetime import date

from shm_daemon.util.units import DAY_S, HOUR_S

LAST_MINUTE = 23 * 60 + 59

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = (
    rf"\d{{1,4}}[-/.年] ?\d{{1,2}}[-/.月] ?\d{{1,4}}日?"
    rf"|\d{{1,2}}[-/ ]{_MONTH}[-/ ]\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}}"
)
_IS_DATE = re.compile(_DATE, re.IGNORECASE)
_STAMP = re.compile(
    rf"(?:({_DATE})(?:,? +|[T_-]))?(\d{{1,3}}):(\d\d)(?::(\d\d))?(?:[.,](\d+)|:(\d{{3}}))?"
    r" ?([AP]M)? ?(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)
_EPOCH = date(1970, 1, 1).toordinal()


def is_date(text: str) -> bool:
    return bool(_IS_DATE.fullmatch(text))


def is_stamp(text: str) -> bool:
    return bool(_STAMP.fullmatch(text))


class StampReader:
    """Reads one file's stamps, in order, as seconds from the midnight before the first.

    Whether 01/02 is in January or February stays open until a later date settles it, since only ``origin`` depends
    on it. A stamp with no zone is taken as UTC.
    """

    def __init__(self) -> None:
        self._first_days: dict[str, int] = {}  # The first date, in each order of day and month that is still possible.
        self._date = ""
        self._days = 0
        self._previous = 0.0
        self._wrapped = 0

    @property
    def origin(self) -> float | None:
        """The Unix time of that midnight, or None where there is no date or it has two readings."""
        days = set(self._first_days.values())
        return float(days.pop() * DAY_S) if len(days) == 1 else None

    def read(self, text: str) -> float:
        match = _STAMP.fullmatch(text)
        if not match:
            raise ValueError(f"{text[:40]!r} is not a time")
        day, hours, minutes, seconds, fraction, millis, half, sign, zone_hours, zone_minutes = match.groups()
        cycle = DAY_S
        if seconds is None and not day and not half:  # A spreadsheet shows fractions of a second as mm:ss.0.
            hours, minutes, seconds, cycle = "0", hours, minutes, HOUR_S
        hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
        time = hour * HOUR_S + int(minutes) * 60 + int(seconds or 0) + float(f"0.{fraction or millis or 0}")
        if sign:
            time -= int(f"{sign}1") * (int(zone_hours) * HOUR_S + int(zone_minutes or 0) * 60)
        if day:
            if day != self._date:
                self._turn_to(day)
            return self._days * DAY_S + time
        if time < self._previous - 0.9 * cycle:
            self._wrapped += cycle
        elif cycle == HOUR_S and (self._previous, time) == (LAST_MINUTE, 0):
            self._wrapped += LAST_MINUTE + 1  # They were hours and minutes, and it is midnight.
        self._previous = time
        return self._wrapped + time

    def _turn_to(self, day: str) -> None:
        readings = _readings(day)
        if not self._date:
            self._first_days = readings
        elapsed = {order: readings[order] - first for order, first in self._first_days.items() if order in readings}
        if not elapsed:
            raise ValueError(f"{day!r} is not a date" + " in the form of those before it" * bool(self._date))
        # The next date of a record is the nearest one.
        self._date, self._days = day, min(elapsed.values(), key=lambda days: abs(days - self._days))
        self._first_days = {order: self._first_days[order] for order in elapsed if elapsed[order] == self._days}


def _readings(day: str) -> dict[str, int]:
    """The date as days from 1970, in each order of year, month and day that gives a real date."""
    parts = re.findall(r"\d+|[a-z]+", day.lower())
    if len(parts[0]) == 4 and parts[0].isdigit():
        orders = ["ymd"]
    elif parts[0].isalpha():
        orders = ["mdy"]
    elif parts[1].isalpha() or "." in day:
        orders = ["dmy"]
    else:
        orders = ["dmy", "mdy"] if len(parts[2]) == 4 else ["dmy", "mdy", "ymd"]
    readings = {}
    for order in orders:
        year, month, number = (parts[order.index(letter)] for letter in "ymd")
        try:
            month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            readings[order] = date(int(year) + 2000 * (len(year) <= 2), month_number, int(number)).toordinal() - _EPOCH
        except ValueError:
            continue
    return readings
