"""Writes the text of a new configuration, with comments, from a schedule."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from shm_daemon.readers.schedule.cables import Schedule
from shm_daemon.util.text import printable

# Text that no reader of YAML takes for a number, a date, a truth value or nothing.
_PLAIN = re.compile(r"(?!(y|n|yes|no|on|off|true|false|null)$)[a-z][\w.-]*", re.IGNORECASE | re.ASCII)

# So that a new configuration notices a break. It is above what a day's weather does to a stay.
CHANGE_PERCENT = 5

_SITE = """\
site: {site}  # The id in every topic.
broker:
  host: 127.0.0.1
  port: 1883
# state_dir: /var/lib/shm-daemon  # Where the daemon keeps what must outlast a restart.

# length_m is the free length between the anchorages, and mass_kg_per_m includes sheath and filler. An error of 1% in
# the length or in a sensor's rate_hz is 2% in force. design_force_kn is only a hint for the search.
#
# A sensor sends to shm/<site>/sensors/<id>, unless it is given a topic of its own.
#
# force_change_percent raises an alert when the force moves this far from the cable's own baseline. {change} is only a
# start: the owner should choose it, and may add fixed limits such as force_high_kn: 5200 and force_low_kn: 3400.
cables:"""


def render_config(schedule: Schedule, source: str, site: str) -> str:
    """The configuration of ``site``. ``source`` is the name of the schedule's file."""
    comments = [f"Made from the cable schedule {source!r}. Check it with: shm-daemon check -c FILE"]
    comments += [f"Note: {note}" for note in schedule.notes]
    lines = [
        *(f"# {printable(comment)}" for comment in comments),
        "",
        _SITE.format(site=_scalar(site), change=CHANGE_PERCENT),
    ]
    return "\n".join([*lines, *(line for cable in schedule.cables for line in _cable_lines(cable))]) + "\n"


def _cable_lines(keys: dict[str, Any]) -> Iterator[str]:
    for key, value in keys.items():
        if key not in ("sensors", "alerts"):
            yield f"  {'-' if key == 'id' else ' '} {key}: {_scalar(value)}"
    yield "    sensors:"
    yield from (f"      - {_mapping(sensor)}" for sensor in keys["sensors"])
    alerts = {**keys.get("alerts", {}), "force_change_percent": CHANGE_PERCENT}
    yield f"    alerts: {_mapping(alerts)}"


def _mapping(keys: dict[str, Any]) -> str:
    return "{" + ", ".join(f"{key}: {_scalar(value)}" for key, value in keys.items()) + "}"


def _scalar(value: str | float) -> str:
    """A value as YAML: a number with no exponent, or text, in quotes if it needs them."""
    if not isinstance(value, str):
        return np.format_float_positional(value, trim="-")
    # Python spells an unprintable character as YAML does.
    return value if _PLAIN.fullmatch(value) else '"' + printable(re.sub(r'["\\]', r"\\\g<0>", value)) + '"'
