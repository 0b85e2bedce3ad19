"""Write a period's report for the bridge's owner, as one printable HTML file."""

import argparse
import os
import sys
import time
from datetime import date
from pathlib import Path

from shm_daemon.cli import store_options
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import printable

_DAY_S = 86400


def add_arguments(parser: argparse.ArgumentParser) -> None:
    store_options.add_config(parser)
    first = f"the first day or the start, {store_options.TIME_FORMS}"
    last = "the last day, which is included; or a time, at which the period ends"
    parser.add_argument("--from", dest="start", required=True, type=store_options.time, metavar="DATE", help=first)
    parser.add_argument("--to", dest="end", required=True, type=_end, metavar="DATE", help=last)
    parser.add_argument("--out", type=Path, metavar="FILE", help="the HTML file (default: standard output)")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.cli.store_options import recency
    from shm_daemon.report import findings, summary, wording
    from shm_daemon.report.document import render
    from shm_daemon.report.gather import gather
    from shm_daemon.store import history
    from shm_daemon.store.reading import NoStoreError, open_stores

    config = store_options.load(args)
    if args.out:
        _check(args.out, args.config)
    try:
        with open_stores(config) as stores:
            present = max(time.time(), *map(history.newest, stores))  # The sensors' clock may be ahead.
            end = present if args.start < present < args.end else args.end
            facts = gather(config, stores, args.start, end)
    except NoStoreError as error:
        print(error, file=sys.stderr)
        return 1
    content = render(facts, time.time()).encode()
    if args.out:
        _replace(args.out, content)
    else:
        sys.stdout.buffer.write(content)
    period = facts.period
    notes = (
        wording.span(period.start, period.end),
        wording.widening(period),
        summary.headline(facts, findings.attention(facts), findings.doubts(facts)),
        "the period is not over, so the report ends at the present" if end < args.end else None,
        recency(config, [member.id for member in config.members]),
    )
    print(*map(printable, filter(None, notes)), sep="\n", file=sys.stderr)
    return 0


def _end(text: str) -> float:
    t = store_options.time(text)
    try:
        date.fromisoformat(text if "-" in text else "")  # Ten digits of Unix seconds can pass for a date.
    except ValueError:
        return t
    return t + _DAY_S


def _check(out: Path, config: Path) -> None:
    """Before the work, which can take minutes."""
    from shm_daemon.store.database import FILE_NAME

    target = out.resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(printable(f"--out: {out} must be a file in a folder that exists"))
    if target == config.resolve() or target.name.startswith(FILE_NAME):
        raise InputError(printable(f"--out: {out} is the configuration or the store, which the report would destroy"))


def _replace(out: Path, content: bytes) -> None:
    """The file is whole or as it was, whatever happens."""
    target = out.resolve()
    partial = target.with_name(f".report-{os.getpid()}.part")
    try:
        if out.exists() and not out.is_file():  # A pipe or a device cannot be replaced.
            out.write_bytes(content)
            return
        with partial.open("xb") as file:
            if target.exists():
                partial.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(printable(f"--out: cannot write {out}: {error.strerror}")) from None
    finally:
        partial.unlink(missing_ok=True)
