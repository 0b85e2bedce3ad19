"""A chart with its axes, as the paths and texts of an inline SVG. ``templates/macros.html`` writes them out.

A *style* is a class in ``templates/style.css``. Styles tell lines apart by weight and dashes, and never by colour.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from shm_daemon.report import wording
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S, HOUR_S, MINUTE_S

# In the SVG's units, which print at about a quarter of a millimetre. The right margin holds the lines' labels.
WIDTH = 720
LEFT, RIGHT, TOP, BOTTOM = 52, 116, 8, 20
LABEL_HEIGHT = 12
TICK_SPACING = 26

MAX_TIME_TICKS = 8
# The steps between the ticks of a time axis: of a fixed length, and beyond those in calendar months.
TICK_STEPS_S = (
    *(minutes * MINUTE_S for minutes in (1, 5, 15, 30)),
    *(hours * HOUR_S for hours in (1, 3, 6, 12)),
    *(days * DAY_S for days in (1, 2, 7, 14)),
)
TICK_STEPS_MONTHS = (1, 2, 3, 6, 12, 24, 60)

Ticks = Sequence[tuple[float, str]]
"""Each is a value and its label."""


class Box(NamedTuple):
    """A rectangle in the data's units."""

    left: float
    right: float
    bottom: float
    top: float


class SvgPath(NamedTuple):
    d: str
    style: str


class SvgText(NamedTuple):
    text: str
    x: str
    y: str
    style: str | None
    transform: str | None


class Chart:
    """A frame to draw in, in the data's units. What lies outside the ranges is drawn on the frame's edge."""

    def __init__(
        self, x_range: tuple[float, float], y_range: tuple[float, float], height: int, bottom_margin: int = BOTTOM
    ) -> None:
        self.view_box = f"0 0 {WIDTH} {height}"
        self._x_range = x_range
        self._y_range = y_range
        self._floor = height - bottom_margin
        self._elements: list[SvgPath | SvgText] = []
        self._labels: list[tuple[float, str]] = []

    def line(self, runs: Iterable[tuple[Floats, Floats]], style: str) -> None:
        """Each run is x and y. It is drawn on its own, and a lone point as a dot."""
        self._path((f"M{self._points(x, y)}h0" for x, y in runs), f"line {style}")

    def band(self, runs: Iterable[tuple[Floats, Floats, Floats]]) -> None:
        """Each run is x, and the band's lower and upper edge."""
        self._path((f"M{self._points(x, low)} {self._points(x[::-1], high[::-1])}z" for x, low, high in runs), "band")

    def boxes(self, boxes: Iterable[Box], style: str, least_width: float = 0.0) -> None:
        """``least_width`` is in the SVG's units."""
        steps = []
        for box in boxes:
            left = self._x(box.left)
            right = max(self._x(box.right), left + least_width)
            steps.append(f"M{left:.1f} {self._y(box.bottom):.1f}H{right:.1f}V{self._y(box.top):.1f}H{left:.1f}z")
        self._path(steps, style)

    def horizontal_line(self, value: float, label: str, style: str) -> None:
        self._path([f"M{LEFT} {self._y(value):.1f}H{WIDTH - RIGHT}"], f"line {style}")
        self.label(value, label)

    def vertical_lines(self, values: Iterable[float], style: str) -> None:
        self._path((f"M{self._x(value):.1f} {TOP}V{self._floor}" for value in values), f"line {style}")

    def label(self, value: float, label: str) -> None:
        """Put a label in the right margin, as near to the height of ``value`` as the others allow."""
        self._labels.append((self._y(value), label))

    def y_axis(self, ticks: Ticks | None = None) -> None:
        if ticks is None:
            ticks = _value_ticks(*self._y_range, most=max(2, (self._floor - TOP) // TICK_SPACING))
        self._path((f"M{LEFT} {self._y(value):.1f}H{WIDTH - RIGHT}" for value, _ in ticks), "line grid")
        for value, label in ticks:
            self._text(LEFT - 5, self._y(value) + 3.5, label, "end")

    def x_axis(self, ticks: Ticks, turned: bool = False) -> None:
        self._path((f"M{self._x(value):.1f} {self._floor}v4" for value, _ in ticks), "line frame")
        for value, label in ticks:
            if turned:
                self._text(self._x(value) + 3.5, self._floor + 7, label, "end", turned=True)
            else:
                self._text(self._x(value), self._floor + 15, label, "middle")

    def finish(self) -> list[SvgPath | SvgText]:
        """Add the frame and the labels, and return all elements in the order of drawing. Call it once."""
        self._path([f"M{LEFT} {TOP}H{WIDTH - RIGHT}V{self._floor}H{LEFT}z"], "line frame")
        labels = sorted(self._labels)
        for y, (wanted_y, label) in zip(_spread([y for y, _ in labels], self._floor), labels, strict=True):
            self._path([f"M{WIDTH - RIGHT} {wanted_y:.1f}L{WIDTH - RIGHT + 7} {y:.1f}"], "line frame")
            self._text(WIDTH - RIGHT + 9, y + 3.5, label)
        return self._elements

    def _x(self, value: float) -> float:
        return float(np.interp(value, self._x_range, (LEFT, WIDTH - RIGHT)))

    def _y(self, value: float) -> float:
        return float(np.interp(value, self._y_range, (self._floor, TOP)))

    def _points(self, x: Floats, y: Floats) -> str:
        across = np.interp(x, self._x_range, (LEFT, WIDTH - RIGHT))
        down = np.interp(y, self._y_range, (self._floor, TOP))
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across.tolist(), down.tolist(), strict=True))

    def _path(self, steps: Iterable[str], style: str) -> None:
        if d := "".join(steps):
            self._elements.append(SvgPath(d, style))

    def _text(self, x: float, y: float, text: str, style: str | None = None, turned: bool = False) -> None:
        rotation = f"rotate(-90 {x:.1f} {y:.1f})" if turned else None
        self._elements.append(SvgText(text, f"{round(x, 1):g}", f"{round(y, 1):g}", style, rotation))


