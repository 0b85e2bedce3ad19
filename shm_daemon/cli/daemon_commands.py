"""What the commands to a running daemon have in common."""

import argparse
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from shm_daemon.util.errors import InputError
from shm_daemon.util.text import printable

if TYPE_CHECKING:
    from shm_daemon.config.site import Config
    from shm_daemon.model.work import Answer, Command

_EXIT_STATUS = {"done": 0, "failed": 1, "refused": 2}


def add_target(parser: argparse.ArgumentParser, rule: bool) -> None:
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
    if rule:
        add("--rule", required=True, action="append", help="the alert's rule, such as force_low; may be repeated")


def load_leniently(path: Path) -> "Config":
    """The configuration, or after a warning about its mistakes as much of it as leads to the daemon."""
    from shm_daemon.config.daemon_address import find_daemon

    found = find_daemon(path)
    if found.mistakes:
        where = found.config.state_dir or (found.config.http and found.config.http.url)
        warning = f"warning: a reload or start will refuse {path}; trying the daemon at {where} all the same"
        print(found.mistakes, printable(warning), sep="\n", file=sys.stderr)
    return found.config


def tell_daemon(
    args: argparse.Namespace,
    action: Literal["acknowledge", "shelve", "rebaseline"],
    rules: Sequence[str | None] = (None,),
    seconds: float | None = None,
) -> int:
    """Give the command for each rule of each cable, whatever becomes of the others. Returns the worst exit status."""
    from shm_daemon.model.work import Command

    folder = load_leniently(args.config).state_dir
    if folder is None:
        raise InputError(printable(f"{args.config}: a daemon takes commands only if it has a state_dir"))
    targets = list(dict.fromkeys(product(args.cable, rules)))
    worst = 0
    for cable, rule in targets:
        answer = _ask_around(folder, Command(action, cable, rule, seconds))
        text = answer.text
        if answer.outcome != "done" and len(targets) > 1:
            text = f"{cable}, {rule}: {text}" if rule else f"{cable}: {text}"
        print(printable(text), file=sys.stdout if answer.outcome == "done" else sys.stderr, flush=True)
        worst = max(worst, _EXIT_STATUS[answer.outcome])
    return worst


def _ask_around(state_dir: Path, command: "Command") -> "Answer":
    """The answer of whichever daemon has the cable. The configuration does not say how many shards there are."""
    from shm_daemon.config.shards import state_folders
    from shm_daemon.daemon.control import send
    from shm_daemon.model.work import Answer

    absence, trouble = f"no daemon is taking commands in {state_dir}; is it running?", None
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
