"""Have the running daemon hold back one rule's alerts of a cable or structure for a time."""

import argparse
import re

from shm_daemon.cli.daemon_commands import add_target, tell_daemon

_UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86400}
# A shelf that outlasts everyone's memory of it is a rule switched off, which belongs in the configuration.
MAX_DAYS = 90


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser, rule=True)
    parser.add_argument(
        "--for", dest="seconds", required=True, type=_duration, metavar="TIME", help="such as 30m, 8h or 2d; 0 ends it"
    )


def execute(args: argparse.Namespace) -> int:
    return tell_daemon(args, "shelve", args.rule, args.seconds)


def _duration(text: str) -> float:
    if text == "0":
        return 0.0
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?)([smhd])", text, re.ASCII)):
        raise argparse.ArgumentTypeError(f"must be a number with s, m, h or d, such as 8h, or 0, not {text!r}")
    seconds = float(match[1]) * _UNITS_S[match[2]]
    if seconds > MAX_DAYS * _UNITS_S["d"]:
        raise argparse.ArgumentTypeError(f"must be at most {MAX_DAYS}d, not {text!r}")
    return seconds