def extent(*values: Floats | Sequence[float], least: float) -> tuple[float, float]:
    """The range of the values with a margin, and at least ``least`` wide, so that noise does not look like a trend."""
    pooled = np.concatenate([np.asarray(each, dtype=float) for each in values])
    low = float(np.nanmin(pooled))
    high = float(np.nanmax(pooled))
    half = 0.58 * max(high - low, least)
    return (low + high) / 2 - half, (low + high) / 2 + half


def time_ticks(start: float, end: float) -> Ticks:
    for step_s in TICK_STEPS_S:
        if end - start <= MAX_TIME_TICKS * step_s:
            round_s = min(step_s, DAY_S)
            times = range(math.ceil(start / round_s) * round_s, int(end) + 1, step_s)
            return [(t, wording.time_of_day(t) if t % DAY_S else wording.day_and_month(t)) for t in times]
    months = next(n for n in TICK_STEPS_MONTHS if end - start <= MAX_TIME_TICKS * n * 31 * DAY_S)
    ticks = []
    for month_count in itertools.count(12 * datetime.fromtimestamp(start, UTC).year, months):
        year, month = divmod(month_count, 12)
        t = datetime(year, month + 1, 1, tzinfo=UTC).timestamp()
        if t > end:
            break
        if t >= start:
            ticks.append((t, str(year) if months >= 12 else f"{wording.MONTHS[month]} {year}"))
    return ticks


def _value_ticks(low: float, high: float, most: int) -> Ticks:
    power = math.floor(math.log10((high - low) / most))
    steps = (factor * 10.0**power for factor in (10, 5, 2, 1))
    # The coarsest step that still gives a scale to read.
    step = next(each for each in steps if high // each - math.ceil(low / each) + 1 >= max(2, most * 0.6))
    decimals = max(0, -math.floor(math.log10(step)))
    return [(n * step, wording.fixed(n * step, decimals)) for n in range(math.ceil(low / step), int(high // step) + 1)]


def _spread(places: list[float], floor: float) -> list[float]:
    """Push labels apart, downwards and then back up from the frame's floor."""
    pushed = list(itertools.accumulate(places, lambda above, y: max(y, above + LABEL_HEIGHT)))
    return [min(y, floor - LABEL_HEIGHT * (len(pushed) - 1 - index)) for index, y in enumerate(pushed)]
