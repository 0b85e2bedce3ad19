"""What the demo shows: the daemon's messages beside the simulator's truth, as tables and a log of events.

It takes the messages from the broker, as any consumer would.
"""

import json
import textwrap
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

from shm_daemon.config.site import Config
from shm_daemon.model.topics import Message
from shm_daemon.simulation.bridge import Incidents, SimulatedBridge
from shm_daemon.stream.plan import CURRENT_CYCLES
from shm_daemon.util.units import DAY_S

# With this many lines of the log under the tables, all fits a terminal of 24 rows.
LOG_LINES = 5
WIDTH = 80
TOPICS = ("cables/+/force", "cables/+/trend", "cables/+/fatigue", "structures/+/modes", "alerts/+/+", "status")

# The heading of each figure's column.
_CABLE_COLUMNS = {
    "true": "True kN",
    "estimate": "Force kN",
    "error": "Error",
    "compensated": "Compensated",
    "drift": "Drift",
    "Miner": "Miner",
}
_MODE_COLUMNS = {"true": "True Hz", "estimate": "Found Hz", "error": "Error", "shift": "Shift"}
# Of the figures' columns, so that they stand still and the two tables line up.
_WIDTHS = (7, 10, 6, 11, 6, 7)
_QUALITY_STYLES = {"good": "green", "degraded": "yellow", "none": "red", "waiting": "dim"}
_TIME_WIDTH = len("9999 s  ")

Body = Mapping[str, Any]
"""A decoded message."""


@dataclass(frozen=True)
class Row:
    """One line of a table, for a cable or a mode.

    ``t`` is None before the first result. ``figures`` are those that are known, by their names in a plain line.
    """

    name: str
    t: float | None
    quality: str
    alerts: str
    figures: Mapping[str, str] = field(default_factory=dict)


