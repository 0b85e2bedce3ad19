"""Draws the plot of a cable: the record, its spectrogram and the force, as three panels over one time axis."""

import math
import textwrap
import threading
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from shm_daemon.analysis import wording
from shm_daemon.analysis.plot_data import BAND_SIGMAS, COLUMNS, ForceHistory, Outline, Spectrogram, scan
from shm_daemon.analysis.summary import CableSummary
from shm_daemon.readers.files import Record, labels
from shm_daemon.stream.plan import make_plan
from shm_daemon.util.arrays import Floats
from shm_daemon.util.text import printable

SIZE_INCHES, DPI = (10.0, 9.0), 150  # Legible at the width of a page.
FRAME_CYCLES = 14.0  # Of the fundamental: parts neighbouring modes clearly, and still shows a passing vehicle.
PLAIN_FRAME = 1024  # Samples in a frame where no cable was found.
LEAST_FRAMES = 5  # So many frames fit end to end in the shortest record.
RANGE_DB = (20.0, 100.0)  # The least and the most that the grey scale spans.
MAX_MODE_LABELS = 16  # More would touch.
LEAST_FORCE_SPAN = 0.04  # Of the force: a steady force must not have its noise blown up.
LIMIT_REACH = 0.25  # Of the force: a limit further off would flatten the curve.

_BLUE, _ORANGE, _RED, _BRIGHT_RED, _GREY = "#1f5fa6", "#f08a00", "#c8102e", "#ff3b30", "#dcdcdc"
_STYLE = {"font.size": 9, "text.parse_math": False, "axes.formatter.useoffset": False, "legend.frameon": False}
_DRAWING = threading.Lock()  # Styles are global, and a cluster's worker draws in several threads.
_TIME_UNITS = (("h", 3600.0, 4 * 3600.0), ("min", 60.0, 1200.0), ("s", 1.0, 0.0))  # Name, seconds, and from when on.


@dataclass(frozen=True)
class _TimeAxis:
    """The time axis: the name of its unit, that unit in seconds, and the record's end in it."""

    name: str
    unit_s: float
    end: float


def draw(file: BinaryIO, name: str, record: Record, history: ForceHistory, summary: CableSummary) -> None:
    """Write the plot of the record called ``name`` to ``file``, as a PNG."""
    outline, spectrogram, top_hz = _scan_record(record, history, summary)
    unit, unit_s = next((unit, unit_s) for unit, unit_s, least_s in _TIME_UNITS if record.duration_s >= least_s)
    time = _TimeAxis(unit, unit_s, end=record.duration_s / unit_s)
    traces = len(outline.low)
    with _DRAWING, style.context(["default", _STYLE]):
        figure = Figure(SIZE_INCHES, DPI, layout="constrained")
        heights = [max(0.6, 1.3 / traces)] * traces + [3.0, 1.9]
        *above, middle, below = figure.subplots(traces + 2, sharex=True, height_ratios=heights)
        figure.suptitle(_title(name, summary), x=0.01, ha="left", fontsize=11)
        _draw_record(above, outline, record, time)
        _draw_spectrogram(middle, spectrogram, top_hz, time)
        _draw_modes(middle, history, top_hz, time)
        _draw_force(below, history, summary, time)
        start = wording.start(summary)
        since = f" from {start}" if start else ""
        below.set(xlim=(0, time.end), xlabel=f"Time{since} ({time.name})")
        figure.align_ylabels()
        figure.savefig(file, format="png")


