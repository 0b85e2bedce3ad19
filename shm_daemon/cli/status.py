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
_RIGHT_ALIGNED = ("Force kN", "vs design", "Age s")
_STATE_STYLES = {"ok": "", "critical": "bold red"}  # Any other state is yellow.
# Of the worst value of a rule. The other rules' values are in percent.
_UNITS = {"force_low": "kN", "force_high": "kN", "vibration_high": "m/s2"}
# A table for a file or pipe is never folded.
_PIPE_COLUMNS = 1000
# Sensors' times further from the host's than a slow link explains are pointed out.
_CLOCK_NOTE_S = 300.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the daemon's configuration")


def execute(args: argparse.Namespace) -> int:
    """Returns 1 unless a daemon answers for every cable and structure."""
    from shm_daemon.status.site_status import STATES

    config, found = _ask(load_leniently(args.config))
    if not found.answers:
        whose = f"the daemon of site {config.site}" if config.site else "the daemon"
        _print_errors(found.troubles or [f"{whose} is not running on this computer, so no force is current"])
        return 1

    members = [member for answer in found.answers for member in answer.members]
    members.sort(key=lambda member: STATES.index(member.state))
    answered = {member.id for member in members}
    unknown = [member.id for member in config.members if member.id not in answered]
    print(printable(f"{config.site}: {_state_counts(members, len(unknown))}"))
    for answer in found.answers:
        for line in _daemon_lines(answer):
            print(printable(line))
    _print_members(members)

    if unknown:
        cause = "their shard is stopped or runs elsewhere, or the daemon has not reloaded this file"
        _print_errors([*found.troubles, f"no daemon here answers for {listing(unknown)}: {cause}"])
        return 1
    if not config.members and (missing := _missing_shards(found)):
        _print_errors([*found.troubles, f"no answer from shard {listing(missing)}"])
        return 1
    return 0


def _ask(config: "Config") -> tuple["Config", "StatusAnswers"]:
    """Ask the daemons for their status. Returns the configuration with the site that answered, and the answers.

    The daemon that holds the ``state_dir`` is the one that is meant, even if the file names another site.
    """
    from shm_daemon.status.status_socket import ask_daemons

    found = ask_daemons(config)
    if not found.answers and config.state_dir and (site := _site_in(config.state_dir)):
        if config.site:
            print(printable(f"warning: the daemon has the site {site!r}, not {config.site!r}"), file=sys.stderr)
        config = config.model_copy(update={"site": site})
        found = ask_daemons(config)
    return config, found


def _site_in(state_dir: Path) -> str | None:
    """The site of the first daemon that answers in this folder."""
    import msgspec

    from shm_daemon.config.shards import state_folders
    from shm_daemon.status import status_socket
    from shm_daemon.status.site_status import SiteStatus

    for folder in state_folders(state_dir):
        with suppress(OSError, msgspec.DecodeError):
            return msgspec.json.decode(status_socket.read(folder), type=SiteStatus).site
    return None


def _missing_shards(found: "StatusAnswers") -> list[str]:
    """The shards that did not answer. If the file gives no cables, only these show that some are missing."""
    heard = {answer.shard for answer in found.answers if answer.shard}
    counts = {int(shard.partition("/")[2]) for shard in heard}
    return sorted({f"{number + 1}/{count}" for count in counts for number in range(count)} - heard)


def _state_counts(members: Sequence["MemberStatus"], unknown: int) -> str:
    from shm_daemon.status.site_status import STATES

    states = [member.state for member in members]
    counts = [f"{states.count(state)} {state}" for state in STATES if state in states]
    if unknown:
        counts.append(f"{unknown} unknown")
    return ", ".join(counts)


def _daemon_lines(answer: "SiteStatus") -> Iterator[str]:
    """One daemon's problems, its lag and its open alerts."""
    from shm_daemon.daemon.overload import LATE_S

    whose = f"shard {answer.shard}: " if answer.shard else ""
    for problem in answer.problems:
        yield f"PROBLEM {whose}{problem}"
    if answer.lag_s >= LATE_S:
        yield f"LATE {whose}samples wait {answer.lag_s:.0f} s to be analysed"
    for alert in answer.alerts:
        yield _alert_line(alert, answer, whose)


def _alert_line(alert: Mapping[str, Any], site: "SiteStatus", whose: str) -> str:
    """An open alert with its rule's present figures, which the published alert may be behind."""
    marks = "".join(f" ({mark})" for mark in ("acknowledged", "shelved") if alert.get(mark))
    message = alert["message"] if alert["cable"] else whose + alert["message"]
    rules = [rule for member in site.members if member.id == alert["cable"] for rule in member.rules]
    for rule in rules:
        if rule.rule == alert["rule"] and rule.message and rule.worst is not None:
            unit = _UNITS.get(rule.rule)
            worst = f"{rule.worst:.4g} {unit}" if unit else f"{rule.worst:+.1f}%"
            message = f"{rule.message}; worst {worst}"
    return f"{alert['severity'].upper()} {alert['rule']}{marks}: {message}"


