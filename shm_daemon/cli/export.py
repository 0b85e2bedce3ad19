"""Write the stored history as CSV, by cable and time range."""

import argparse
import csv
import heapq
import sys
from operator import itemgetter
from typing import TYPE_CHECKING

from shm_daemon.cli import store_options
from shm_daemon.cli.store_options import LAST_UNIX_S, TIME_FORMS, parse_time
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import listing, printable, suggestion

if TYPE_CHECKING:
    import sqlite3

    from shm_daemon.config.site import Config

# As in store.export, which is too slow to import for --help.
_STEPS = ("series", "result", "minute", "hour", "day")
_HISTORIES = ("force", "compensation", "trend", "fatigue", "histogram", "modes")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    store_options.add_config(parser)
    parser.add_argument(
        "--cable", action="append", metavar="ID", help="a cable or structure; may be repeated (default: all)"
    )
    parser.add_argument(
        "--from", dest="start", type=parse_time, default=0.0, metavar="TIME", help=f"the start, {TIME_FORMS}"
    )
    parser.add_argument(
        "--to", dest="end", type=parse_time, default=LAST_UNIX_S, metavar="TIME", help="the end, left out"
    )
    parser.add_argument("--history", choices=_HISTORIES, default="force", help="what is exported (default: force)")
    parser.add_argument("--step", choices=_STEPS, default="result", help="what a row is (default: result)")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.store.database import NoStoreError, open_stores
    from shm_daemon.store.export import TABLES

    steps = TABLES[args.history].steps
    if args.step not in steps:
        raise InputError(f"--step: the {args.history} history has no {args.step!r}; choose from {listing(steps)}")
    config = store_options.load(args)
    assert config.state_dir
    try:
        with open_stores(config.state_dir) as stores:
            cables = _chosen_cables(args, config, stores)
            notes = _write_csv(args, stores, cables)
    except NoStoreError as error:
        print(error, file=sys.stderr)
        return 1
    for note in (*notes, store_options.recency_note(config, cables)):
        print(printable(note), file=sys.stderr)
    return 0


def _chosen_cables(args: argparse.Namespace, config: "Config", stores: "list[sqlite3.Connection]") -> list[str]:
    """Those that ``--cable`` names, which need not be configured any more; or else all that have this history."""
    from shm_daemon.store import reader

    with_history = [member.id for member in (config.structures if args.history == "modes" else config.cables)]
    if not args.cable:
        return with_history
    configured = [member.id for member in config.members]
    stored = {name for db in stores for name in reader.cables(db)}
    for cable in args.cable:
        if cable not in configured and cable not in stored:
            raise InputError(f"--cable: there is no cable {cable!r}; {suggestion(cable, configured)}")
        if cable in configured and cable not in with_history:
            raise InputError(f"--cable: {cable!r} has no {args.history} history; structures alone have modes")
    return list(dict.fromkeys(args.cable))


def _write_csv(args: argparse.Namespace, stores: "list[sqlite3.Connection]", cables: list[str]) -> list[str]:
    """Write to standard output, and return notes for the user."""
    from shm_daemon.store import reader
    from shm_daemon.store.export import TABLES, cell, time_utc

    table = TABLES[args.history]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(("time_utc", "t", "cable", *table.columns(args.step)))
    cables_in = {db: reader.cables(db) for db in stores}
    count = 0
    dropped_before = []
    for cable in cables:
        own_stores = [db for db in stores if cable in cables_in[db]]
        for db in own_stores:
            if edge := table.dropped_before(db, cable, args.step, args.start):
                dropped_before.append(edge)
        parts = [table.rows(db, cable, args.step, args.start, args.end) for db in own_stores]
        for t, *values in heapq.merge(*parts, key=itemgetter(0)):
            writer.writerow((time_utc(t), f"{t:.3f}", cell(cable), *map(cell, values)))
            count += 1
    notes = [f"{count} row(s)"]
    if dropped_before:
        notes.append(f"before {time_utc(max(dropped_before))}, only a coarser --step is still stored")
    return notes
