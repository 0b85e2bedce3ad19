"""Prints a survey and its advice as tables for the terminal."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from rich.console import Console
from rich.table import Table
from rich.text import Text

from shm_daemon.commissioning.advice import advice, duration, excerpt
from shm_daemon.commissioning.survey import PayloadErrors, SensorFindings, Survey, ThermometerFindings
from shm_daemon.config.members import CableConfig
from shm_daemon.model.events import ForceResult, ModalResult
from shm_daemon.util.text import printable

MAX_LISTED = 30  # of the topics and ids that are not configured
MAX_NAME_CHARACTERS = 200  # of such a topic or id
UNKNOWN = "-"

# A heading that starts with > is aligned right.
_SENSOR_HEADINGS = ("Sensor", "Heard", ">Rate Hz", ">Measured", ">Clock", ">RMS m/s²", ">Errors")
_THERMOMETER_HEADINGS = ("Thermometer", "Heard", ">°C", ">Clock", ">Errors", "Cables")
_CABLE_HEADINGS = ("Cable", ">Fundamental Hz", ">Force kN", ">Design kN", ">Difference", "Quality")


def show(survey: Survey, console: Console) -> None:
    """Print a line on what was heard, and each table that has a row."""
    console.print(Text(f"\n{_headline(survey)}."))
    for note in survey.recording.notes:
        console.print(Text(printable(f"Note: {note}")))
    _table(console, _SENSOR_HEADINGS, map(_sensor_row, survey.sensors))
    _table(console, _THERMOMETER_HEADINGS, map(_thermometer_row, survey.thermometers))
    _table(console, _CABLE_HEADINGS, _cable_rows(survey))
    _table(console, ("Structure", "Modes Hz", "Quality"), _structure_rows(survey))
    _table(console, ("Look at", "Finding"), advice(survey), multiline=True)
    busiest_first = sorted(survey.recording.others.items(), key=lambda item: (-item[1].messages, item[0]))
    topics = [
        (topic[:MAX_NAME_CHARACTERS], str(other.messages), excerpt(other.start)) for topic, other in busiest_first
    ]
    _table(console, ("Topic not configured", ">Messages", "It starts"), _shortened(topics))
    devices = [[name[:MAX_NAME_CHARACTERS] for name in pair] for pair in survey.unknown_devices.items()]
    _table(console, ("Device not configured", "Topic"), _shortened(devices))


def _headline(survey: Survey) -> str:
    heard = sum(1 for sensor in survey.sensors if sensor.samples)
    text = f"In {survey.recording.seconds:.0f} s, {heard} of {len(survey.sensors)} sensor(s) gave samples"
    if survey.thermometers:
        heard = sum(1 for thermometer in survey.thermometers if thermometer.heard)
        text += f", and {heard} of {len(survey.thermometers)} thermometer(s) a reading"
    return text


def _sensor_row(sensor: SensorFindings) -> Sequence[str]:
    stats = sensor.stats
    return (
        sensor.config.id,
        _heard(bool(sensor.samples), sensor.errors),
        f"{sensor.config.rate_hz:g}",
        f"{sensor.rate_hz:.2f}" if sensor.rate_hz else UNKNOWN,
        _clock(sensor.offset_s if sensor.samples and sensor.has_clock else None),
        f"{stats.rms:.3g}" if stats else UNKNOWN,
        str(sensor.errors.count),
    )


def _thermometer_row(found: ThermometerFindings) -> Sequence[str]:
    first_cable, *other_cables = found.thermometer.cables
    return (
        found.topic,
        _heard(found.heard, found.errors),
        UNKNOWN if found.celsius is None else f"{found.celsius:.1f}",
        _clock(found.offset_s),
        str(found.errors.count),
        f"{first_cable} and {len(other_cables)} more" if other_cables else first_cable,
    )


def _heard(heard: bool, errors: PayloadErrors) -> str:
    if heard:
        return "yes"
    return "unreadable" if errors.count else "no"


def _clock(offset_s: float | None) -> str:
    if offset_s is None:
        return UNKNOWN
    return f"+{duration(offset_s)}" if offset_s >= 0 else duration(offset_s)


def _cable_rows(survey: Survey) -> Iterator[Sequence[str]]:
    for member in survey.members:
        if isinstance(cable := member.config, CableConfig):
            result = member.result if isinstance(member.result, ForceResult) else None
            design = cable.design_force_kn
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


def _shortened(rows: Sequence[Sequence[str]]) -> Iterable[Sequence[str]]:
    yield from islice(rows, MAX_LISTED)
    if len(rows) > MAX_LISTED:
        yield (f"and {len(rows) - MAX_LISTED} more",)


def _table(console: Console, headings: Sequence[str], rows: Iterable[Sequence[str]], multiline: bool = False) -> None:
    """Print a table, unless it has no row. With ``multiline``, the last column keeps its line breaks."""
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading.lstrip(">"), justify="right" if heading.startswith(">") else "left", overflow="fold")
    for row in rows:
        *cells, last = row
        last = "\n".join(map(printable, last.split("\n"))) if multiline else printable(last)
        table.add_row(*(Text(printable(cell)) for cell in cells), Text(last))
    if table.row_count:
        console.print()
        console.print(table)
