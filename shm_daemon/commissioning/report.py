"""A survey for the terminal."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from rich.console import Console
from rich.table import Table
from rich.text import Text

from shm_daemon.commissioning.advice import advice, duration, excerpt
from shm_daemon.commissioning.survey import SensorFindings, Survey
from shm_daemon.commissioning.thermometers import ThermometerFindings
from shm_daemon.config.members import CableConfig
from shm_daemon.model.events import ForceResult, ModalResult
from shm_daemon.util.text import printable

MAX_LISTED = 30  # of the topics and ids that are not configured
MAX_NAME_CHARACTERS = 200  # of such a topic or id
UNKNOWN = "-"


def show(survey: Survey, console: Console) -> None:
    heard, recording = sum(bool(sensor.samples) for sensor in survey.sensors), survey.recording
    summary = f"In {recording.seconds:.0f} s, {heard} of {len(survey.sensors)} sensor(s) gave samples"
    if thermometers := survey.thermometers:
        summary += f", and {sum(each.heard for each in thermometers)} of {len(thermometers)} thermometer(s) a reading"
    console.print(Text(f"\n{summary}."))
    for note in recording.notes:
        console.print(Text(printable(f"Note: {note}")))
    heads: Sequence[str] = ("Sensor", "Heard", ">Rate Hz", ">Measured", ">Clock", ">RMS m/s²", ">Errors")
    _table(console, heads, map(_sensor_row, survey.sensors))
    _table(console, ("Thermometer", "Heard", ">°C", ">Clock", ">Errors", "Cables"), map(_thermometer_row, thermometers))
    heads = ("Cable", ">Fundamental Hz", ">Force kN", ">Design kN", ">Difference", "Quality")
    _table(console, heads, _cable_rows(survey))
    _table(console, ("Structure", "Modes Hz", "Quality"), _structure_rows(survey))
    _table(console, ("Look at", "Finding"), advice(survey), lines=True)
    others = sorted(recording.others.items(), key=lambda item: (-item[1].messages, item[0]))
    rows = [(topic[:MAX_NAME_CHARACTERS], str(other.messages), excerpt(other.start)) for topic, other in others]
    _table(console, ("Topic not configured", ">Messages", "It starts"), _first(rows))
    strangers = [[name[:MAX_NAME_CHARACTERS] for name in pair] for pair in survey.strangers.items()]
    _table(console, ("Device not configured", "Topic"), _first(strangers))


def _sensor_row(sensor: SensorFindings) -> Sequence[str]:
    level = sensor.level
    return (
        sensor.config.id,
        "yes" if sensor.samples else "unreadable" if sensor.errors.count else "no",
        f"{sensor.config.rate_hz:g}",
        f"{sensor.rate_hz:.2f}" if sensor.rate_hz else UNKNOWN,
        _clock(sensor.offset_s if sensor.samples and sensor.has_clock else None),
        f"{level.rms:.3g}" if level else UNKNOWN,
        str(sensor.errors.count),
    )


def _thermometer_row(found: ThermometerFindings) -> Sequence[str]:
    cables = found.thermometer.cables
    return (
        found.topic,
        "yes" if found.heard else "unreadable" if found.errors.count else "no",
        UNKNOWN if found.celsius is None else f"{found.celsius:.1f}",
        _clock(found.offset_s),
        str(found.errors.count),
        cables[0] + f" and {len(cables) - 1} more" * (len(cables) > 1),
    )


def _clock(offset_s: float | None) -> str:
    return UNKNOWN if offset_s is None else "+" * (offset_s >= 0) + duration(offset_s)


def _cable_rows(survey: Survey) -> Iterator[Sequence[str]]:
    for member in survey.members:
        if isinstance(cable := member.config, CableConfig):
            result, design = member.result if isinstance(member.result, ForceResult) else None, cable.design_force_kn
            force = result.force_kn if result else None
            yield (
                cable.id,
                f"{result.frequency_hz:.4f}" if result and result.frequency_hz else UNKNOWN,
                f"{force:.5g}" if force else UNKNOWN,
                f"{design:g}" if design else UNKNOWN,
                f"{force / design - 1:+.1%}" if force and design else UNKNOWN,
                result.quality if result else "none",
            )


def _structure_rows(survey: Survey) -> Iterator[Sequence[str]]:
    for member in survey.members:
        if not isinstance(member.config, CableConfig):
            result = member.result if isinstance(member.result, ModalResult) else None
            modes = [f"{mode.frequency_hz:.3f}" for mode in (result.modes if result else ()) if mode.frequency_hz]
            yield member.config.id, ", ".join(modes) or UNKNOWN, result.quality if result else "none"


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