class DemoView:
    """The latest messages of the demo's daemon, as text. ``notes`` are lines that stay under the heading."""

    def __init__(
        self, config: Config, bridge: SimulatedBridge, incidents: Incidents, speed: float, notes: Sequence[str] = ()
    ) -> None:
        self.online = False
        self._config = config
        self._bridge = bridge
        self._heading = [
            f"A simulated bridge at {speed:g}× real speed. "
            f"MQTT: {config.broker.host}:{config.broker.port}, shm/{config.site}/#",
        ]
        if config.http:
            self._heading.append(f"Web page: {config.http.url}")
        self._notes = notes
        self._latest: dict[str, dict[str, Body]] = {member.id: {} for member in config.members}
        self._firing: dict[str, set[str]] = {member.id: set() for member in config.members}
        self._elapsed_s = 0.0
        self._coming_incidents = deque(sorted(_incident_lines(incidents)))
        self._log: deque[list[Text]] = deque(maxlen=LOG_LINES)
        self._unprinted: deque[str] = deque([*self._heading, *notes], maxlen=4 * LOG_LINES)

    def receive(self, message: Message) -> None:
        body = json.loads(message.payload)
        *_, member, kind = message.topic.split("/")
        if "rule" in body:
            self._receive_alert(member, body)
        elif kind == "status":
            self.online = body["state"] == "online"
        else:
            self._advance(body["t"])
            self._latest[member][kind] = body

    def screen(self) -> Group:
        """The picture for a terminal."""
        cables = self._cable_rows()
        air = [f", air at {row.figures['temperature']}" for row in cables if "temperature" in row.figures]
        log = list(self._log)
        while sum(map(len, log)) > LOG_LINES and len(log) > 1:
            del log[0]
        return Group(
            *(Text(line, "bold") for line in self._heading),
            *map(Text, self._notes),
            Text(f"Bridge time {self._elapsed_s:.0f} s{air[0] if air else ''}. Ctrl-C ends the demo.\n", "dim"),
            _table("Cable", _CABLE_COLUMNS, cables),
            Text(),
            _table("Mode", _MODE_COLUMNS, self._mode_rows()),
            Text(),
            *(line for lines in log for line in lines),
        )

    def new_lines(self) -> list[str]:
        """For a file or pipe: what has happened since the last call, then each cable's and mode's state."""
        lines = list(self._unprinted)
        self._unprinted.clear()
        for row in self._cable_rows():
            lines += self._plain(
                row, "force", "kN", beside=("lost",), below=("temperature", "compensated", "drift", "Miner")
            )
        for row in self._mode_rows():
            lines += self._plain(row, "found", "Hz", beside=("shift",))
        return lines

    def _receive_alert(self, member: str, alert: Body) -> None:
        firing = alert["state"] == "firing"
        t = alert["t"]
        if alert["cable"] is None:  # The site's alerts are on the host's clock.
            t = self._bridge.start + self._elapsed_s
        elif firing:
            self._firing[member].add(alert["rule"])
        else:
            self._firing[member].discard(alert["rule"])
        self._advance(t)
        line = f"ALERT {alert['rule']} {alert['state']}: {alert['message']}"
        self._add_to_log(t - self._bridge.start, line, "bold red" if firing else "green")

    def _plain(self, row: Row, label: str, unit: str, beside: Iterable[str], below: Iterable[str] = ()) -> list[str]:
        """A row as one or two lines, with figures ``beside`` its estimate and ``below`` it. Its alerts are left out."""
        if row.t is None:
            return []
        figures = row.figures

        def named(keys: Iterable[str]) -> list[str]:
            return [f"{key} {figures[key]}" for key in keys if key in figures]

        estimate = f"{label} {figures['estimate']} {unit} ({figures['error']})" if "error" in figures else "no estimate"
        first_line = [f"true {figures['true']} {unit}", estimate, *named(beside), row.quality]
        prefix = f"{_when(row.t - self._bridge.start)}{row.name}  "
        return [prefix + "  ".join(parts) for parts in (first_line, named(below)) if parts]

    def _cable_rows(self) -> list[Row]:
        names = (cable.id for cable in self._config.cables)
        return [_cable_row(self._bridge, name, self._latest[name], self._firing[name]) for name in names]

    def _mode_rows(self) -> list[Row]:
        return [
            row
            for name in (structure.id for structure in self._config.structures)
            for row in _rows_of_modes(self._bridge, name, self._latest[name].get("modes"), self._firing[name])
        ]

    def _advance(self, t: float) -> None:
        """Move the bridge's time on to ``t``, and log the incidents that are due by then."""
        self._elapsed_s = max(self._elapsed_s, t - self._bridge.start)
        while self._coming_incidents and self._coming_incidents[0][0] <= self._elapsed_s:
            at_s, what = self._coming_incidents.popleft()
            self._add_to_log(at_s, what, style="")

    def _add_to_log(self, elapsed_s: float, what: str, style: str) -> None:
        lines = textwrap.wrap(what, WIDTH, initial_indent=_when(elapsed_s), subsequent_indent=" " * _TIME_WIDTH)
        self._log.append([Text(line, style) for line in lines])
        self._unprinted += lines