def _print_members(members: Sequence["MemberStatus"]) -> None:
    """Print the table of cables, that of structures, and the states of their rules."""
    from shm_daemon.status.site_status import CableStatus, StructureStatus

    if cables := [_cable_cells(member) for member in members if isinstance(member, CableStatus)]:
        _print_table(_CABLE_HEADINGS, cables)
    if structures := [_structure_cells(member) for member in members if isinstance(member, StructureStatus)]:
        _print_table(_STRUCTURE_HEADINGS, structures)
    if lines := list(_rule_lines(members)):
        print("", "Rules", *map(printable, lines), sep="\n")


def _rule_lines(members: Sequence["MemberStatus"]) -> Iterator[str]:
    """Each rule by its state and the cause, with the members of which that holds."""
    from shm_daemon.alerts.statuses import grouped

    for rule, ids in grouped((member.id, member.rules) for member in members):
        cause = f"until {_date(rule.shelved_until)}" if rule.shelved_until else rule.cause
        state = rule.state.replace("_", " ")
        if cause and rule.state != "not_set":
            state += f" ({cause})"
        is_all = len(members) > 1 and len(ids) == len(members)
        yield f"{rule.rule} {state}: {'all' if is_all else listing(sorted(ids))}"


def _print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table whose rows are coloured by their first cell, the state."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right" if heading in _RIGHT_ALIGNED else "left")
    for row in rows:
        style = _STATE_STYLES.get(row[0], "yellow")
        table.add_row(*(Text(printable(cell)) for cell in row), style=style)
    console = Console(width=None if sys.stdout.isatty() else _PIPE_COLUMNS)
    with console.capture() as drawn:
        console.print("", table)
    print(*(line.rstrip() for line in drawn.get().splitlines()), sep="\n")


def _cable_cells(cable: "CableStatus") -> tuple[str, ...]:
    """A cable's row. A stale force is no force, so it appears only among the notes."""
    if cable.age_s is None or cable.t is None:
        return cable.state, cable.id, "", "", "", "", ", ".join(["no result yet", *_long_term_notes(cable)])
    age = f"{cable.age_s:.0f}"
    force = "" if cable.force_kn is None else f"{cable.force_kn:.5g}"
    if cable.stale:
        last = [f"the last force was {force} kN"] if force else []
        return cable.state, cable.id, "", "", "stale", age, ", ".join([*last, *_long_term_notes(cable)])
    vs_design = f"{cable.force_kn / cable.design_force_kn - 1:+.1%}" if cable.force_kn and cable.design_force_kn else ""
    notes = [*_member_notes(cable), *_temperature_notes(cable), *_long_term_notes(cable)]
    return cable.state, cable.id, force, vs_design, cable.quality, age, ", ".join(notes)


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
    return structure.state, structure.id, ", ".join(modes), structure.quality, age, ", ".join(_member_notes(structure))


def _member_notes(member: "MemberStatus") -> list[str]:
    faults = [f"{sensor['sensor']} {sensor['state']}" for sensor in member.sensors if sensor.get("faults")]
    notes = [*member.reasons, *faults]
    if member.no_limits:
        notes.append("no limits set")
    if member.t is not None and abs(member.t + (member.age_s or 0.0) - time.time()) > _CLOCK_NOTE_S:
        notes.append(f"samples dated {_date(member.t)}")
    return notes


def _temperature_notes(cable: "CableStatus") -> list[str]:
    notes = []
    if cable.compensated_force_kn:
        notes.append(f"compensated {cable.compensated_force_kn:.5g} kN")
    if note := _COMPENSATION_NOTES.get(cable.compensation or ""):
        notes.append(note)
    if isinstance(cable.temperature_c, float):
        notes.append(f"{cable.temperature_c:.1f} C")
    return notes


def _long_term_notes(cable: "CableStatus") -> list[str]:
    notes = []
    if cable.trend and cable.trend["drift_percent"] is not None:
        std = cable.trend["drift_std_percent"]
        spread = "" if std is None else f" (std {std:.2f}%)"
        when = f" as of {_date(cable.trend['t'])}" if cable.trend["stale"] else ""
        notes.append(f"drift {cable.trend['drift_percent']:+.2f}%{spread}{when}")
    elif cable.drift_limits:
        notes.append("drift not yet known")
    if cable.fatigue:
        notes.append(f"Miner's sum {cable.fatigue['damage']:.3g}")
    return notes


def _date(t: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(t))


def _print_errors(lines: Sequence[str]) -> None:
    print(*map(printable, lines), sep="\n", file=sys.stderr)
