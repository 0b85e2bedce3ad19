"""One file from end to end. A job and its outcome are small, so that any process or machine can do it."""

import logging
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from shm_daemon.analysis.output import open_output
from shm_daemon.analysis.pipeline import Progress, analyse
from shm_daemon.analysis.plot.history import History
from shm_daemon.analysis.rows import HEADER, Row, RowMaker
from shm_daemon.analysis.summary import Summary, Tally
from shm_daemon.config.members import CableConfig
from shm_daemon.model.events import ForceResult
from shm_daemon.readers.files import open_record
from shm_daemon.util.errors import InputError, require

log = logging.getLogger(__name__)

_NO_THERMOMETER = "no temperature is read from a file, so the alerts rest on the force as measured"

Report = Callable[[str, float | None], None]
"""Takes the stage of the work and the share of it that is done, if that is known."""


@dataclass(frozen=True)
class Output:
    """With ``in_folder``, the folders on the way to ``path`` are made as needed."""

    path: Path
    in_folder: bool


@dataclass(frozen=True)
class Job:
    file: Path
    cable: CableConfig
    rate_hz: float | None = None
    columns: list[str] | None = None
    out: Output | None = None
    plot: Output | None = None
    frequency_key: str = "--frequency"
    """Where the user would give a known frequency."""


@dataclass(frozen=True)
class Failure:
    """With ``bad_input`` the cause lies in what the user gave. Otherwise it is ours or the machine's."""

    message: str
    bad_input: bool


Outcome = Summary | Failure


def attempt(job: Job, report: Report | None = None) -> Outcome:
    try:
        return _run(job, report or (lambda stage, share: None))
    except InputError as error:
        return Failure(str(error), bad_input=True)
    except BrokenPipeError:
        raise
    except Exception as error:
        log.debug("%s failed", job.file, exc_info=True)
        return failure_of(job, error)


def failure_of(job: Job, error: BaseException) -> Failure:
    return Failure(f"{job.file}: the analysis failed: {type(error).__name__}: {error}", bad_input=False)


def _run(job: Job, report: Report) -> Summary:
    def take(rows: Iterable[Row]) -> None:
        for row in rows:
            tally.add(row)
            if history:
                history.add(row)
            if out:
                out.write(row.as_csv().encode())

    if job.plot:
        require("matplotlib", "--plot")
    report("Reading", None)
    record = open_record(job.file, job.rate_hz, job.columns)
    if job.cable.temperature:
        record = replace(record, notes=(*record.notes, _NO_THERMOMETER))
    with ExitStack() as files:
        out = job.out and files.enter_context(open_output("--out", job.out.path, job.out.in_folder))
        image = job.plot and files.enter_context(open_output("--plot", job.plot.path, job.plot.in_folder))
        tally, maker, end = Tally(record, job.frequency_key), RowMaker(), 0.0
        history = History(job.cable, record.duration_s) if image else None
        if out:
            out.write(HEADER.encode())
        report("Learning the modes", None)
        for item in analyse(record, job.cable, history.tracker if history else None):
            tally.add(item)
            if isinstance(item, ForceResult):
                take(maker.rows(item))
                report("Analysing", item.t / record.duration_s)
            elif isinstance(item, Progress):
                end = item.t
        take(maker.fill(end))
        summary = tally.summary()
        if image and history:
            from shm_daemon.analysis.plot.figure import draw

            report("Drawing", None)
            draw(image, job.file.name, record, history, summary)
    return summary
