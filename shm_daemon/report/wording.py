"""Numbers, times and lists as the report writes them. Every time is in UTC, and nothing follows the locale."""

import itertools
import math
from collections.abc import Iterable
from datetime import UTC, datetime

from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

UNKNOWN = "–"
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
# Beyond this, a life says only that the counted cycles do not matter.
MAX_LIFE_YEARS = 1000


def number(value: float | None, digits: int = 4) -> str:
    """A number to ``digits`` significant digits, or to all those before the point."""
    if value is None or not math.isfinite(value):
        return UNKNOWN
    size = math.floor(math.log10(abs(float(f"{value:.{digits}g}")))) if value else digits
    return fixed(value, max(0, digits - 1 - size))


def fixed(value: float, decimals: int) -> str:
    return f"{value:z,.{decimals}f}".replace("-", "−")


def whole(value: float) -> str:
    return f"{value:,.0f}"


def signed(percent: float | None) -> str:
    if percent is None:
        return UNKNOWN
    plus = "+" if round(percent, 1) > 0 else ""
    return f"{plus}{fixed(percent, 1)}%"


def share(fraction: float) -> str:
    """A fraction in percent. Rounding never turns some into none or all."""
    percent = round(100 * fraction, 6)
    if 0 < percent < 0.1:
        return "<0.1%"
    if 99.9 < percent < 100:
        return ">99.9%"
    return f"{percent:z.1f}%"


def damage(value: float) -> str:
    if value == 0 or value >= 0.001:
        return number(value, 2)
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa}×{power(int(exponent))}"


def power(exponent: int) -> str:
    return "10" + str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def years(life: float) -> str:
    if life > MAX_LIFE_YEARS:
        return f">{MAX_LIFE_YEARS:,}"
    if 0 < life < 1:
        return "<1"
    to_two_digits = float(f"{life:.2g}")
    return f"{to_two_digits:,g}"


def day(t: float) -> str:
    return f"{day_and_month(t)} {datetime.fromtimestamp(t, UTC).year}"


def day_and_month(t: float) -> str:
    moment = datetime.fromtimestamp(t, UTC)
    return f"{moment.day} {MONTHS[moment.month - 1]}"


def minute(t: float) -> str:
    return f"{day(t)} {time_of_day(t)}"


def time_of_day(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%H:%M}"


def span(start: float, end: float) -> str:
    if start % DAY_S or end % DAY_S:
        return f"{minute(start)} up to {minute(end)}, UTC"
    if end - start == DAY_S:
        return f"{day(start)}, the whole day in UTC"
    return f"{day(start)} to {day(end - 1)}, both days included, in UTC"


def duration(seconds: float) -> str:
    """A time of a minute or more, rounded to its largest unit."""
    units = ((DAY_S, "day"), (HOUR_S, "hour"), (MINUTE_S, "minute"))
    unit_s, unit = next(each for each in units if seconds >= each[0])
    count = round(seconds / unit_s)
    return f"1 {unit}" if count == 1 else f"{count:,} {unit}s"


def names(items: Iterable[str], letters: int) -> str:
    """A list of as many names as fit in ``letters``, and at least one."""
    distinct = list(dict.fromkeys(items))
    lengths = itertools.accumulate(len(each) + len(", ") for each in distinct)
    count = max(1, len([length for length in lengths if length <= letters]))
    shown = ", ".join(distinct[:count])
    return f"{shown} and {len(distinct) - count:,} more" if len(distinct) > count else shown
