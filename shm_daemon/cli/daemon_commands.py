"""What the commands to a running daemon have in common."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from shm_daemon.errors import InputError
from shm_daemon.formats.names import printable

if TYPE_CHECKING:
    from shm_daemon.service.control import Answer, Command


def add_target(parser: argparse.ArgumentParser, rule: bool) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the daemon's configuration")
    parser.add_argument("--cable", "--structure", required=True, metavar="ID", help="the cable or structure")
    if rule:
        parser.add_argument("--rule", required=True, help="the alert's rule, such as force_low")


def tell_daemon(
    args: argparse.Namespace,
    action: Literal["acknowledge", "shelve", "rebaseline"],
    rule: str | None = None,
    seconds: float | None = None,
) -> int:
    from shm_daemon.config.loader import load_config
    from shm_daemon.service import control

    folder = load_config(args.config).state_dir
    if folder is None:
        raise InputError(printable(f"{args.config}: a daemon takes commands only if it has a state_dir"))
    answer = _ask_around(folder, control.Command(action, args.cable, rule, seconds))
    if answer.outcome == "refused":
        raise InputError(printable(answer.text))
    print(printable(answer.text), file=sys.stdout if answer.outcome == "done" else sys.stderr)
    return 0 if answer.outcome == "done" else 1


def _ask_around(state_dir: Path, command: "Command") -> "Answer":
    """The answer of whichever daemon has the cable. The configuration does not say how many shards there are."""
    from shm_daemon.service.control import Answer, send
    from shm_daemon.service.shards import state_folders

    absence, trouble = f"no daemon is taking commands in {state_dir}; is it running?", None
    for folder in state_folders(state_dir):
        try:
            answer = send(folder, command)
        except UnicodeError:
            raise InputError("--cable and --rule must be text in this terminal's encoding") from None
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