def _cable_row(bridge: SimulatedBridge, cable: str, latest: Mapping[str, Body], firing: Set[str]) -> Row:
    """A cable's row. ``latest`` has its messages by the last part of their topics."""
    figures: dict[str, str] = {}
    if force := latest.get("force"):
        # The current force is that of a moment just before the window's end.
        lag_s = CURRENT_CYCLES / force["frequency_hz"] if force["frequency_hz"] else 0.0
        true_kn = bridge.true_force_kn(cable, force["t"] - lag_s)
        figures |= {"true": f"{true_kn:.0f}", "lost": f"{force['missing_fraction']:.0%}"}
        if force["force_kn"] is not None:
            figures["estimate"] = f"{force['force_kn']:.0f} ± {force['force_std_kn']:2.0f}"
            figures["error"] = f"{force['force_kn'] / true_kn - 1:+.1%}"
        if force["temperature_c"] is not None:
            figures["temperature"] = f"{force['temperature_c']:.1f} °C"
        if force["compensated_force_kn"] is not None:
            figures["compensated"] = f"{force['compensated_force_kn']:.0f} kN"
        elif force["compensation"] != "active":
            figures["compensated"] = "learning" if force["compensation"] == "learning" else "no reading"
    if (percent := latest.get("trend", {}).get("drift_percent")) is not None:
        figures["drift"] = f"{percent:+.1f}%"
    if totals := latest.get("fatigue"):
        figures["Miner"] = f"{totals['damage']:.1e}" if totals["damage"] else "0"
    return Row(
        name=cable,
        t=force["t"] if force else None,
        quality=force["quality"] if force else "waiting",
        alerts=" ".join(sorted(firing)),
        figures=figures,
    )


def _rows_of_modes(bridge: SimulatedBridge, structure: str, result: Body | None, firing: Set[str]) -> Iterator[Row]:
    """A row for each true mode of a structure. An alert that is no single mode's stands beside each."""
    modes = {mode["mode"]: mode for mode in result["modes"]} if result else {}
    common = {rule for rule in firing if not rule.startswith("mode_shift_")}
    t = result["t"] if result else None
    for number, true_hz in enumerate(bridge.true_modes_hz(structure, t or bridge.start), start=1):
        figures = {"true": f"{true_hz:.3f}"}
        mode = modes.get(number)
        if mode and mode["frequency_hz"] is not None:
            figures["estimate"] = f"{mode['frequency_hz']:.3f}"
            figures["error"] = f"{mode['frequency_hz'] / true_hz - 1:+.1%}"
            figures["shift"] = "learning" if mode["shift_percent"] is None else f"{mode['shift_percent']:+.1f}%"
        alerts = " ".join(sorted(common | ({f"mode_shift_{number}"} & set(firing))))
        yield Row(f"{structure} {number}", t, mode["quality"] if mode else "waiting", alerts, figures)


def _table(subject: str, columns: dict[str, str], rows: Iterable[Row]) -> Table:
    table = Table(box=None, padding=(0, 1, 0, 0), pad_edge=False, header_style="bold")
    table.add_column(subject, min_width=len("deck 1"))
    for heading, width in zip(columns.values(), _WIDTHS, strict=False):
        table.add_column(heading, justify="right", min_width=width, no_wrap=True)
    table.add_column("Quality", min_width=len("degraded"))
    table.add_column("Alerts")
    for row in rows:
        cells = row.name, *(row.figures.get(key, "") for key in columns)
        table.add_row(*map(Text, cells), Text(row.quality, _QUALITY_STYLES[row.quality]), Text(row.alerts, "bold red"))
    return table


def _when(elapsed_s: float) -> str:
    """A time from the start, in seconds. One before it is in days."""
    return f"{elapsed_s / DAY_S:4.0f} d  " if elapsed_s < 0 else f"{elapsed_s:4.0f} s  "


def _incident_lines(incidents: Incidents) -> list[tuple[float, str]]:
    """A line for each incident, with its time from the start."""
    lines = [(at_s, f"simulator: a strand of {cable} breaks") for cable, at_s in incidents.breaks.items()]
    for sensor, (down_s, up_s) in incidents.outages.items():
        lines += [(down_s, f"simulator: sensor {sensor} drops out"), (up_s, f"simulator: sensor {sensor} is back")]
    for structure, (number, at_s) in incidents.drops.items():
        lines.append((at_s, f"simulator: mode {number} of the {structure} drops"))
    for cable, (share, days) in incidents.losses.items():
        lines.append((-days * DAY_S, f"simulator: {cable} begins to lose {share:.1%} of its force, slowly"))
    return lines
