"""The report's charts. No line crosses a stretch without data."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shm_daemon.config.members import AlertsConfig
from shm_daemon.report import wording
from shm_daemon.report.chart import Chart, extent, time_ticks
from shm_daemon.report.episodes import Episode
from shm_daemon.report.facts import Availability, CableFacts, Force, Lines, ModeFacts, Trends
from shm_daemon.report.gains import Gain
from shm_daemon.report.markup import Content, Markup, tag
from shm_daemon.report.period import Period
from shm_daemon.trend.drift import SIGMAS
from shm_daemon.util.arrays import Floats

# The least height of a chart, as a share of its force or frequency, and in degrees.
LEAST_SHARE, LEAST_C = 0.02, 5.0
# Trends and modes count only their good seconds, so one may begin this long after the last without a gap between.
MEASURE_SLACK_S = 600.0
# Cables that can be named along a chart, and the letters of each that fit.
MAX_NAMED, MAX_LETTERS = 45, 9
# Side by side, more cables than this leave no room to tell a limit's dashes from a mean.
MAX_WITH_LIMITS = 60


@dataclass(frozen=True)
class Timeline:
    """Draws the charts through time of one cable or structure, with its ``alerts`` and ``rebaselines``."""

    period: Period
    alerts: Sequence[Episode] = ()
    rebaselines: Sequence[float] = ()

    def force(self, cable: CableFacts, force: Force) -> Markup:
        lines, levels = force.lines, _limits(cable.config.alerts)
        if design_kn := cable.config.design_force_kn:
            levels.append((design_kn, "design", "design"))
        if reference_kn := cable.trends and cable.trends.whole.reference_kn:
            levels.append((reference_kn, "reference", "reference"))
        values = lines["low"], lines["high"], [level[0] for level in levels]
        chart = self._chart(extent(*values, least=LEAST_SHARE * force.mean_kn), 175)
        chart.band(self._runs(lines, lines["low"], lines["high"], slack_s=0))
        for value, label, style in levels:
            chart.level(value, f"{label} {wording.number(value)}", style)
        chart.line(self._runs(lines, lines["mean"], slack_s=0), "main")
        return self._figure(
            chart, "Force, kN", f"The mean over {wording.duration(self.period.point_s)}; grey, its extremes."
        )

    def levels(self, trends: Trends) -> Markup:
        lines = trends.lines
        styles = {
            "level": "faint" if lines.has("compensated") else "main",
            "compensated": "main",
            "reference": "reference",
        }
        chart = self._chart(extent(*map(lines.values.__getitem__, styles), least=_least(lines["level"])), 140)
        for name, style in styles.items():
            self._line(chart, lines, name, style, "as measured" if name == "level" else name)
        return self._figure(
            chart,
            "Force without traffic, kN",
            "Grey, as measured; black, at the reference's temperature."
            if lines.has("compensated")
            else "As measured: it moves with the weather and the season.",
        )

    def temperature(self, trends: Trends) -> Markup | None:
        if not trends.lines.has("temperature"):
            return None
        chart = self._chart(extent(trends.lines["temperature"], least=LEAST_C), 90)
        chart.line(self._runs(trends.lines, trends.lines["temperature"]), "main")
        return self._figure(chart, "Temperature, °C")

    def drift(self, cable: CableFacts, trends: Trends) -> Markup | None:
        lines, limits = trends.lines, cable.config.alerts
        if not lines.has("drift"):
            return None
        drift, doubt = lines["drift"], SIGMAS * lines["std"]
        sizes = {"warning": limits.force_drift_warning_percent, "limit": limits.force_drift_percent}
        levels = {sign * size: kind for kind, size in sizes.items() if size for sign in (-1, 1)}
        chart = self._chart(extent(drift, drift - doubt, drift + doubt, (0, *levels), least=100 * LEAST_SHARE), 130)
        chart.band(self._runs(lines, drift - doubt, drift + doubt))
        chart.level(0, "reference", "reference")
        for value, kind in levels.items():
            chart.level(value, f"{kind} {wording.signed(value)}", kind)
        if trends.verdict == "raw":
            chart.line(self._runs(lines, drift), "main")
            return self._figure(
                chart, "Change as measured, %", "It includes the season, so it cannot be read as loss or gain."
            )
        chart.line(self._runs(lines, drift), "faint")
        chart.line(self._runs(lines, np.where(lines["active"], drift, np.nan)), "main")
        return self._figure(
            chart, "Drift, %", "With its doubt in grey. The line is black while temperature is allowed for."
        )

    def mode(self, mode: ModeFacts) -> Markup | None:
        lines = mode.lines
        if not lines.has("mean"):
            return None
        chart = self._chart(extent(lines["low"], lines["high"], lines["reference"], least=_least(lines["mean"])), 115)
        chart.band(self._runs(lines, lines["low"], lines["high"]))
        self._line(chart, lines, "reference", "reference", "reference")
        chart.line(self._runs(lines, lines["mean"]), "main")
        return self._figure(chart, f"Mode {mode.whole.number}, Hz", "The mean; grey, its extremes.")

    def availability(self, known: Floats, good: Floats, height: int = 62) -> Markup:
        chart = Chart((self.period.start, self.period.end), (0, 1), height)
        chart.boxes(_columns(self.period.edges, known), "degraded")
        chart.boxes(_columns(self.period.edges, good), "good")
        chart.y_axis([(0, "0%"), (1, "100%")])
        return self._figure(chart, "Time with an estimate", "Dark, good; light, degraded; white, none.")

    def alert_bars(self) -> Markup | None:
        if not self.alerts:
            return None
        chart = Chart((self.period.start, self.period.end), (0, 1), 42)
        for critical, style in ((False, "degraded"), (True, "good")):
            spans = {(e.since, e.resolved or self.period.end, 0, 1) for e in self.alerts if e.critical == critical}
            chart.boxes(sorted(spans), style, least_width=2)
        return self._figure(chart, "Alerts about its condition", "Dark, critical; light, warning.")

    def _chart(self, y: tuple[float, float], height: int) -> Chart:
        chart = Chart((self.period.start, self.period.end), y, height)
        chart.y_axis()
        chart.uprights(self.rebaselines, "design")
        return chart

    def _line(self, chart: Chart, lines: Lines, name: str, style: str, label: str) -> None:
        if lines.has(name):
            chart.line(self._runs(lines, lines[name]), style)
            chart.label(lines[name][np.isfinite(lines[name])][-1], label)

    def _figure(self, chart: Chart, title: str, legend: str | None = None) -> Markup:
        chart.x_axis(time_ticks(self.period.start, self.period.end))
        return _figure(chart, title, legend)

    def _runs(self, lines: Lines, *columns: Floats, slack_s: float = MEASURE_SLACK_S) -> Iterator[Any]:
        """The times and values of each unbroken stretch, which is drawn out to its first and last moment."""
        known = np.flatnonzero(np.isfinite(columns).all(axis=0))
        pauses = lines.begin[known[1:]] - lines.end[known[:-1]]
        breaks = (np.diff(known) > 1) | (pauses > max(slack_s, self.period.point_s / 2))
        for run in np.split(known, np.flatnonzero(breaks) + 1) if len(known) else ():
            times = np.concatenate([lines.begin[run[:1]], (lines.begin[run] + lines.end[run]) / 2, lines.end[run[-1:]]])
            yield times, *(np.pad(each[run], 1, "edge") for each in columns)


def against_design(cables: Sequence[CableFacts]) -> Markup | None:
    """Every cable that has a design force, side by side."""
    chosen = [(each, 100 / design) for each in cables if (design := each.config.design_force_kn)]
    forces = [(n, each.force, scale) for n, (each, scale) in enumerate(chosen) if each.force]
    if len(chosen) < 2 or not forces:
        return None
    ranges = [(n - 0.25, n + 0.25, force.min_kn * scale, force.max_kn * scale) for n, force, scale in forces]
    limits = [
        (n, kn * scale, style) for n, (c, scale) in enumerate(chosen) for kn, _, style in _limits(c.config.alerts)
    ]
    if len(chosen) > MAX_WITH_LIMITS:
        limits = []
    y = extent([v for box in ranges for v in box[2:]], [value for _, value, _ in limits], [100], least=10)
    chart = Chart((-0.5, len(chosen) - 0.5), y, 270, bottom=100)
    chart.y_axis()
    chart.boxes(ranges, "band")
    chart.level(100, "design", "design")
    for kind in ("limit", "warning"):
        chart.line((_dash(n, value, 0.4) for n, value, style in limits if style == kind), kind)
    chart.line((_dash(n, force.mean_kn * scale, 0.25) for n, force, scale in forces), "mark")
    every = math.ceil(len(chosen) / MAX_NAMED)
    chart.x_axis([(n, _short(each.config.id)) for n, (each, _) in enumerate(chosen) if n % every == 0], turn=True)
    lines = "; dashed, limits; dotted, warnings" if limits else ""
    return _figure(chart, "Force, % of design", f"Black, the mean; grey, its extremes{lines}.")


def histogram(gain: Gain) -> Markup | None:
    if not gain.histogram:
        return None
    bars = [(math.log10(a), math.log10(b), -0.5, math.log10(n)) for (a, b), n in gain.histogram.items()]
    noise = [math.log10(gain.last.noise_mpa)] if gain.last.noise_mpa else []
    x, top = extent([bars[0][0], bars[-1][1], *noise], least=1), max(1.0, *(bar[3] for bar in bars))
    chart = Chart(x, (-0.5, top + 0.5), 125)
    chart.y_axis(
        [(n, f"{10**n:,}" if n < 5 else wording.power(n)) for n in range(0, int(top + 0.5) + 1, 1 + int(top) // 5)]
    )
    chart.boxes(bars, "bar")
    chart.uprights(noise, "limit")
    ranges = (factor * 10.0**power for power in range(math.floor(x[0]), math.ceil(x[1])) for factor in (1, 2, 5))
    chart.x_axis([(math.log10(each), f"{each:g}") for each in ranges if x[0] <= math.log10(each) <= x[1]])
    return _figure(
        chart, "Cycles in the period by stress range, MPa", "Dashed, the mean noise floor." if noise else None
    )


def strip(period: Period, availability: Availability) -> Markup:
    """Small enough for a table's row."""
    edges = 1000 * (period.edges - period.start) / period.seconds
    paths = (
        tag("path", d="".join(f"M{a:.0f} 10H{b:.0f}v{-10 * h:.0f}H{a:.0f}z" for a, b, _, h in boxes), class_=style)
        for style, shares in (("degraded", availability.known), ("good", availability.good))
        if (boxes := list(_columns(edges, shares.round(1))))
    )
    return tag("svg", paths, viewBox="0 0 1000 10", preserveAspectRatio="none", class_="strip", aria_hidden="true")


