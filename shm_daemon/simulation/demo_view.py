"""What the demo shows: the daemon's messages, as any consumer gets them, beside the simulator's truth."""

import json
from collections import deque
from typing import Any

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from shm_daemon.config.model import Config
from shm_daemon.service.session import Message
from shm_daemon.simulation.bridge import Incidents, SimulatedBridge
from shm_daemon.stream.plan import CURRENT_CYCLES

# Lines of the story under the table, which still fits a terminal of 24 rows.
STORY_LINES = 6

_HEADINGS = ("Cable", "True kN", "Estimate kN", "Error", "Hz", "Lost", "Quality", "Alerts")
_QUALITY_STYLES = {"good": "green", "degraded": "yellow", "none": "red", "waiting": "dim"}


class DemoView:
    def __init__(self, config: Config, bridge: SimulatedBridge, incidents: Incidents, speed: float) -> None:
        self.online = False
        self._bridge = bridge
        self._heading = (
            f"A simulated bridge at {speed:g}× real speed. "
            f"MQTT: {config.broker.host}:{config.broker.port}, shm/{config.site}/#"
        )
        self._page = [f"Web page: {config.http.url}"] if config.http else []
        self._forces: dict[str, dict[str, Any] | None] = {cable.id: None for cable in config.cables}
        self._firing: dict[str, set[str]] = {cable.id: set() for cable in config.cables}
        self._elapsed_s = 0.0
        self._to_come = deque(sorted(_narrate(incidents)))
        self._story: deque[Text] = deque(maxlen=STORY_LINES)
        self._unprinted: deque[str] = deque([self._heading, *self._page], maxlen=STORY_LINES)

    def receive(self, message: Message) -> None:
        body = json.loads(message.payload)
        if "rule" in body:
            firing = body["state"] == "firing"
            if body["cable"] is None:  # The site's alerts are on the host's clock.
                body["t"] = self._bridge.start + self._elapsed_s
            else:
                (self._firing[body["cable"]].add if firing else self._firing[body["cable"]].discard)(body["rule"])
            self._advance(body["t"])
            line = f"ALERT {body['rule']} {body['state']}: {body['message']}"
            self._tell(body["t"] - self._bridge.start, line, "bold red" if firing else "green")
        elif "cable" in body:
            self._advance(body["t"])
            self._forces[body["cable"]] = body
        else:
            self.online = body["state"] == "online"

    def screen(self) -> Group:
        """The picture for a terminal."""
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for heading in _HEADINGS:
            table.add_column(heading, justify="left" if heading in ("Cable", "Quality", "Alerts") else "right")
        for cable in self._forces:
            *cells, quality, alerts = self._row(cable)
            table.add_row(*map(Text, cells), Text(quality, _QUALITY_STYLES[quality]), Text(alerts, "bold red"))
        clock = Text(f"Bridge time {self._elapsed_s:.0f} s. Ctrl-C ends the demo.", "dim")
        return Group(*(Text(line, "bold") for line in (self._heading, *self._page)), clock, table, *self._story)

    def new_lines(self) -> list[str]:
        """For a file or pipe: what has happened since the last call, then each cable's state."""
        lines = list(self._unprinted)
        self._unprinted.clear()
        for cable, force in self._forces.items():
            if force:
                _, true, estimate, error, _, lost, quality, alerts = self._row(cable)
                found = f"force {estimate} kN ({error})" if estimate else "no force"
                lines.append(
                    f"{force['t'] - self._bridge.start:4.0f} s  {cable}  true {true} kN  {found}  lost {lost}  "
                    f"{quality}  {alerts}".rstrip()
                )
        return lines

    def _row(self, cable: str) -> tuple[str, ...]:
        force, alerts = self._forces[cable], " ".join(sorted(self._firing[cable]))
        if force is None:
            return cable, "", "", "", "", "", "waiting", alerts
        # The current force is that of a moment just before the window's end.
        lag_s = CURRENT_CYCLES / force["frequency_hz"] if force["frequency_hz"] else 0.0
        true_kn = self._bridge.true_force_kn(cable, force["t"] - lag_s)
        found = ("", "", "")
        if force["force_kn"] is not None:
            found = (
                f"{force['force_kn']:.0f} ± {force['force_std_kn']:2.0f}",
                f"{force['force_kn'] / true_kn - 1:+.1%}",
                f"{force['frequency_hz']:.3f}",
            )
        return cable, f"{true_kn:.0f}", *found, f"{force['missing_fraction']:.0%}", force["quality"], alerts

    def _advance(self, t: float) -> None:
        self._elapsed_s = max(self._elapsed_s, t - self._bridge.start)
        while self._to_come and self._to_come[0][0] <= self._elapsed_s:
            self._tell(*self._to_come.popleft(), "")

    def _tell(self, elapsed_s: float, what: str, style: str) -> None:
        line = f"{elapsed_s:4.0f} s  {what}"
        self._story.append(Text(line, style))
        self._unprinted.append(line)


def _narrate(incidents: Incidents) -> list[tuple[float, str]]:
    lines = [(at_s, f"simulator: a strand of {cable} breaks") for cable, at_s in incidents.breaks.items()]
    for sensor, (down_s, up_s) in incidents.outages.items():
        lines += [(down_s, f"simulator: sensor {sensor} drops out"), (up_s, f"simulator: sensor {sensor} is back")]
    return lines
