"""Show the open alerts and every cable's force and every structure's modes, from the running daemon."""

import argparse
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shm_daemon.cli.daemon_commands import load_leniently
from shm_daemon.util.text import listing, printable

if TYPE_CHECKING:
    from shm_daemon.config.site import Config
    from shm_daemon.status.site_status import CableStatus, MemberStatus, SiteStatus, StructureStatus
    from shm_daemon.status.status_socket import StatusAnswers

_CABLE_HEADINGS = ("State", "Cable", "Force kN", "vs design", "Quality", "Age s", "Notes")
_STRUCTURE_HEADINGS = ("State", "Structure", "Modes Hz", "Quality", "Age s", "Notes")
_COMPENSATION_NOTES = {"learning": "compensation is learning", "no_temperature": "no temperature, so not compensated"}
_UNITS = {"force_low": "kN", "force_high": "kN", "vibration_high": "m/s2"}
# A table for a file or pipe is never folded.
_PIPE_COLUMNS = 1000
# Sensors' times further from the host's than a slow link explains are pointed out.
_CLOCK_NOTE_S = 300.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the daemon's configuration")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.daemon.overload import LATE_S
    from shm_daemon.status.site_status import STATES, CableStatus, StructureStatus

    config, found = _ask(load_leniently(args.config))
    if not found.answers:
        whose = f"the daemon of site {config.site}" if config.site else "the daemon"
        absent = f"{whose} is not running on this computer, so no force is current"
        print(*map(printable, found.troubles or [absent]), sep="\n", file=sys.stderr)
        return 1

    members = sorted((it for each in found.answers for it in each.members), key=lambda it: STATES.index(it.state))
    states = [member.state for member in members]
    tally = [f"{states.count(state)} {state}" for state in STATES if state in states]
    answered = {member.id for member in members}
    unknown = [member.id for member in config.members if member.id not in answered]
    print(printable(f"{config.site}: {', '.join([*tally, f'{len(unknown)} unknown'] if unknown else tally)}"))
    for answer in found.answers:
        whose = f"shard {answer.shard}: " if answer.shard else ""
        for problem in answer.problems:
            print(printable(f"PROBLEM {whose}{problem}"))
        if answer.lag_s >= LATE_S:
            print(printable(f"LATE {whose}samples wait {answer.lag_s:.0f} s to be analysed"))
        for alert in answer.alerts:
            print(printable(_alert_line(alert, answer, whose)))
    if cables := [_cable_cells(it) for it in members if isinstance(it, CableStatus)]:
        _print_table(_CABLE_HEADINGS, cables)
    if structures := [_structure_cells(it) for it in members if isinstance(it, StructureStatus)]:
        _print_table(_STRUCTURE_HEADINGS, structures)
    if lines := list(_rule_lines(members)):
        print("", "Rules", *map(printable, lines), sep="\n")
    if unknown:
        cause = "their shard is stopped or runs elsewhere, or the daemon has not reloaded this file"
        lines = [*found.troubles, f"no daemon here answers for {listing(unknown)}: {cause}"]
        print(*map(printable, lines), sep="\n", file=sys.stderr)
    if not config.members and (missing := _missing_shards(found)):
        print(*map(printable, [*found.troubles, f"no answer from shard {listing(missing)}"]), sep="\n", file=sys.stderr)
        return 1
    return 1 if unknown else 0


def _ask(config: "Config") -> tuple["Config", "StatusAnswers"]:
    """The daemon that holds the ``state_dir`` is the one that is meant, even if the file names another site."""
    from shm_daemon.status.status_socket import ask_daemons

    found = ask_daemons(config)
    if not found.answers and config.state_dir and (site := _site_in(config.state_dir)):
        if config.site:
            print(printable(f"warning: the daemon has the site {site!r}, not {config.site!r}"), file=sys.stderr)
        config = config.model_copy(update={"site": site})
        found = ask_daemons(config)
    return config, found


def _site_in(state_dir: Path) -> str | None:
    import msgspec

    from shm_daemon.config.shards import state_folders
    from shm_daemon.status import status_socket
    from shm_daemon.status.site_status import SiteStatus

    for folder in state_folders(state_dir):
        with suppress(OSError, msgspec.DecodeError):
            return msgspec.json.decode(status_socket.read(folder), type=SiteStatus).site
    return None


def _missing_shards(found: "StatusAnswers") -> list[str]:
    """Where the file gives no cables to count, these alone show that the picture is incomplete."""
    heard = {answer.shard for answer in found.answers if answer.shard}
    counts = {int(shard.partition("/")[2]) for shard in heard}
    return sorted({f"{number + 1}/{count}" for count in counts for number in range(count)} - heard)


