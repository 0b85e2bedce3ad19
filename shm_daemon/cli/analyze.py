"""Run the daemon's pipeline over a recorded file."""

import argparse
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from shm_daemon.cli import cable_options
from shm_daemon.cli.number_types import positive_number

if TYPE_CHECKING:
    from shm_daemon.analysis.summary import Summary
    from shm_daemon.config.cables import CableConfig


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the record: delimited text such as CSV, or WAV")
    parser.add_argument("--rate", type=positive_number, metavar="HZ", help="the sample rate of a file with no times")
    parser.add_argument("--columns", metavar="A,B", help="columns by name or number (default: every signal column)")
    parser.add_argument("--out", type=Path, metavar="FILE.csv", help="write the force through time to this file")
    cable_options.add_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.analysis.output import open_output

    cable = cable_options.cable_from(args)
    inputs = [path for path in (args.file, args.config) if path]
    with open_output(args.out, inputs) if args.out else nullcontext() as out:
        summary = _analyse(args, cable, out)
    print("\n".join(summary.lines(with_alerts=args.config is not None)))
    return 0


def _analyse(args: argparse.Namespace, cable: "CableConfig", out: TextIO | None) -> "Summary":
    from rich.console import Console
    from rich.progress import Progress as Bar

    from shm_daemon.analysis.pipeline import Progress, analyse
    from shm_daemon.analysis.rows import HEADER, Row, RowMaker
    from shm_daemon.analysis.summary import Summary
    from shm_daemon.events import ForceResult
    from shm_daemon.formats.files import open_record

    def write(rows: Iterable[Row]) -> None:
        for row in rows:
            summary.add(row)
            if out:
                out.write(row.as_csv())

    with Bar(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Reading", total=None)
        record = open_record(args.file, args.rate, None if args.columns is None else args.columns.split(","))
        bar.update(task, description="Analysing", total=record.duration_s)
        summary, maker, end = Summary(record), RowMaker(), 0.0
        if out:
            out.write(HEADER)
        for item in analyse(record, cable):
            summary.add(item)
            if isinstance(item, ForceResult):
                write(maker.rows(item))
            elif isinstance(item, Progress):
                end = item.t
                bar.update(task, completed=end)
        write(maker.fill(end))
    return summary
