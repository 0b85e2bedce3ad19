"""Write the stored history as CSV, by cable and time range."""

import argparse
import csv
import heapq
import sys
from operator import itemgetter
from typing import TYPE_CHECKING

from shm_daemon.cli import store_options
from shm_daemon.cli.store_options import LAST_UNIX_S, TIME_FORMS, time
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing, printable, suggestion

if TYPE_CHECKING:
    import sqlite3

_STEPS = ("series", "result", "minute", "hour", "day")
_HISTORIES = ("force", "compensation", "trend", "fatigue", "histogram", "modes")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    store_options.add_config(parser)
    parser.add_argument(
        "--cable", action="append", metavar="ID", help="a cable or structure; may be repeated (default: all)"
    )
    parser.add_argument("--from", dest="start", type=time, default=0.0, metavar="TIME", help=f"the start, {TIME_FORMS}")
    parser.add_argument("--to", dest="end", type=time, default=LAST_UNIX_S, metavar="TIME", help="the end, left out")
    parser.add_argument("--history", choices=_HISTORIES, default="force", help="what is exported (default: force)")
    parser.add_argument("--step", choices=_STEPS, default="result", help="what a row is (default: result)")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.cli.store_options import recency
    from shm_daemon.store.export import STEPS_S, has_cable
    from shm_daemon.store.reading import NoStoreError, open_stores

    if args.history != "force" and args.step not in STEPS_S:
        raise InputError(f"--step: the {args.history} history has no {args.step!r}; choose from {listing(STEPS_S)}")
    config = store_options.load(args)
    known = [member.id for member in config.members]
    every = [member.id for member in (config.structures if args.history == "modes" else config.cables)]
    cables = list(dict.fromkeys(args.cable or every))
    try:
        with open_stores(config) as stores:
            for cable in args.cable or ():
                if cable not in known and not any(has_cable(db, cable) for db in stores):
                    raise InputError(f"--cable: there is no cable {cable!r}; {suggestion(cable, known)}")
                if cable in known and cable not in every:
                    raise InputError(f"--cable: {cable!r} has no {args.history} history; structures alone have modes")
            notes = [*_write(args, stores, cables), recency(config, cables)]
    except NoStoreError as error:
        print(error, file=sys.stderr)
        return 1
    print(*map(printable, notes), sep="\n", file=sys.stderr)
    return 0


def _write(args: argparse.Namespace, stores: "list[sqlite3.Connection]", cables: list[str]) -> list[str]:
    """Returns notes."""
    from shm_daemon.store import export
    from shm_daemon.store.export import HISTORIES, cell, time_utc

    history = HISTORIES.get(args.history)
    columns = history.header.split(",") if history else export.COLUMNS[args.step]
    rows = history.rows if history else export.rows
    dropped_before = history.dropped_before if history else export.dropped_before
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(("time_utc", "t", "cable", *columns))
    count, cuts = 0, []
    for cable in cables:
        chosen = [db for db in stores if export.has_cable(db, cable)]
        cuts += [cut for db in chosen if (cut := dropped_before(db, cable, args.step, args.start))]
        parts = (rows(db, cable, args.step, args.start, args.end) for db in chosen)
        for t, *values in heapq.merge(*parts, key=itemgetter(0)):
            writer.writerow((time_utc(t), f"{t:.3f}", cell(cable), *map(cell, values)))
            count += 1
    lost = [f"before {time_utc(max(cuts))}, only a coarser --step is still stored"] if cuts else []
    return [f"{count} row(s)", *lost]
