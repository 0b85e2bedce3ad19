"""Show the open alerts and every cable's force, from the running daemon."""

import argparse
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.formats.names import listing, printable

if TYPE_CHECKING:
    from shm_daemon.service.live.status import CableStatus

_HEADINGS = ("State", "Cable", "Force kN", "vs design", "Quality", "Age s", "Notes")
# A table for a file or pipe is never folded.
_PIPE_COLUMNS = 1000
# Sensors' times further from the host's than a slow link explains are pointed out.
_CLOCK_NOTE_S = 300.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the daemon's configuration")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.config.loader import load_config
    from shm_daemon.service.governor import LATE_S
    from shm_daemon.service.live.status import STATES
    from shm_daemon.service.live.survey import survey

    config = load_config(args.config)
    found = survey(config)
    if not found.answers:
        absent = f"the daemon of site {config.site} is not running on this computer, so no force is current"
        print(*map(printable, found.troubles or [absent]), sep="\n", file=sys.stderr)
        return 1

    cables = sorted((cable for each in found.answers for cable in each.cables), key=lambda it: STATES.index(it.state))
    states = [cable.state for cable in cables]
    tally = [f"{states.count(state)} {state}" for state in STATES if state in states]
    answered = {cable.id for cable in cables}
    unknown = [cable.id for cable in config.cables if cable.id not in answered]
    print(printable(f"{config.site}: {', '.join([*tally, f'{len(unknown)} unknown'] if unknown else tally)}"))
    for answer in found.answers:
        whose = f"shard {answer.shard}: " if answer.shard else ""
        for problem in answer.problems:
            print(printable(f"PROBLEM {whose}{problem}"))
        if answer.lag_s >= LATE_S:
            print(printable(f"LATE {whose}samples wait {answer.lag_s:.0f} s to be analysed"))
        for alert in answer.alerts:
            marks = "".join(f" ({mark})" for mark in ("acknowledged", "shelved") if alert.get(mark))
            message = alert["message"] if alert["cable"] else whose + alert["message"]
            print(printable(f"{alert['severity'].upper()} {alert['rule']}{marks}: {message}"))
    _print_table(cables)
    if unknown:
        cause = "their shard is stopped or runs elsewhere, or the daemon has not reloaded this file"
        lines = [*found.troubles, f"no daemon here answers for {listing(unknown)}: {cause}"]
        print(*map(printable, lines), sep="\n", file=sys.stderr)
    return 1 if unknown else 0


def _print_table(cables: "list[CableStatus]") -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for heading in _HEADINGS:
        table.add_column(heading, justify="right" if heading in ("Force kN", "vs design", "Age s") else "left")
    for cable in cables:
        style = {"ok": "", "critical": "bold red"}.get(cable.state, "yellow")
        table.add_row(*(Text(printable(cell)) for cell in _cells(cable)), style=style)
    console = Console(width=None if sys.stdout.isatty() else _PIPE_COLUMNS)
    with console.capture() as drawn:
        console.print("", table)
    print(*(line.rstrip() for line in drawn.get().splitlines()), sep="\n")


def _cells(cable: "CableStatus") -> tuple[str, ...]:
    """A stale force is no force: it appears among the notes alone."""
    if cable.age_s is None or cable.t is None:
        return cable.state, cable.id, "", "", "", "", "no result yet"
    age, force = f"{cable.age_s:.0f}", "" if cable.force_kn is None else f"{cable.force_kn:.5g}"
    if cable.stale:
        return cable.state, cable.id, "", "", "stale", age, f"the last force was {force} kN" if force else ""
    off = f"{cable.force_kn / cable.design_force_kn - 1:+.1%}" if cable.force_kn and cable.design_force_kn else ""
    faults = [f"{sensor['sensor']} {sensor['state']}" for sensor in cable.sensors if sensor.get("faults")]
    notes = [*cable.reasons, *faults]
    if abs(cable.t + cable.age_s - time.time()) > _CLOCK_NOTE_S:
        notes.append(time.strftime("samples dated %Y-%m-%d %H:%M UTC", time.gmtime(cable.t)))
    return cable.state, cable.id, force, off, cable.quality, age, ", ".join(notes)