def _alert_line(alert: Mapping[str, Any], site: "SiteStatus", whose: str) -> str:
    """With the rule's present figures, which the published alert may be behind."""
    marks = "".join(f" ({mark})" for mark in ("acknowledged", "shelved") if alert.get(mark))
    message = alert["message"] if alert["cable"] else whose + alert["message"]
    for rule in (rule for member in site.members if member.id == alert["cable"] for rule in member.rules):
        if rule.rule == alert["rule"] and rule.message and rule.worst is not None:
            unit = _UNITS.get(rule.rule)
            message = f"{rule.message}; worst " + (f"{rule.worst:.4g} {unit}" if unit else f"{rule.worst:+.1f}%")
    return f"{alert['severity'].upper()} {alert['rule']}{marks}: {message}"


def _rule_lines(members: Sequence["MemberStatus"]) -> Iterator[str]:
    """Each rule by its state and the cause, with the members of which that holds."""
    from shm_daemon.alerts.statuses import grouped

    for rule, ids in grouped((member.id, member.rules) for member in members):
        cause = f"until {_date(rule.shelved_until)}" if rule.shelved_until else rule.cause
        state = rule.state.replace("_", " ") + (f" ({cause})" if cause and rule.state != "not_set" else "")
        yield f"{rule.rule} {state}: {'all' if len(ids) == len(members) > 1 else listing(sorted(ids))}"


def _print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A row starts with its state."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right" if heading in ("Force kN", "vs design", "Age s") else "left")
    for row in rows:
        style = {"ok": "", "critical": "bold red"}.get(row[0], "yellow")
        table.add_row(*(Text(printable(cell)) for cell in row), style=style)
    console = Console(width=None if sys.stdout.isatty() else _PIPE_COLUMNS)
    with console.capture() as drawn:
        console.print("", table)
    print(*(line.rstrip() for line in drawn.get().splitlines()), sep="\n")


def _cable_cells(cable: "CableStatus") -> tuple[str, ...]:
    """A stale force is no force: it appears among the notes alone."""
    if cable.age_s is None or cable.t is None:
        return cable.state, cable.id, "", "", "", "", ", ".join(["no result yet", *_long_term(cable)])
    age, force = f"{cable.age_s:.0f}", "" if cable.force_kn is None else f"{cable.force_kn:.5g}"
    if cable.stale:
        last = [f"the last force was {force} kN"] if force else []
        return cable.state, cable.id, "", "", "stale", age, ", ".join([*last, *_long_term(cable)])
    off = f"{cable.force_kn / cable.design_force_kn - 1:+.1%}" if cable.force_kn and cable.design_force_kn else ""
    notes = [*_notes(cable), *_thermal(cable), *_long_term(cable)]
    return cable.state, cable.id, force, off, cable.quality, age, ", ".join(notes)


def _thermal(cable: "CableStatus") -> list[str]:
    notes = []
    if cable.compensated_force_kn:
        notes.append(f"compensated {cable.compensated_force_kn:.5g} kN")
    if note := _COMPENSATION_NOTES.get(cable.compensation or ""):
        notes.append(note)
    if isinstance(cable.temperature_c, float):
        notes.append(f"{cable.temperature_c:.1f} C")
    return notes


def _long_term(cable: "CableStatus") -> list[str]:
    notes = []
    if cable.trend and cable.trend["drift_percent"] is not None:
        std = cable.trend["drift_std_percent"]
        doubt = "" if std is None else f" (std {std:.2f}%)"
        when = f" as of {_date(cable.trend['t'])}" if cable.trend["stale"] else ""
        notes.append(f"drift {cable.trend['drift_percent']:+.2f}%{doubt}{when}")
    elif cable.drift_limits:
        notes.append("drift not yet known")
    if cable.fatigue:
        notes.append(f"Miner's sum {cable.fatigue['damage']:.3g}")
    return notes


def _structure_cells(structure: "StructureStatus") -> tuple[str, ...]:
    if structure.age_s is None:
        return structure.state, structure.id, "", "", "", "no result yet"
    age = f"{structure.age_s:.0f}"
    if structure.stale:
        return structure.state, structure.id, "", "stale", age, ""
    modes = []
    for mode in structure.modes:
        frequency = "none" if mode["frequency_hz"] is None else f"{mode['frequency_hz']:#.4g}"
        shift = "" if mode["shift_percent"] is None else f" ({mode['shift_percent']:+.1f}%)"
        modes.append(f"{mode['mode']}: {frequency}{shift}")
    return structure.state, structure.id, ", ".join(modes), structure.quality, age, ", ".join(_notes(structure))


def _notes(member: "MemberStatus") -> list[str]:
    faults = [f"{sensor['sensor']} {sensor['state']}" for sensor in member.sensors if sensor.get("faults")]
    notes = [*member.reasons, *faults, *(["no limits set"] if member.no_limits else [])]
    if member.t is not None and abs(member.t + (member.age_s or 0.0) - time.time()) > _CLOCK_NOTE_S:
        notes.append(f"samples dated {_date(member.t)}")
    return notes


def _date(t: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(t))
