"""What the demo shows: the daemon's messages, as any consumer gets them, as a table and a story."""

import json
import textwrap
from collections import deque
from collections.abc import Iterable, Sequence

from rich.console import Group
from rich.table import Table
from rich.text import Text

from shm_daemon.config.site import Config
from shm_daemon.model.topics import Message
from shm_daemon.simulation.bridge import Incidents, SimulatedBridge
from shm_daemon.simulation.demo_rows import Body, Row, cable_row, mode_rows
from shm_daemon.util.units import DAY_S

# With this many lines of the story under the tables, all fits a terminal of 24 rows.
STORY_LINES = 5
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


class DemoView:
    """``notes`` are lines that stay under the heading."""

    def __init__(
        self, config: Config, bridge: SimulatedBridge, incidents: Incidents, speed: float, notes: Sequence[str] = ()
    ) -> None:
        self.online = False
        self._config, self._bridge = config, bridge
        self._heading = [
            f"A simulated bridge at {speed:g}× real speed. "
            f"MQTT: {config.broker.host}:{config.broker.port}, shm/{config.site}/#",
            *([f"Web page: {config.http.url}"] if config.http else []),
        ]
        self._notes = notes
        self._latest: dict[str, dict[str, Body]] = {member.id: {} for member in config.members}
        self._firing: dict[str, set[str]] = {member.id: set() for member in config.members}
        self._elapsed_s = 0.0
        self._to_come = deque(sorted(_narrate(incidents)))
        self._story: deque[list[Text]] = deque(maxlen=STORY_LINES)
        self._unprinted: deque[str] = deque([*self._heading, *notes], maxlen=4 * STORY_LINES)

    def receive(self, message: Message) -> None:
        body, (*_, owner, kind) = json.loads(message.payload), message.topic.split("/")
        if "rule" in body:
            firing = body["state"] == "firing"
            if body["cable"] is None:  # The site's alerts are on the host's clock.
                body["t"] = self._bridge.start + self._elapsed_s
            else:
                (self._firing[owner].add if firing else self._firing[owner].discard)(body["rule"])
            self._advance(body["t"])
            line = f"ALERT {body['rule']} {body['state']}: {body['message']}"
            self._tell(body["t"] - self._bridge.start, line, "bold red" if firing else "green")
        elif kind == "status":
            self.online = body["state"] == "online"
        else:
            self._advance(body["t"])
            self._latest[owner][kind] = body

    def screen(self) -> Group:
        """The picture for a terminal."""
        cables = self._cable_rows()
        air = [f", air at {row.figures['temperature']}" for row in cables if "temperature" in row.figures]
        story = list(self._story)
        while sum(map(len, story)) > STORY_LINES and len(story) > 1:
            del story[0]
        return Group(
            *(Text(line, "bold") for line in self._heading),
            *map(Text, self._notes),
            Text(f"Bridge time {self._elapsed_s:.0f} s{air[0] if air else ''}. Ctrl-C ends the demo.\n", "dim"),
            _table("Cable", _CABLE_COLUMNS, cables),
            Text(),
            _table("Mode", _MODE_COLUMNS, self._mode_rows()),
            Text(),
            *(line for lines in story for line in lines),
        )

    def new_lines(self) -> list[str]:
        """For a file or pipe: what has happened since the last call, then each cable's and mode's state."""
        lines = list(self._unprinted)
        self._unprinted.clear()
        for row in self._cable_rows():
            lines += self._plain(row, "force", "kN", ("lost",), ("temperature", "compensated", "drift", "Miner"))
        for row in self._mode_rows():
            lines += self._plain(row, "found", "Hz", ("shift",))
        return lines

    def _plain(self, row: Row, found: str, unit: str, first: Iterable[str], below: Iterable[str] = ()) -> list[str]:
        """The alerts have had lines of their own."""
        if row.t is None:
            return []
        figures = row.figures

        def named(keys: Iterable[str]) -> list[str]:
            return [f"{key} {figures[key]}" for key in keys if key in figures]

        estimate = f"{found} {figures['estimate']} {unit} ({figures['error']})" if "error" in figures else "no estimate"
        parts = [f"true {figures['true']} {unit}", estimate, *named(first), row.quality], named(below)
        return [f"{_when(row.t - self._bridge.start)}{row.name}  {'  '.join(part)}" for part in parts if part]

    def _cable_rows(self) -> list[Row]:
        names = (cable.id for cable in self._config.cables)
        return [cable_row(self._bridge, name, self._latest[name], self._firing[name]) for name in names]

    def _mode_rows(self) -> list[Row]:
        return [
            row
            for name in (structure.id for structure in self._config.structures)
            for row in mode_rows(self._bridge, name, self._latest[name].get("modes"), self._firing[name])
        ]

    def _advance(self, t: float) -> None:
        self._elapsed_s = max(self._elapsed_s, t - self._bridge.start)
        while self._to_come and self._to_come[0][0] <= self._elapsed_s:
            self._tell(*self._to_come.popleft(), "")

    def _tell(self, elapsed_s: float, what: str, style: str) -> None:
        lines = textwrap.wrap(what, WIDTH, initial_indent=_when(elapsed_s), subsequent_indent=" " * _TIME_WIDTH)
        self._story.append([Text(line, style) for line in lines])
        self._unprinted += lines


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
    """The past is told in days."""
    return f"{elapsed_s / DAY_S:4.0f} d  " if elapsed_s < 0 else f"{elapsed_s:4.0f} s  "


def _narrate(incidents: Incidents) -> list[tuple[float, str]]:
    lines = [(at_s, f"simulator: a strand of {cable} breaks") for cable, at_s in incidents.breaks.items()]
    for sensor, (down_s, up_s) in incidents.outages.items():
        lines += [(down_s, f"simulator: sensor {sensor} drops out"), (up_s, f"simulator: sensor {sensor} is back")]
    for structure, (number, at_s) in incidents.drops.items():
        lines.append((at_s, f"simulator: mode {number} of the {structure} drops"))
    for cable, (share, days) in incidents.losses.items():
        lines.append((-days * DAY_S, f"simulator: {cable} begins to lose {share:.1%} of its force, slowly"))
    return lines
