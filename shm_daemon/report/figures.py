"""What each of the report's charts shows. The captions are in the templates. No line crosses a time without data."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_daemon.config.members import AlertsConfig
from shm_daemon.report import wording
from shm_daemon.report.chart import Box, Chart, SvgPath, extent, time_ticks
from shm_daemon.report.facts import Availability, CableFacts, Episode, Force, Lines, ModeFacts, Trends
from shm_daemon.report.gains import FatigueGain
from shm_daemon.report.period import Period
from shm_daemon.trend.drift import SIGMAS
from shm_daemon.util.arrays import Floats

# The least range of a chart, as a share of its force or frequency, and in degrees.
LEAST_SHARE = 0.02
LEAST_C = 5.0
# Trends and modes count only their good seconds, so one may begin this long after the last without a gap between.
MEASURE_SLACK_S = 600.0
# Cables that can be named along a chart, and the letters of each that fit.
MAX_NAMED = 45
MAX_LETTERS = 9
# Side by side, more cables than this leave no room to tell a limit's dashes from a mean.
MAX_WITH_LIMITS = 60
# Where the bars of a histogram start, in powers of ten: below a single half cycle.
HISTOGRAM_FLOOR = -0.5


@dataclass(frozen=True)
class Timeline:
    """Draws the charts through time of one cable or structure, with its ``alerts`` and ``rebaselines``.

    A method gives None if there is nothing to draw.
    """

    period: Period
    alerts: Sequence[Episode] = ()
    rebaselines: Sequence[float] = ()

    def force(self, cable: CableFacts, force: Force) -> Chart:
        lines = force.lines
        marks = _limits(cable.config.alerts)
        if cable.config.design_force_kn:
            marks.append((cable.config.design_force_kn, "design"))
        if cable.trends and cable.trends.whole.reference_kn:
            marks.append((cable.trends.whole.reference_kn, "reference"))
        y_range = extent(lines["low"], lines["high"], [kn for kn, _ in marks], least=LEAST_SHARE * force.mean_kn)
        chart = self._chart(y_range, height=175)
        chart.band(self._runs(lines, lines["low"], lines["high"], slack_s=0))
        for kn, kind in marks:
            chart.horizontal_line(kn, label=f"{kind} {wording.number(kn)}", style=kind)
        chart.line(self._runs(lines, lines["mean"], slack_s=0), "main")
        return self._with_time_axis(chart)

    def force_without_traffic(self, trends: Trends) -> Chart:
        lines = trends.lines
        y_range = extent(lines["measured"], lines["compensated"], lines["reference"], least=_least(lines["measured"]))
        chart = self._chart(y_range, height=140)
        measured_style = "faint" if lines.has("compensated") else "main"
        self._labelled_line(chart, lines, "measured", style=measured_style, label="as measured")
        self._labelled_line(chart, lines, "compensated", style="main", label="compensated")
        self._labelled_line(chart, lines, "reference", style="reference", label="reference")
        return self._with_time_axis(chart)

    def temperature(self, trends: Trends) -> Chart | None:
        lines = trends.lines
        if not lines.has("temperature"):
            return None
        chart = self._chart(extent(lines["temperature"], least=LEAST_C), height=90)
        chart.line(self._runs(lines, lines["temperature"]), "main")
        return self._with_time_axis(chart)

    def drift(self, cable: CableFacts, trends: Trends) -> Chart | None:
        lines = trends.lines
        if not lines.has("drift"):
            return None
        drift = lines["drift"]
        doubt = SIGMAS * lines["std"]
        alerts = cable.config.alerts
        sizes = {"warning": alerts.force_drift_warning_percent, "limit": alerts.force_drift_percent}
        limits = {sign * size: kind for kind, size in sizes.items() if size for sign in (-1, 1)}
        y_range = extent(drift, drift - doubt, drift + doubt, (0, *limits), least=100 * LEAST_SHARE)
        chart = self._chart(y_range, height=130)
        chart.band(self._runs(lines, drift - doubt, drift + doubt))
        chart.horizontal_line(0, label="reference", style="reference")
        for percent, kind in limits.items():
            chart.horizontal_line(percent, label=f"{kind} {wording.signed(percent)}", style=kind)
        if trends.verdict == "raw":
            chart.line(self._runs(lines, drift), "main")
        else:
            chart.line(self._runs(lines, drift), "faint")
            chart.line(self._runs(lines, np.where(lines["active"], drift, np.nan)), "main")
        return self._with_time_axis(chart)

    def mode(self, mode: ModeFacts) -> Chart | None:
        lines = mode.lines
        if not lines.has("mean"):
            return None
        y_range = extent(lines["low"], lines["high"], lines["reference"], least=_least(lines["mean"]))
        chart = self._chart(y_range, height=115)
        chart.band(self._runs(lines, lines["low"], lines["high"]))
        self._labelled_line(chart, lines, "reference", style="reference", label="reference")
        chart.line(self._runs(lines, lines["mean"]), "main")
        return self._with_time_axis(chart)

    def availability(self, known: Floats, good: Floats, height: int = 62) -> Chart:
        chart = Chart((self.period.start, self.period.end), (0, 1), height)
        chart.boxes(_columns(self.period.edges, known), "degraded")
        chart.boxes(_columns(self.period.edges, good), "good")
        chart.y_axis([(0, "0%"), (1, "100%")])
        return self._with_time_axis(chart)

    def alert_bars(self) -> Chart | None:
        if not self.alerts:
            return None
        chart = Chart((self.period.start, self.period.end), (0, 1), height=42)
        # The styles are the light and the dark grey of availability.
        for critical, style in ((False, "degraded"), (True, "good")):
            alerts = [each for each in self.alerts if each.critical == critical]
            bars = {Box(each.since, each.resolved or self.period.end, 0, 1) for each in alerts}
            chart.boxes(sorted(bars), style, least_width=2)
        return self._with_time_axis(chart)

    def _chart(self, y_range: tuple[float, float], height: int) -> Chart:
        chart = Chart((self.period.start, self.period.end), y_range, height)
        chart.y_axis()
        chart.vertical_lines(self.rebaselines, "design")
        return chart

    def _with_time_axis(self, chart: Chart) -> Chart:
        chart.x_axis(time_ticks(self.period.start, self.period.end))
        return chart

    def _labelled_line(self, chart: Chart, lines: Lines, name: str, style: str, label: str) -> None:
        if lines.has(name):
            values = lines[name]
            chart.line(self._runs(lines, values), style)
            chart.label(values[np.isfinite(values)][-1], label)

    def _runs(self, lines: Lines, *columns: Floats, slack_s: float = MEASURE_SLACK_S) -> Iterator[Any]:
        """The times and values of each unbroken run of points, which is drawn out to its first and last moment."""
        known = np.flatnonzero(np.isfinite(columns).all(axis=0))
        if not len(known):
            return
        pauses = lines.begin[known[1:]] - lines.end[known[:-1]]
        breaks = (np.diff(known) > 1) | (pauses > max(slack_s, self.period.point_s / 2))
        for run in np.split(known, np.flatnonzero(breaks) + 1):
            times = np.concatenate([lines.begin[run[:1]], (lines.begin[run] + lines.end[run]) / 2, lines.end[run[-1:]]])
            yield times, *(np.pad(each[run], 1, "edge") for each in columns)


def against_design(cables: Sequence[CableFacts]) -> tuple[Chart | None, bool]:
    """Every cable that has a design force, side by side in percent of that; and whether limits are drawn."""
    chosen = [(each, 100 / design_kn) for each in cables if (design_kn := each.config.design_force_kn)]
    ranges, means, limits = [], [], []
    for place, (cable, scale) in enumerate(chosen):
        if force := cable.force:
            ranges.append(Box(place - 0.25, place + 0.25, force.min_kn * scale, force.max_kn * scale))
            means.append(_dash(place, force.mean_kn * scale, half_width=0.25))
        if len(chosen) <= MAX_WITH_LIMITS:
            limits += [(place, kn * scale, kind) for kn, kind in _limits(cable.config.alerts)]
    if len(chosen) < 2 or not ranges:
        return None, False
    extremes = [value for box in ranges for value in (box.bottom, box.top)]
    y_range = extent(extremes, [percent for _, percent, _ in limits], [100], least=10)
    chart = Chart((-0.5, len(chosen) - 0.5), y_range, height=270, bottom_margin=100)
    chart.y_axis()
    chart.boxes(ranges, "band")
    chart.horizontal_line(100, label="design", style="design")
    for style in ("limit", "warning"):
        chart.line((_dash(place, percent, half_width=0.4) for place, percent, kind in limits if kind == style), style)
    chart.line(means, "mark")
    names = [(place, _shortened(cable.config.id)) for place, (cable, _) in enumerate(chosen)]
    chart.x_axis(names[:: math.ceil(len(chosen) / MAX_NAMED)], turned=True)
    return chart, bool(limits)


def histogram(gain: FatigueGain) -> Chart | None:
    """The period's cycles by stress range. Both axes are in powers of ten."""
    if not gain.histogram:
        return None
    bars = [
        Box(math.log10(from_mpa), math.log10(to_mpa), HISTOGRAM_FLOOR, math.log10(cycles))
        for (from_mpa, to_mpa), cycles in gain.histogram.items()
    ]
    noise = [math.log10(gain.last.noise_mpa)] if gain.last.noise_mpa else []
    left, right = extent([bars[0].left, bars[-1].right, *noise], least=1)
    top = max(1.0, *(bar.top for bar in bars))
    chart = Chart((left, right), (HISTOGRAM_FLOOR, top + 0.5), height=125)
    powers = range(0, int(top + 0.5) + 1, 1 + int(top) // 5)
    chart.y_axis([(power, f"{10**power:,}" if power < 5 else wording.power(power)) for power in powers])
    chart.boxes(bars, "bar")
    chart.vertical_lines(noise, "limit")
    ticks_mpa = (factor * 10.0**power for power in range(math.floor(left), math.ceil(right)) for factor in (1, 2, 5))
    chart.x_axis([(math.log10(mpa), f"{mpa:g}") for mpa in ticks_mpa if left <= math.log10(mpa) <= right])
    return chart


def strip(period: Period, availability: Availability) -> Iterator[SvgPath]:
    """Availability small enough for a table's row: the paths in a view box of 1000 by 10."""
    edges = 1000 * (period.edges - period.start) / period.seconds
    for style, shares in (("degraded", availability.known), ("good", availability.good)):
        boxes = _columns(edges, shares.round(1))
        if d := "".join(f"M{box.left:.0f} 10H{box.right:.0f}v{-10 * box.top:.0f}H{box.left:.0f}z" for box in boxes):
            yield SvgPath(d, style)


def _limits(alerts: AlertsConfig) -> list[tuple[float, str]]:
    """Each force limit that is set, with its kind, which is both its label and its style."""
    kinds = {
        "limit": (alerts.force_low_kn, alerts.force_high_kn),
        "warning": (alerts.force_low_warning_kn, alerts.force_high_warning_kn),
    }
    return [(kn, kind) for kind, pair in kinds.items() for kn in pair if kn]


def _columns(edges: Floats, shares: Floats) -> Iterator[Box]:
    """A column for each cell's share. Neighbours of one height are one box."""
    for height, group in itertools.groupby(range(len(shares)), lambda index: round(float(shares[index]), 2)):
        cells = list(group)
        if height:
            yield Box(edges[cells[0]], edges[cells[-1] + 1], 0.0, height)


def _dash(x: float, y: float, half_width: float) -> tuple[Floats, Floats]:
    return np.array([x - half_width, x + half_width]), np.array([y, y])


def _least(values: Floats) -> float:
    return LEAST_SHARE * float(np.nanmax(values))


def _shortened(name: str) -> str:
    """The end is kept, since that is where a site's ids differ."""
    return name if len(name) <= MAX_LETTERS else f"…{name[1 - MAX_LETTERS :]}"