def _figure(chart: Chart, title: str, legend: Content) -> Markup:
    return tag("figure", tag("figcaption", tag("b", title), legend), chart.svg(title))


def _limits(alerts: AlertsConfig) -> list[tuple[float, str, str]]:
    """Each one's force, label and style."""
    kinds = {
        "limit": (alerts.force_low_kn, alerts.force_high_kn),
        "warning": (alerts.force_low_warning_kn, alerts.force_high_warning_kn),
    }
    return [(kn, kind, kind) for kind, pair in kinds.items() for kn in pair if kn]


def _columns(edges: Floats, shares: Floats) -> Iterator[tuple[float, float, float, float]]:
    """Neighbours of one height are one box."""
    for height, group in itertools.groupby(range(len(shares)), lambda index: round(float(shares[index]), 2)):
        cells = list(group)
        if height:
            yield edges[cells[0]], edges[cells[-1] + 1], 0.0, height


def _dash(x: float, y: float, half: float) -> tuple[Floats, Floats]:
    return np.array([x - half, x + half]), np.array([y, y])


def _least(values: Floats) -> float:
    return LEAST_SHARE * float(np.nanmax(values))


def _short(name: str) -> str:
    """The end is kept, since that is where a site's ids differ."""
    return name if len(name) <= MAX_LETTERS else f"…{name[1 - MAX_LETTERS :]}"
