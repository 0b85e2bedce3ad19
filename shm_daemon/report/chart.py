"""One frame of inline SVG, with its axes. The styles tell lines apart by weight and dashes, and never by colour."""

import itertools
import math
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import numpy as np

from shm_daemon.report import wording
from shm_daemon.report.markup import Markup, tag
from shm_daemon.util.arrays import Floats
from shm_daemon.util.units import DAY_S, HOUR_S

# In the SVG's units, which print at about a quarter of a millimetre. The right margin holds the lines' labels.
WIDTH, LEFT, RIGHT, TOP, BOTTOM = 720, 52, 116, 8, 20
LABEL_HEIGHT, TICK_SPACING = 12, 26
MAX_TIME_TICKS = 8

Ticks = Sequence[tuple[float, str]]


class Chart:
    def __init__(self, x: tuple[float, float], y: tuple[float, float], height: int, bottom: int = BOTTOM) -> None:
        self._x, self._y, self._height = x, y, height
        self._floor = height - bottom
        self._parts: list[Markup] = []
        self._labels: list[tuple[float, str]] = []

    def x(self, value: float) -> float:
        """Within the frame."""
        return float(np.interp(value, self._x, (LEFT, WIDTH - RIGHT)))

    def y(self, value: float) -> float:
        return float(np.interp(value, self._y, (self._floor, TOP)))

    def path(self, steps: Iterable[str], style: str) -> None:
        if d := "".join(steps):
            self._parts.append(tag("path", d=d, class_=style))

    def text(self, x: float, y: float, text: str, style: str | None = None, turn: bool = False) -> None:
        rotation = f"rotate(-90 {x:.1f} {y:.1f})" if turn else None
        self._parts.append(tag("text", text, x=round(x, 1), y=round(y, 1), class_=style, transform=rotation))

    def line(self, runs: Iterable[tuple[Floats, Floats]], style: str) -> None:
        """Each run is drawn on its own, and a lone point as a dot."""
        self.path((f"M{self._points(x, y)}h0" for x, y in runs), f"line {style}")

    def band(self, runs: Iterable[tuple[Floats, Floats, Floats]]) -> None:
        self.path((f"M{self._points(x, low)} {self._points(x[::-1], high[::-1])}z" for x, low, high in runs), "band")

    def boxes(self, boxes: Iterable[tuple[float, float, float, float]], style: str, least_width: float = 0.0) -> None:
        """Each is left, right, bottom and top, in the data's units."""
        steps = (
            f"M{self.x(a):.1f} {self.y(low):.1f}H{max(self.x(b), self.x(a) + least_width):.1f}"
            f"V{self.y(high):.1f}H{self.x(a):.1f}z"
            for a, b, low, high in boxes
        )
        self.path(steps, style)

    def level(self, value: float, label: str, style: str) -> None:
        self.path([f"M{LEFT} {self.y(value):.1f}H{WIDTH - RIGHT}"], f"line {style}")
        self.label(value, label)

    def uprights(self, places: Iterable[float], style: str) -> None:
        self.path((f"M{self.x(each):.1f} {TOP}V{self._floor}" for each in places), f"line {style}")

    def label(self, value: float, label: str) -> None:
        self._labels.append((self.y(value), label))

    def y_axis(self, ticks: Ticks | None = None) -> None:
        ticks = value_ticks(*self._y, max(2, (self._floor - TOP) // TICK_SPACING)) if ticks is None else ticks
        self.path((f"M{LEFT} {self.y(value):.1f}H{WIDTH - RIGHT}" for value, _ in ticks), "line grid")
        for value, label in ticks:
            self.text(LEFT - 5, self.y(value) + 3.5, label, "end")

    def x_axis(self, ticks: Ticks, turn: bool = False) -> None:
        self.path((f"M{self.x(value):.1f} {self._floor}v4" for value, _ in ticks), "line frame")
        for value, label in ticks:
            if turn:
                self.text(self.x(value) + 3.5, self._floor + 7, label, "end", turn)
            else:
                self.text(self.x(value), self._floor + 15, label, "middle")

    def svg(self, description: str) -> Markup:
        self.path([f"M{LEFT} {TOP}H{WIDTH - RIGHT}V{self._floor}H{LEFT}z"], "line frame")
        labels = sorted(self._labels)
        for y, (wanted, label) in zip(_spread([y for y, _ in labels], self._floor), labels, strict=True):
            self.path([f"M{WIDTH - RIGHT} {wanted:.1f}L{WIDTH - RIGHT + 7} {y:.1f}"], "line frame")
            self.text(WIDTH - RIGHT + 9, y + 3.5, label)
        box = f"0 0 {WIDTH} {self._height}"
        return tag("svg", self._parts, viewBox=box, role="img", aria_label=description, class_="chart")

    def _points(self, x: Floats, y: Floats) -> str:
        across, up = np.interp(x, self._x, (LEFT, WIDTH - RIGHT)), np.interp(y, self._y, (self._floor, TOP))
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across.tolist(), up.tolist(), strict=True))


def extent(*values: Floats | Sequence[float], least: float) -> tuple[float, float]:
    """A range with a margin, and at least ``least`` wide, so that noise is not blown up into a trend."""
    pooled = np.concatenate([np.asarray(each, dtype=float) for each in values])
    low, high = float(np.nanmin(pooled)), float(np.nanmax(pooled))
    half = 0.58 * max(high - low, least)
    return (low + high) / 2 - half, (low + high) / 2 + half


def value_ticks(low: float, high: float, most: int) -> Ticks:
    power = math.floor(math.log10((high - low) / most))
    steps = (factor * 10.0**power for factor in (10, 5, 2, 1))
    # The coarsest step that still gives a scale to read.
    step = next(each for each in steps if high // each - math.ceil(low / each) + 1 >= max(2, most * 0.6))
    decimals = max(0, -math.floor(math.log10(step)))
    return [(n * step, wording.fixed(n * step, decimals)) for n in range(math.ceil(low / step), int(high // step) + 1)]


def time_ticks(start: float, end: float) -> Ticks:
    for step_s in (
        60,
        300,
        900,
        1800,
        HOUR_S,
        3 * HOUR_S,
        6 * HOUR_S,
        12 * HOUR_S,
        *(n * DAY_S for n in (1, 2, 7, 14)),
    ):
        if end - start <= MAX_TIME_TICKS * step_s:
            first = math.ceil(start / min(step_s, DAY_S)) * min(step_s, DAY_S)
            times = range(first, int(end) + 1, step_s)
            return [(t, wording.minute(t)[-5:] if t % DAY_S else wording.day(t)[:-5]) for t in times]
    months = next(n for n in (1, 2, 3, 6, 12, 24, 60) if end - start <= MAX_TIME_TICKS * n * 31 * DAY_S)
    year = datetime.fromtimestamp(start, UTC).year
    firsts = (datetime(n // 12, n % 12 + 1, 1, tzinfo=UTC).timestamp() for n in itertools.count(12 * year, months))
    inside = (t for t in itertools.takewhile(lambda t: t <= end, firsts) if t >= start)
    return [(t, wording.day(t)[-4 if months >= 12 else -8 :]) for t in inside]


def _spread(places: list[float], floor: float) -> list[float]:
    """Push labels apart, downwards and then back up from the frame's floor."""
    pushed = list(itertools.accumulate(places, lambda above, y: max(y, above + LABEL_HEIGHT)))
    return [min(y, floor - LABEL_HEIGHT * (len(pushed) - 1 - index)) for index, y in enumerate(pushed)]
