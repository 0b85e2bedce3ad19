"""Run the daemon's pipeline over recorded files."""

import argparse
import json
import sys
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shm_daemon.cli import cable_options
from shm_daemon.cli.number_types import positive_number
from shm_daemon.util.errors import InputError, require
from shm_daemon.util.text import printable

if TYPE_CHECKING:
    from shm_daemon.analysis.job import Job, Outcome
    from shm_daemon.analysis.output import Output
    from shm_daemon.cli.progress_bar import ProgressBar

JSON_SCHEMA = 1  # The key ``schema`` of each line of --json.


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
    from shm_daemon.analysis.job import Failure
    from shm_daemon.cli.progress_bar import ProgressBar

    jobs = _jobs(args)
    failures = []
    with ProgressBar() as bar, closing(_outcomes(jobs, args, bar)) as outcomes:
        for job, outcome in zip(jobs, _in_order(outcomes, len(jobs), bar), strict=True):
            with bar.hidden():
                _print_outcome(args, job.file, outcome)
            if isinstance(outcome, Failure):
                failures.append(outcome)
    if not failures:
        return 0
    if len(jobs) > 1:
        print(f"{len(failures)} of {len(jobs)} files could not be analysed", file=sys.stderr)
    return 2 if all(failure.bad_input for failure in failures) else 1


def _jobs(args: argparse.Namespace) -> list["Job"]:
    """One job for each file. Raises InputError for a mistake in the flags, before any file is read."""
    from shm_daemon.analysis.job import Job

    if args.structure is not None:
        for flag, value in (("--plot", args.plot), ("--scheduler", args.scheduler)):
            if value is not None:
                raise InputError(f"{flag} cannot be combined with --structure")
    is_cable = args.structure is None
    member = cable_options.cable_from(args) if is_cable else cable_options.structure_from(args)
    files = _distinct_files(args.files)
    outs = _outputs("--out", args.out, ".force.csv" if is_cable else ".modes.csv", files, args.config)
    plots = _outputs("--plot", args.plot, ".png", files, args.config)
    if plots[0]:
        _check_plot(plots[0], outs[0], args)
    return [
        Job(
            file=file,
            member=member,
            rate_hz=args.rate,
            columns=None if args.columns is None else args.columns.split(","),
            out=out,
            plot=plot,
            frequency_key="frequency_hz" if args.config else "--frequency",
        )
        for file, out, plot in zip(files, outs, plots, strict=True)
    ]


def _distinct_files(names: Sequence[Path]) -> list[Path]:
    from shm_daemon.analysis.output import identity

    files: dict[object, Path] = {}
    for name in names:
        files.setdefault(identity(name), name)
    if len(files) < len(names):
        print(f"note: {len(names) - len(files)} of the names repeat a file, which is analysed once", file=sys.stderr)
    return list(files.values())


def _outputs(
    flag: str, given: str | None, ending: str, files: Sequence[Path], config: Path | None
) -> Sequence["Output | None"]:
    """For each file, what ``flag`` asks to be written."""
    from shm_daemon.analysis.output import Output, output_paths, refuse_overwriting

    if given is None:
        return [None] * len(files)
    if not given:
        raise InputError(f"{flag}: the name is empty")
    paths = output_paths(flag, given, files, ending)
    refuse_overwriting(flag, paths, [*files, config] if config else files)
    return [Output(path, in_folder=path != Path(given)) for path in paths]


def _check_plot(plot: "Output", out: "Output | None", args: argparse.Namespace) -> None:
    from shm_daemon.analysis.output import identity

    if plot.path.suffix.lower() != ".png":
        raise InputError(f"--plot: give a name that ends in .png, or a folder as in {args.plot}/")
    if out and identity(out.path) == identity(plot.path):
        raise InputError("--out and --plot name the same file")
    if args.scheduler is None:  # On a cluster, only the workers draw.
        require("matplotlib", "--plot")


def _outcomes(
    jobs: Sequence["Job"], args: argparse.Namespace, bar: "ProgressBar"
) -> Generator[tuple[int, "Outcome"], None, None]:
    """Each job's index and outcome, as it ends. A single file, and a structure's files, are done in this process."""
    from shm_daemon.analysis.job import attempt
    from shm_daemon.analysis.pool import run_locally, run_on_cluster

    if args.scheduler is not None:
        yield from run_on_cluster(jobs, args.scheduler)
    elif len(jobs) > 1 and args.structure is None:
        yield from run_locally(jobs)
    else:
        for index, job in enumerate(jobs):
            yield index, attempt(job, bar.show)


def _in_order(outcomes: Iterable[tuple[int, "Outcome"]], count: int, bar: "ProgressBar") -> Iterator["Outcome"]:
    """The outcomes in the order of their jobs, each as soon as those before it have come."""
    stage = f"Analysing {count:,} files" if count > 1 else "Analysing 1 file"
    bar.show(stage, 0.0)
    waiting = {}
    next_index = 0
    for done, (index, outcome) in enumerate(outcomes, start=1):
        bar.show(stage, done / count)
        waiting[index] = outcome
        while next_index in waiting:
            yield waiting.pop(next_index)
            next_index += 1


def _print_outcome(args: argparse.Namespace, file: Path, outcome: "Outcome") -> None:
    from shm_daemon.analysis import wording
    from shm_daemon.analysis.job import Failure

    if isinstance(outcome, Failure):
        print(printable(outcome.message), file=sys.stderr)
        if args.json:
            _print_json(file, {"error": outcome.message})
    elif args.json:
        _print_json(file, {"error": None, **outcome.as_json()})
    else:
        text = "\n".join(wording.lines(outcome, with_alerts=args.config is not None))
        if len(args.files) > 1:
            text = f"{'File':<{wording.HEADING_WIDTH}}{printable(str(file))}\n{text}\n"
        print(text, flush=True)


def _print_json(file: Path, keys: dict[str, Any]) -> None:
    print(json.dumps({"schema": JSON_SCHEMA, "file": str(file), **keys}, allow_nan=False), flush=True)
