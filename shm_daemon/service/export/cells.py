"""Cells that a spreadsheet shows, and never runs."""

import re
from datetime import UTC, datetime

# What a double holds of the store's 32-bit series, and more than any force is known to.
DIGITS = 7

# Where a formula could start: at the start of the text, or after what a spreadsheet in another locale takes for the
# end of a cell. The signs include their full-width forms.
_FORMULA = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[-=+@－＝＋＠])""")


def cell(value: float | str | None) -> str:
    """An apostrophe marks what follows it as text."""
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", value)
    return "" if value is None else f"{value:.{DIGITS}g}"


def time_utc(t: float) -> str:
    return datetime.fromtimestamp(t, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
