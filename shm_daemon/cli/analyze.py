"""Run the daemon's pipeline over recorded files."""

import argparse
import json
import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shm_daemon.cli import cable_options
from shm_daemon.cli.number_types import positive_number
from shm_daemon.util.errors import InputError, require
from shm_daemon.util.text import printable

if TYPE_CHECKING:
    from shm_daemon.analysis.bar import Bar
    from shm_daemon.analysis.job import Failure, Job, Outcome, Output

JSON_SCHEMA = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="records of one cable or structure: CSV, WAV, or a logger's format",
    )
    add("--rate", type=positive_number, metavar="HZ", help="the sample rate of a file with no times")
    add("--columns", metavar="A,B", help="columns by name or number (default: every signal column)")
    add("--out", metavar="FILE.csv", help="write the force or modes through time; for several records, give a folder")
    add("--plot", metavar="FILE.png", help="draw the record, its spectrogram and the force; or give a folder")
    add("--json", action="store_true", help="print each record's summary as one line of JSON")
    add("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead of this machine's cores")
    cable_options.add_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.analysis.bar import Bar
    from shm_daemon.analysis.job import Failure

    if args.structure is not None:
        return _execute_structure(args)
    jobs = _jobs(args)
    failures = []
    with Bar() as bar, closing(_outcomes(jobs, args.scheduler, bar)) as outcomes:
        for job, outcome in zip(jobs, _in_order(outcomes, len(jobs), bar), strict=True):
            with bar.hidden():
                _print(args, job.file, outcome)
            if isinstance(outcome, Failure):
                failures.append(outcome)
    return _status(failures, len(jobs))


def _execute_structure(args: argparse.Namespace) -> int:
    from shm_daemon.analysis import mode_wording
    from shm_daemon.analysis.bar import Bar
    from shm_daemon.analysis.job import Failure
    from shm_daemon.analysis.modes import analyse_structure
    from shm_daemon.readers.files import open_record

    for flag in ("--plot", "--scheduler"):
        if getattr(args, flag[2:]) is not None:
            raise InputError(f"{flag} cannot be combined with --structure")
    structure, files = cable_options.structure_from(args), _files(args)
    failures = []
    with Bar() as bar:
        for file, out in zip(files, _outputs(args, files, "--out", ".modes.csv"), strict=True):
            bar.show("Reading", None)
            try:
                summary = analyse_structure(open_record(file, args.rate, _columns(args)), structure, out, bar.show)
            except InputError as error:
                failures.append(Failure(str(error), bad_input=True))
                with bar.hidden():
                    _print(args, file, failures[-1])
            else:
                with bar.hidden():
                    _print_summary(args, file, summary.as_json(), mode_wording.lines(summary, args.config is not None))
    return _status(failures, len(files))


def _status(failures: Sequence["Failure"], count: int) -> int:
    if failures and count > 1:
        print(f"{len(failures)} of {count} files could not be analysed", file=sys.stderr)
    return 0 if not failures else 2 if all(failure.bad_input for failure in failures) else 1


def _files(args: argparse.Namespace) -> list[Path]:
    from shm_daemon.analysis.output import identity

    unique: dict[object, Path] = {}
    for file in args.files:
        unique.setdefault(identity(file), file)
    if len(unique) < len(args.files):
        print(
            f"note: {len(args.files) - len(unique)} of the names repeat a file, which is analysed once", file=sys.stderr
        )
    return list(unique.values())


def _columns(args: argparse.Namespace) -> list[str] | None:
    return None if args.columns is None else str(args.columns).split(",")


def _jobs(args: argparse.Namespace) -> list["Job"]:
    from shm_daemon.analysis.job import Job
    from shm_daemon.analysis.output import identity

    cable, files = cable_options.cable_from(args), _files(args)
    outs, plots = _outputs(args, files, "--out", ".force.csv"), _outputs(args, files, "--plot", ".png")
    if plots[0]:
        if plots[0].path.suffix.lower() != ".png":
            raise InputError(f"--plot: give a name that ends in .png, or a folder as in {args.plot}/")
        if outs[0] and identity(outs[0].path) == identity(plots[0].path):
            raise InputError("--out and --plot name the same file")
        if args.scheduler is None:
            require("matplotlib", "--plot")
    columns, key = _columns(args), "frequency_hz" if args.config else "--frequency"
    return [
        Job(file, cable, args.rate, columns, out, plot, key) for file, out, plot in zip(files, outs, plots, strict=True)
    ]


def _outputs(args: argparse.Namespace, files: Sequence[Path], flag: str, ending: str) -> Sequence["Output | None"]:
    from shm_daemon.analysis.job import Output
    from shm_daemon.analysis.output import output_paths, refuse_overwriting

    given = getattr(args, flag[2:])
    if given is None:
        return [None] * len(files)
    if not given:
        raise InputError(f"{flag}: the name is empty")
    paths = output_paths(flag, given, files, ending)
    refuse_overwriting(flag, paths, [*files, args.config] if args.config else files)
    return [Output(path, in_folder=path != Path(given)) for path in paths]


def _outcomes(jobs: Sequence["Job"], scheduler: str | None, bar: "Bar") -> Generator[tuple[int, "Outcome"], None, None]:
    from shm_daemon.analysis.cluster import run_on_cluster
    from shm_daemon.analysis.job import attempt
    from shm_daemon.analysis.pool import run_locally

    if scheduler is not None:
        yield from run_on_cluster(jobs, scheduler)
    elif len(jobs) > 1:
        yield from run_locally(jobs)
    else:
        yield 0, attempt(jobs[0], bar.show)


def _in_order(outcomes: Iterable[tuple[int, "Outcome"]], count: int, bar: "Bar") -> Iterator["Outcome"]:
    stage = f"Analysing {count:,} file{'s' * (count > 1)}"
    bar.show(stage, 0.0)
    early, given = {}, 0
    for done, (index, outcome) in enumerate(outcomes, start=1):
        bar.show(stage, done / count)
        early[index] = outcome
        while given in early:
            yield early.pop(given)
            given += 1


def _print(args: argparse.Namespace, file: Path, outcome: "Outcome") -> None:
    from shm_daemon.analysis import wording
    from shm_daemon.analysis.job import Failure

    if not isinstance(outcome, Failure):
        _print_summary(args, file, asdict(outcome), wording.lines(outcome, with_alerts=args.config is not None))
        return
    print(printable(outcome.message), file=sys.stderr)
    if args.json:
        _print_json(file, {"error": outcome.message})


def _print_summary(args: argparse.Namespace, file: Path, keys: dict[str, Any], lines: Iterable[str]) -> None:
    if args.json:
        _print_json(file, {"error": None, **keys})
    else:
        text = "\n".join(lines)
        print(f"{'File':<11}{printable(str(file))}\n{text}\n" if len(args.files) > 1 else text, flush=True)


def _print_json(file: Path, keys: dict[str, Any]) -> None:
    print(json.dumps({"schema": JSON_SCHEMA, "file": str(file), **keys}, allow_nan=False), flush=True)
