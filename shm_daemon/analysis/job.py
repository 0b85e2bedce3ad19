"""Analyses one file from end to end.

A job and its outcome are small, so that any process or computer can do it.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from shm_daemon.analysis.output import Output, open_output
from shm_daemon.analysis.pipeline import Progress, cable_events, sensor_ids, structure_events
from shm_daemon.analysis.plot_data import ForceHistory
from shm_daemon.analysis.rows import ForceRow, ForceRows, ModeRow, ModeRows
from shm_daemon.analysis.summary import CableSummary, Summary
from shm_daemon.analysis.tally import CableTally, StructureTally, Tally
from shm_daemon.config.members import CableConfig, StructureConfig
from shm_daemon.model.events import Event, ForceResult, ModalResult
from shm_daemon.readers.files import Record, open_record
from shm_daemon.util.errors import InputError, require

log = logging.getLogger(__name__)

_NO_THERMOMETER = "no temperature is read from a file, so the alerts rest on the force as measured"

ShowProgress = Callable[[str, float | None], None]
"""Takes the stage of the work and the share of it that is done, if that is known."""


@dataclass(frozen=True)
class Job:
    """One file to analyse as a record of ``member``, and the files to write. Only a cable can have a ``plot``."""

    file: Path
    member: CableConfig | StructureConfig
    rate_hz: float | None = None
    columns: list[str] | None = None
    out: Output | None = None
    plot: Output | None = None
    frequency_key: str = "--frequency"
    """Where the user would give a known frequency."""


@dataclass(frozen=True)
class Failure:
    """Why a job gave no summary.

    With ``bad_input`` the cause lies in what the user gave. Otherwise it is the program's or the computer's.
    """

    message: str
    bad_input: bool


Outcome = Summary | Failure


@dataclass(frozen=True)
class _Analysis:
    """The parts that differ between a cable and a structure. There is a ``history`` only for a plot."""

    events: Iterator[Event | Progress]
    rows: ForceRows | ModeRows
    tally: Tally
    history: ForceHistory | None = None


def attempt(job: Job, show: ShowProgress | None = None) -> Outcome:
    """Do the job, and return a failure instead of raising it. Only a closed pipe, which ends the command, is raised."""
    try:
        return _run(job, show or (lambda stage, share: None))
    except InputError as error:
        return Failure(str(error), bad_input=True)
    except BrokenPipeError:
        raise
    except Exception as error:
        log.debug("%s failed", job.file, exc_info=True)
        return failure_of(job, error)


def failure_of(job: Job, error: BaseException) -> Failure:
    """The outcome of a job that met an unexpected error."""
    return Failure(f"{job.file}: the analysis failed: {type(error).__name__}: {error}", bad_input=False)


def _run(job: Job, show: ShowProgress) -> Summary:
    if job.plot:
        require("matplotlib", "--plot")
    show("Reading", None)
    record = open_record(job.file, job.rate_hz, job.columns)
    with ExitStack() as files:
        out = image = None
        if job.out:
            out = files.enter_context(open_output("--out", job.out.path, job.out.in_folder))
        if job.plot:
            image = files.enter_context(open_output("--plot", job.plot.path, job.plot.in_folder))
        analysis = _begin(job, record, show)
        if out:
            out.write(analysis.rows.header.encode(errors="backslashreplace"))
        for item in analysis.events:
            analysis.tally.add(item)
            _take_rows(analysis.rows.add(item), analysis, out)
            if isinstance(item, ForceResult | ModalResult):
                show("Analysing", item.t / record.duration_s)
        _take_rows(analysis.rows.finish(), analysis, out)
        summary = analysis.tally.summary()
        if image and analysis.history and isinstance(summary, CableSummary):
            from shm_daemon.analysis.figure import draw

            show("Drawing", None)
            draw(image, job.file.name, record, analysis.history, summary)
    return summary


def _begin(job: Job, record: Record, show: ShowProgress) -> _Analysis:
    if isinstance(job.member, StructureConfig):
        return _Analysis(structure_events(record, job.member), ModeRows(sensor_ids(record)), StructureTally(record))
    cable = job.member
    if cable.temperature:
        record = replace(record, notes=(*record.notes, _NO_THERMOMETER))
    history = ForceHistory(cable, record.duration_s) if job.plot else None
    show("Learning the modes", None)
    events = cable_events(record, cable, history.tracker if history else None)
    return _Analysis(events, ForceRows(), CableTally(record, job.frequency_key), history)


def _take_rows(rows: Iterable[ForceRow | ModeRow], analysis: _Analysis, out: BinaryIO | None) -> None:
    for row in rows:
        analysis.tally.add(row)
        if analysis.history and isinstance(row, ForceRow):
            analysis.history.add(row)
        if out:
            out.write(row.as_csv().encode())
