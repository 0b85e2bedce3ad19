"""Write a period's report for the bridge's owner, as one printable HTML file."""

import argparse
import sys
import time
from datetime import date
from pathlib import Path

from shm_daemon.cli import store_options
from shm_daemon.cli.store_options import TIME_FORMS, parse_time
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import printable
from shm_daemon.util.units import DAY_S


def add_arguments(parser: argparse.ArgumentParser) -> None:
    store_options.add_config(parser)
    first = f"the first day or the start, {TIME_FORMS}"
    last = "the last day, which is included; or a time, at which the period ends"
    parser.add_argument("--from", dest="start", required=True, type=parse_time, metavar="DATE", help=first)
    parser.add_argument("--to", dest="end", required=True, type=_parse_end, metavar="DATE", help=last)
    parser.add_argument("--out", type=Path, metavar="FILE", help="the HTML file (default: standard output)")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.report import wording
    from shm_daemon.report.document import render
    from shm_daemon.report.findings import summarize
    from shm_daemon.report.gather import gather
    from shm_daemon.store import reader
    from shm_daemon.store.database import NoStoreError, open_stores

    config = store_options.load(args)
    assert config.state_dir
    if args.out:
        _check_out(args.out, args.config)
    try:
        with open_stores(config.state_dir) as stores:
            present = max(time.time(), *map(reader.end_of_all_forces, stores))  # The sensors' clock may be ahead.
            end = present if args.start < present < args.end else args.end
            facts = gather(config, stores, args.start, end)
    except NoStoreError as error:
        print(error, file=sys.stderr)
        return 1
    summary = summarize(facts)
    _write(render(facts, summary, written_at=time.time()).encode(), args.out)
    notes = (
        wording.span(facts.period.start, facts.period.end),
        summary.widening,
        summary.headline,
        "the period is not over, so the report ends at the present" if end < args.end else None,
        store_options.recency_note(config, [member.id for member in config.members]),
    )
    for note in filter(None, notes):
        print(printable(note), file=sys.stderr)
    return 0


def _parse_end(text: str) -> float:
    """As ``parse_time``, but a date with no time stands for the end of that day."""
    t = parse_time(text)
    if "-" not in text:  # Ten digits of Unix seconds could pass for a date.
        return t
    try:
        date.fromisoformat(text)
    except ValueError:
        return t
    return t + DAY_S


def _check_out(out: Path, config: Path) -> None:
    """Refuse a bad ``--out`` before the work, which can take minutes."""
    from shm_daemon.store.database import FILE_NAME

    target = out.resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(printable(f"--out: {out} must be a file in a folder that exists"))
    if target == config.resolve() or target.name.startswith(FILE_NAME):
        raise InputError(printable(f"--out: {out} is the configuration or the store, which the report would destroy"))


def _write(content: bytes, out: Path | None) -> None:
    from shm_daemon.util.files import replacing

    if out is None:
        sys.stdout.buffer.write(content)
        return
    try:
        with replacing(out) as file:
            file.write(content)
    except OSError as error:
        raise InputError(printable(f"--out: cannot write {out}: {error.strerror}")) from None
