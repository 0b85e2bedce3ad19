"""What the commands to a running daemon have in common."""

import argparse
import sys
from pathlib import Path
from typing import Literal

from shm_daemon.errors import InputError
from shm_daemon.formats.names import printable


def add_target(parser: argparse.ArgumentParser, rule: bool) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the daemon's configuration")
    parser.add_argument("--cable", required=True, metavar="ID", help="the cable")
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
    try:
        answer = control.send(folder, control.Command(action, args.cable, rule, seconds))
    except UnicodeError:
        raise InputError("--cable and --rule must be text in this terminal's encoding") from None
    except (FileNotFoundError, ConnectionRefusedError):
        answer = control.Answer("failed", f"no daemon is taking commands in {folder}; is it running?")
    except PermissionError:
        answer = control.Answer("failed", f"only root and the daemon's own user may give commands in {folder}")
    except OSError as error:
        answer = control.Answer("failed", f"no answer from the daemon in {folder}: {error}")
    if answer.outcome == "refused":
        raise InputError(printable(answer.text))
    print(printable(answer.text), file=sys.stdout if answer.outcome == "done" else sys.stderr)
    return 0 if answer.outcome == "done" else 1
