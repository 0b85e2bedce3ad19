"""Write the stored force history as CSV, by cable and time range."""

import argparse
import csv
import heapq
import math
import sys
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.errors import InputError
from shm_daemon.formats.names import printable, suggestion

if TYPE_CHECKING:
    import sqlite3

    from shm_daemon.config.model import Config

_STEPS = ("series", "result", "minute", "hour", "day")
# Unix times lie between these. A smaller number is more likely a year or a date without its hyphens.
_FIRST_UNIX_S, _LAST_UNIX_S = 1e8, 1e10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the daemon's configuration")
    parser.add_argument("--cable", action="append", metavar="ID", help="a cable; may be repeated (default: all)")
    times = "as 2026-05-28, 2026-05-28T14:30 (UTC unless it has an offset) or Unix seconds"
    parser.add_argument("--from", dest="start", type=_time, default=0.0, metavar="TIME", help=f"the start, {times}")
    parser.add_argument("--to", dest="end", type=_time, default=_LAST_UNIX_S, metavar="TIME", help="the end, left out")
    parser.add_argument("--step", choices=_STEPS, default="result", help="what a row is (default: result)")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.config.loader import load_config
    from shm_daemon.service.export.rows import has_cable
    from shm_daemon.service.shards import state_folders
    from shm_daemon.service.store.database import FILE_NAME, open_for_reading

    config = load_config(args.config)
    if config.state_dir is None:
        raise InputError(printable(f"{args.config}: a daemon keeps a history only if it has a state_dir"))
    if args.start >= args.end:
        raise InputError("--from must be before --to")
    folders = [folder for folder in state_folders(config.state_dir) if (folder / FILE_NAME).exists()]
    if not folders:
        print(printable(f"there is no store in {config.state_dir}; has the daemon run here?"), file=sys.stderr)
        return 1
    with ExitStack() as stack:
        stores = [stack.enter_context(closing(open_for_reading(folder))) for folder in folders]
        configured = [cable.id for cable in config.cables]
        for cable in args.cable or ():
            if cable not in configured and not any(has_cable(db, cable) for db in stores):
                raise InputError(f"--cable: there is no cable {cable!r}; {suggestion(cable, configured)}")
        cables = list(dict.fromkeys(args.cable or configured))
        notes = [*_write(args, stores, cables), _recency(config, cables)]
    print(*map(printable, notes), sep="\n", file=sys.stderr)
    return 0


def _write(args: argparse.Namespace, stores: "list[sqlite3.Connection]", cables: list[str]) -> list[str]:
    """A cable that has moved between shards has a part of its history in each one's store. Returns notes."""
    from shm_daemon.service.export.cells import cell, time_utc
    from shm_daemon.service.export.rows import COLUMNS, dropped_before, has_cable, rows

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(("time_utc", "t", "cable", *COLUMNS[args.step]))
    count, cuts = 0, []
    for cable in cables:
        chosen = [db for db in stores if has_cable(db, cable)]
        cuts += [cut for db in chosen if (cut := dropped_before(db, cable, args.step, args.start))]
        parts = (rows(db, cable, args.step, args.start, args.end) for db in chosen)
        for t, *values in heapq.merge(*parts, key=itemgetter(0)):
            writer.writerow((time_utc(t), f"{t:.3f}", cell(cable), *map(cell, values)))
            count += 1
    lost = [f"before {time_utc(max(cuts))}, only a coarser --step is still stored"] if cuts else []
    return [f"{count} row(s)", *lost]


def _recency(config: "Config", cables: list[str]) -> str:
    from shm_daemon.service.ledger import WRITE_PERIOD_S
    from shm_daemon.service.live.survey import survey

    found = survey(config.model_copy(update={"http": None}))
    watched = {cable.id for answer in found.answers for cable in answer.cables}
    if found.troubles:
        return f"cannot tell whether the daemon is running: {found.troubles[0]}"
    if not found.answers:
        return "the daemon is not running, so the history ends where it stopped"
    rest = f"; no daemon here watches {others} of these cables" if (others := len(set(cables) - watched)) else ""
    return f"the daemon is running, and may not have written its last {WRITE_PERIOD_S:g} s yet{rest}"


def _time(text: str) -> float:
    try:
        t = float(text)
    except ValueError:
        try:
            moment = datetime.fromisoformat(text)
            return max(0.0, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        except ValueError:
            t = math.nan
    if not _FIRST_UNIX_S <= t <= _LAST_UNIX_S:
        raise argparse.ArgumentTypeError(f"must be a time such as 2026-05-28T14:30, or Unix seconds, not {text!r}")
    return t
