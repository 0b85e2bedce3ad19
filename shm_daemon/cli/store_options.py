"""What the commands that read the store share: the configuration's flag, times, and a note on a running daemon."""

import argparse
import math
from collections.abc import Collection
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.util.errors import InputError
from shm_daemon.util.text import printable

if TYPE_CHECKING:
    from shm_daemon.config.site import Config

# Unix times lie between these. A smaller number is more likely a year or a date without its hyphens.
FIRST_UNIX_S, LAST_UNIX_S = 1e8, 1e10
TIME_FORMS = "as 2026-05-28, 2026-05-28T14:30 (UTC unless it has an offset) or Unix seconds"


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the daemon's configuration")


def load(args: argparse.Namespace) -> "Config":
    """The configuration, once it is known to have a ``state_dir``, and ``start`` to be before ``end``."""
    from shm_daemon.config.loader import load_config

    config = load_config(args.config)
    if config.state_dir is None:
        raise InputError(printable(f"{args.config}: a daemon keeps a history only if it has a state_dir"))
    if args.start >= args.end:
        raise InputError("--from must be before --to")
    return config


def parse_time(text: str) -> float:
    """A time on the command line, in Unix seconds."""
    try:
        t = float(text)
    except ValueError:
        try:
            moment = datetime.fromisoformat(text)
            return max(0.0, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        except ValueError:
            t = math.nan
    if not FIRST_UNIX_S <= t <= LAST_UNIX_S:
        raise argparse.ArgumentTypeError(f"must be a time such as 2026-05-28T14:30, or Unix seconds, not {text!r}")
    return t


def recency_note(config: "Config", cables: Collection[str]) -> str:
    """A line on how near to the present the stores reach."""
    from shm_daemon.status.status_socket import ask_daemons
    from shm_daemon.store.records import WRITE_PERIOD_S

    found = ask_daemons(config.model_copy(update={"http": None}))
    watched = {each.id for answer in found.answers for each in (*answer.cables, *answer.structures)}
    if found.troubles:
        return f"cannot tell whether the daemon is running: {found.troubles[0]}"
    if not found.answers:
        return "the daemon is not running, so the history ends where it stopped"
    note = f"the daemon is running, and may not have written its last {WRITE_PERIOD_S:g} s yet"
    if others := set(cables) - watched:
        note += f"; no daemon here watches {len(others)} of these cables"
    return note