def _scan_record(record: Record, history: ForceHistory, summary: CableSummary) -> tuple[Outline, Spectrogram, float]:
    """Read the record again. Returns its outline, its spectrogram, and the highest frequency to show."""
    samples = max(1, round(summary.duration_s * record.rate_hz))
    channels = len(record.channels)
    fundamental_hz = history.tracker.fundamental_hz
    top_hz = record.rate_hz / 2
    frame = PLAIN_FRAME
    if summary.frequency_hz and history.ratios:
        fundamental_hz = summary.frequency_hz.median
        highest = max(float(np.nanmax(ratios)) for ratios in history.ratios.values())
        top_hz = min(top_hz, (1.05 * highest + 0.7) * fundamental_hz)
        frame = round(FRAME_CYCLES * record.rate_hz / fundamental_hz)
    outline = Outline(channels, samples)
    frame = max(4, min(frame, samples // LEAST_FRAMES))
    spectrogram = Spectrogram(channels, samples, record.rate_hz, length=frame, top_hz=top_hz)
    window_s = make_plan(history.cable.window, record.rate_hz, fundamental_hz, locked=True).length_s
    scan(record, max(PLAIN_FRAME, round(window_s * record.rate_hz)), outline, spectrogram)
    return outline, spectrogram, top_hz


def _title(name: str, summary: CableSummary) -> str:
    cable = f"; fundamental {summary.frequency_hz.median:#.5g} Hz" if summary.frequency_hz else ""
    force = f" {wording.force(summary)}" if summary.force_kn else " not found"
    if summary.force_kn and summary.force_model_std_kn:
        force += f"; model ±{summary.force_model_std_kn / summary.force_kn.median:.1%}"
    if means := summary.averaged_s:
        cable += f"\nA mean over about {means.median:.0f} s for {wording.share(summary.averaged_share)} of the time"
    return f"{_drawable(name, 100)}\nForce{force}{cable}"


def _draw_record(panels: list[Axes], outline: Outline, record: Record, time: _TimeAxis) -> None:
    width = len(outline.counts)
    times = (np.arange(2 * width) / 2) * time.end / width
    counts = np.maximum(outline.counts, 1)
    for row, (axes, label) in enumerate(zip(panels, record.channels, strict=False)):
        # A line from each column's lowest value to its highest, coloured by the share that was repaired.
        points = np.column_stack([times, np.column_stack([outline.low[row], outline.high[row]]).ravel()])
        share = np.repeat(outline.mended[row] / counts, 2)[:-1, None]
        colours = (1 - share) * to_rgb(_BLUE) + share * to_rgb(_ORANGE)
        segments = list(np.stack([points[:-1], points[1:]], axis=1))
        axes.add_collection(LineCollection(segments, colors=colours, linewidths=0.6))
        axes.margins(y=0.14)
        axes.autoscale_view(scalex=False)
        marked = times[::2][outline.rejected[row] > 0]
        axes.vlines(marked, 0.95, 1, _RED, linewidth=0.6, transform=axes.get_xaxis_transform())
        unit = "m/s²" if labels.has_acceleration_unit(label) else labels.unit_of(label)
        name = textwrap.fill(_drawable(labels.without_unit(label) if unit else label, 26), 14)
        axes.set_ylabel(f"{name}\n({_drawable(unit, 12)})" if unit else name)
    legend: list[Line2D | Patch] = [Line2D([], [], color=_BLUE, label="measured")]
    if percent := 100 * outline.mended.mean(axis=0).sum() / counts.sum():
        legend.append(Line2D([], [], color=_ORANGE, label=f"repaired ({percent:.2g}%)"))
    if outline.rejected.any():
        legend.append(Line2D([], [], color=_RED, marker="|", linestyle="", label="spike or flat run removed"))
    title = f"Record at {record.rate_hz:.6g} Hz"
    if len(record.channels) > len(panels):
        title += f", the first {len(panels)} of {len(record.channels)} channels"
    _heading(panels[0], title, legend)


def _draw_spectrogram(axes: Axes, spectrogram: Spectrogram, top_hz: float, time: _TimeAxis) -> None:
    decibels = spectrogram.finish()
    known = decibels[np.isfinite(decibels)]
    floor, top = np.quantile(known, (0.3, 0.999)) if known.size else (0.0, 0.0)
    span = float(np.clip(top - floor, *RANGE_DB))
    top = max(top, floor + RANGE_DB[0])
    extent = (0, time.end, -spectrogram.step_hz / 2, (len(decibels) - 0.5) * spectrogram.step_hz)
    image = axes.imshow(decibels - top, "Greys", vmin=-span, vmax=0, origin="lower", aspect="auto", extent=extent)
    axes.set(ylim=(0, top_hz), ylabel="Frequency (Hz)")
    axes.figure.colorbar(image, cax=axes.inset_axes((1.045, 0, 0.012, 1)), label="Relative power (dB)")


def _draw_modes(axes: Axes, history: ForceHistory, top_hz: float, time: _TimeAxis) -> None:
    filled = history.rows > 0
    times, _, fundamental = history.means()[:, filled]
    labelled_hz = -math.inf
    # Crowded lines are dashed, so that the ridges show between the dashes.
    line = (0, () if len(history.ratios) <= MAX_MODE_LABELS else (5, 7))
    for mode, ratios in sorted(history.ratios.items()):
        frequency = ratios[filled] * fundamental
        if np.isnan(frequency).all():
            continue
        axes.plot(times / time.unit_s, frequency, color=_BRIGHT_RED, linewidth=0.7, linestyle=line)
        usual_hz = float(np.nanmedian(frequency))
        if usual_hz > labelled_hz + top_hz / (2 * MAX_MODE_LABELS):
            labelled_hz = usual_hz
            axes.text(1.005, usual_hz, str(mode), color=_RED, va="center", transform=axes.get_yaxis_transform())
    legend: list[Line2D | Patch] = [Line2D([], [], color=_BRIGHT_RED, label="tracked modes, numbered at the right")]
    _heading(axes, "Spectrogram of all channels", legend if labelled_hz > 0 else [])


def _draw_force(axes: Axes, history: ForceHistory, summary: CableSummary, time: _TimeAxis) -> None:
    axes.set_ylabel("Force (kN)")
    if not summary.force_kn:
        _draw_no_force(axes, summary)
        return
    filled = history.rows > 0
    times, force, _ = history.means()[:, filled]
    low, high = (np.where(np.isnan(force), np.nan, bound[filled]) for bound in (history.low, history.high))
    averaged = history.rows.max() > 2
    band = f"range, ±{BAND_SIGMAS:g}σ" if averaged else f"±{BAND_SIGMAS:g}σ"
    axes.fill_between(times / time.unit_s, low, high, color=_BLUE, alpha=0.22, linewidth=0)
    legend: list[Line2D | Patch] = [
        *axes.plot(times / time.unit_s, force, color=_BLUE, linewidth=1.1, label="mean" if averaged else "estimate"),
        Patch(color=_BLUE, alpha=0.22, linewidth=0, label=band),
    ]
    median = summary.force_kn.median
    shown = [np.nanmin(low), np.nanmax(high), median * (1 - LEAST_FORCE_SPAN / 2), median * (1 + LEAST_FORCE_SPAN / 2)]
    alerts = history.cable.alerts
    limits = [kn for kn in (alerts.force_low_kn, alerts.force_high_kn) if kn and abs(kn / median - 1) < LIMIT_REACH]
    limit_lines = [axes.axhline(kn, color=_RED, linestyle="--", linewidth=0.9, label="alert limit") for kn in limits]
    legend += limit_lines[:1]
    bottom, top = min(shown + limits), max(shown + limits)
    axes.set_ylim(bottom - 0.06 * (top - bottom), top + 0.06 * (top - bottom))
    for counts, colour, label in ((history.degraded, "#ffe2b0", "degraded"), (history.unknown, _GREY, "no force")):
        if counts.any():
            starts = np.flatnonzero(filled) * time.end / COLUMNS
            _shade(axes, starts, counts[filled] / history.rows[filled], colour, time)
            legend.append(Patch(color=colour, label=label))
    axes.grid(alpha=0.3)
    _heading(axes, "Force", legend)


def _draw_no_force(axes: Axes, summary: CableSummary) -> None:
    text = "No force"
    if summary.reasons:
        commonest = next(iter(summary.reasons))
        text += f": {wording.reason(commonest)}"
    if summary.findings and (peaks_hz := summary.findings["peaks_hz"]):
        text += f"\nPeaks at {', '.join(f'{peak_hz:#.4g}' for peak_hz in peaks_hz)} Hz"
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set(yticks=[], facecolor=_GREY)
    _heading(axes, "Force", [])


def _shade(axes: Axes, starts: Floats, shares: Floats, colour: str, time: _TimeAxis) -> None:
    """Fills each column to the height of the share of its rows."""
    edges = np.append(starts, time.end)
    axes.stairs(shares, edges, fill=True, color=colour, linewidth=0, zorder=0, transform=axes.get_xaxis_transform())


def _heading(axes: Axes, title: str, legend: list[Line2D | Patch]) -> None:
    axes.set_title(title, loc="left", fontsize=9, fontweight="bold")
    if legend:
        axes.legend(handles=legend, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(legend), borderaxespad=0)


def _drawable(text: str, width: int) -> str:
    """The user's text, cut to ``width``, with a question mark for each character that the font lacks."""
    known = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    text = "".join(character if ord(character) in known else "?" for character in printable(text))
    return text if len(text) <= width else f"{text[: width - 1]}…"
