"""``acknowledge``, ``shelve`` and ``rebaseline``: an operator's commands, sent to a running daemon's control socket."""

import argparse
import re
import sys
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.util.errors import InputError
from shm_daemon.util.text import printable
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

if TYPE_CHECKING:
    from shm_daemon.config.site import Config
    from shm_daemon.model.work import Answer, Command

SUMMARIES = {
    "acknowledge": "Mark an open alert of the running daemon as seen.",
    "shelve": "Have the running daemon hold back one rule's alerts of a cable or structure for a time.",
    "rebaseline": (
        "Accept a cable's force or a structure's modes as the new baseline and reference, as after re-tensioning."
    ),
}
# A shelf that outlasts everyone's memory of it is a rule switched off, which belongs in the configuration.
MAX_SHELF_DAYS = 90

_UNITS_S = {"s": 1, "m": MINUTE_S, "h": HOUR_S, "d": DAY_S}
_EXIT_STATUS = {"done": 0, "failed": 1, "refused": 2}


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument
    add("-c", "--config", required=True, type=Path, metavar="FILE", help="the daemon's configuration")
    add(
        "--cable",
        "--structure",
        required=True,
        action="append",
        metavar="ID",
        help="a cable or structure; may be repeated",
    )
    if command != "rebaseline":
        add("--rule", required=True, action="append", help="the alert's rule, such as force_low; may be repeated")
    if command == "shelve":
        add(
            "--for",
            dest="seconds",
            required=True,
            type=_duration,
            metavar="TIME",
            help="such as 30m, 8h or 2d; 0 ends it",
        )


def execute(args: argparse.Namespace) -> int:
    """Give the command for each rule of each cable, whatever becomes of the others. Returns the worst exit status."""
    from shm_daemon.model.work import Command

    state_dir = load_leniently(args.config).state_dir
    if state_dir is None:
        raise InputError(printable(f"{args.config}: a daemon takes commands only if it has a state_dir"))
    rules = [None] if args.command == "rebaseline" else args.rule
    seconds = args.seconds if args.command == "shelve" else None
    targets = list(dict.fromkeys(product(args.cable, rules)))
    worst = 0
    for cable, rule in targets:
        answer = _send_to_shards(state_dir, Command(args.command, cable, rule, seconds))
        text = answer.text
        if answer.outcome != "done" and len(targets) > 1:
            text = f"{cable}, {rule}: {text}" if rule else f"{cable}: {text}"
        print(printable(text), file=sys.stdout if answer.outcome == "done" else sys.stderr, flush=True)
        worst = max(worst, _EXIT_STATUS[answer.outcome])
    return worst


def load_leniently(path: Path) -> "Config":
    """The configuration, or after a warning about its mistakes as much of it as leads to the daemon."""
    from shm_daemon.config.daemon_address import find_daemon

    found = find_daemon(path)
    if found.mistakes:
        url = found.config.http.url if found.config.http else None
        where = found.config.state_dir or url
        warning = f"warning: a reload or start will refuse {path}; trying the daemon at {where} all the same"
        print(found.mistakes, printable(warning), sep="\n", file=sys.stderr)
    return found.config


def _send_to_shards(state_dir: Path, command: "Command") -> "Answer":
    """The answer of whichever daemon has the cable. The configuration does not say how many shards there are."""
    from shm_daemon.config.shards import state_folders
    from shm_daemon.daemon.control import send
    from shm_daemon.model.work import Answer

    absence = f"no daemon is taking commands in {state_dir}; is it running?"
    trouble = None
    for folder in state_folders(state_dir):
        try:
            answer = send(folder, command)
        except UnicodeError:
            return Answer("refused", "--cable and --rule must be text in this terminal's encoding")
        except (FileNotFoundError, ConnectionRefusedError):
            pass
        except PermissionError:
            trouble = f"only root and the daemon's own user may give commands in {folder}"
        except OSError as error:
            trouble = f"no answer from the daemon in {folder}: {error}"
        else:
            if answer.outcome != "elsewhere":
                return answer
            absence = f"{answer.text}, which is not taking commands in {state_dir}; is it running on this computer?"
    return Answer("failed", trouble or absence)


def _duration(text: str) -> float:
    """The seconds of ``--for``."""
    if text == "0":
        return 0.0
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([smhd])", text, re.ASCII)
    if not match:
        raise argparse.ArgumentTypeError(f"must be a number with s, m, h or d, such as 8h, or 0, not {text!r}")
    seconds = float(match[1]) * _UNITS_S[match[2]]
    if seconds > MAX_SHELF_DAYS * DAY_S:
        raise argparse.ArgumentTypeError(f"must be at most {MAX_SHELF_DAYS}d, not {text!r}")
    return seconds
