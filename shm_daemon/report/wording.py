"""Numbers, times and lists as the report writes them. Every time is in UTC, and nothing follows the locale."""

import itertools
import math
from collections.abc import Iterable
from datetime import UTC, datetime

from shm_daemon.report.period import Period
from shm_daemon.util.units import DAY_S, HOUR_S

UNKNOWN = "–"
MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
# Beyond this, a life says only that the counted cycles do not matter.
MAX_LIFE_YEARS = 1000


def number(value: float | None, digits: int = 4) -> str:
    """With ``digits`` significant ones, or all those before the point."""
    if value is None or not math.isfinite(value):
        return UNKNOWN
    size = math.floor(math.log10(abs(float(f"{value:.{digits}g}")))) if value else digits
    return fixed(value, max(0, digits - 1 - size))


def fixed(value: float, decimals: int) -> str:
    return f"{value:z,.{decimals}f}".replace("-", "−")


def signed(percent: float | None, decimals: int = 1) -> str:
    return UNKNOWN if percent is None else f"{'+' * (round(percent, decimals) > 0)}{fixed(percent, decimals)}%"


def share(fraction: float) -> str:
    """Rounding never turns some into none or all."""
    percent = round(100 * fraction, 6)
    return "<0.1%" if 0 < percent < 0.1 else ">99.9%" if 99.9 < percent < 100 else f"{percent:z.1f}%"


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
    return "<1" if 0 < life < 1 else f"{float(f'{life:.2g}'):,g}"


def day(t: float) -> str:
    moment = datetime.fromtimestamp(t, UTC)
    return f"{moment.day} {MONTHS[moment.month - 1]} {moment.year}"


def minute(t: float) -> str:
    return f"{day(t)} {datetime.fromtimestamp(t, UTC):%H:%M}"


def span(start: float, end: float) -> str:
    if start % DAY_S or end % DAY_S:
        return f"{minute(start)} up to {minute(end)}, UTC"
    if end - start == DAY_S:
        return f"{day(start)}, the whole day in UTC"
    return f"{day(start)} to {day(end - 1)}, both days included, in UTC"


def widening(period: Period) -> str | None:
    if (period.start, period.end) == period.asked:
        return None
    return f"The period was widened to whole steps of {duration(max(period.step_s, period.measure_step_s))}."


def duration(seconds: float) -> str:
    unit_s, unit = next(each for each in ((DAY_S, "day"), (HOUR_S, "hour"), (60, "minute")) if seconds >= each[0])
    return count(round(seconds / unit_s), unit)


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'s' * (amount != 1)}"


def names(items: Iterable[str], letters: int) -> str:
    """As many as fit, and at least one."""
    distinct = list(dict.fromkeys(items))
    shown = max(1, sum(length <= letters for length in itertools.accumulate(len(each) + 2 for each in distinct)))
    return ", ".join(distinct[:shown]) + (f" and {len(distinct) - shown:,} more" if len(distinct) > shown else "")
