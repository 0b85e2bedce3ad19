"""A survey for the terminal."""

from collections.abc import Iterable, Sequence
from itertools import islice

from rich.console import Console
from rich.table import Table
from rich.text import Text

from shm_daemon.commissioning.advice import advice, duration, excerpt
from shm_daemon.commissioning.survey import CableFindings, SensorFindings, Survey
from shm_daemon.formats.names import printable

MAX_LISTED = 30  # of the topics and ids that are not configured
MAX_NAME_CHARACTERS = 200  # of such a topic or id
UNKNOWN = "-"


def show(survey: Survey, console: Console) -> None:
    heard, recording = sum(bool(sensor.samples) for sensor in survey.sensors), survey.recording
    console.print(Text(f"\nIn {recording.seconds:.0f} s, {heard} of {len(survey.sensors)} sensor(s) gave samples."))
    for note in recording.notes:
        console.print(Text(printable(f"Note: {note}")))
    heads: Sequence[str] = ("Sensor", "Heard", ">Rate Hz", ">Measured", ">Clock", ">RMS m/s²", ">Errors")
    _table(console, heads, map(_sensor_row, survey.sensors))
    heads = ("Cable", ">Fundamental Hz", ">Force kN", ">Design kN", ">Difference", "Quality")
    _table(console, heads, map(_cable_row, survey.cables))
    _table(console, ("Look at", "Finding"), advice(survey), lines=True)
    others = sorted(recording.others.items(), key=lambda item: (-item[1].messages, item[0]))
    rows = [(topic[:MAX_NAME_CHARACTERS], str(other.messages), excerpt(other.start)) for topic, other in others]
    _table(console, ("Topic not configured", ">Messages", "It starts"), _first(rows))
    strangers = [[name[:MAX_NAME_CHARACTERS] for name in pair] for pair in survey.strangers.items()]
    _table(console, ("Device not configured", "Topic"), _first(strangers))


def _sensor_row(sensor: SensorFindings) -> Sequence[str]:
    level, offset_s = sensor.level, sensor.offset_s
    return (
        sensor.config.id,
        "yes" if sensor.samples else "unreadable" if sensor.errors else "no",
        f"{sensor.config.rate_hz:g}",
        f"{sensor.rate_hz:.2f}" if sensor.rate_hz else UNKNOWN,
        "+" * (offset_s >= 0) + duration(offset_s) if sensor.samples and sensor.has_clock else UNKNOWN,
        f"{level.rms:.3g}" if level else UNKNOWN,
        str(sensor.errors),
    )


def _cable_row(cable: CableFindings) -> Sequence[str]:
    result, design = cable.result, cable.config.design_force_kn
    force = result.force_kn if result else None
    return (
        cable.config.id,
        f"{result.frequency_hz:.4f}" if result and result.frequency_hz else UNKNOWN,
        f"{force:.5g}" if force else UNKNOWN,
        f"{design:g}" if design else UNKNOWN,
        f"{force / design - 1:+.1%}" if force and design else UNKNOWN,
        result.quality if result else "none",
    )


def _first(rows: Sequence[Sequence[str]]) -> Iterable[Sequence[str]]:
    yield from islice(rows, MAX_LISTED)
    if len(rows) > MAX_LISTED:
        yield (f"and {len(rows) - MAX_LISTED} more",)


def _table(console: Console, heads: Sequence[str], rows: Iterable[Sequence[str]], lines: bool = False) -> None:
    """A head that starts with > is aligned right. With ``lines``, the last column keeps its line breaks."""
    table = Table(box=None, pad_edge=False)
    for head in heads:
        table.add_column(head.lstrip(">"), justify="right" if head.startswith(">") else "left", overflow="fold")
    for row in rows:
        *cells, last = row
        last = "\n".join(map(printable, last.split("\n"))) if lines else printable(last)
        table.add_row(*(Text(printable(cell)) for cell in cells), Text(last))
    if table.row_count:
        console.print()
        console.print(table)
