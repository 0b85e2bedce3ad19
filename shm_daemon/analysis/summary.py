"""What a whole record showed, gathered in bounded memory and put in words."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import accumulate

from shm_daemon.analysis.pipeline import Progress
from shm_daemon.analysis.rows import Row
from shm_daemon.cable.reasons import EXPLANATIONS
from shm_daemon.events import AlertChange, ForceResult
from shm_daemon.formats.files import Record
from shm_daemon.formats.names import listing, printable

BIN_WIDTH = 2e-5  # A fraction of the value: below the last of the digits shown.
MAX_ALERTS = 20  # Changes listed; more would push the force off the screen.
MAX_REASONS = 3  # The commonest are the ones to act on.
USUAL_SHARE = 0.5  # Of the windows with a force, for a mode to be listed.

# The tracker's reasons, and those that the monitor adds.
_WORDS = {
    "no_data": "the record has no samples",
    "gap": "samples are lost, or the modes are too faint, at those moments",
    "stale": "the force could not be told at the end of the window",
} | EXPLANATIONS


class Spread:
    """The median and the range of positive values, weighted by time, from a histogram."""

    def __init__(self) -> None:
        self._seconds: defaultdict[int, float] = defaultdict(float)
        self.low, self.high = math.inf, -math.inf

    def __bool__(self) -> bool:
        return bool(self._seconds)

    def add(self, value: float, seconds: float) -> None:
        if 0 < value < math.inf:
            self._seconds[round(math.log(value) / BIN_WIDTH)] += seconds
            self.low, self.high = min(self.low, value), max(self.high, value)

    @property
    def median(self) -> float:
        bins, half = sorted(self._seconds), sum(self._seconds.values()) / 2
        totals = accumulate(self._seconds[number] for number in bins)
        middle = next(number for number, total in zip(bins, totals, strict=True) if total >= half)
        return min(max(math.exp(middle * BIN_WIDTH), self.low), self.high)


class Summary:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._samples = self._lost = self._alert_count = 0
        self._force, self._std, self._frequency, self._stiffness = Spread(), Spread(), Spread(), Spread()
        self._seconds = {"good": 0.0, "degraded": 0.0, "none": 0.0}
        self._reasons: defaultdict[str, float] = defaultdict(float)
        self._modes: Counter[int] = Counter()
        self._models: Counter[str] = Counter()
        self._alerts: list[AlertChange] = []

    def add(self, item: Progress | Row | ForceResult | AlertChange) -> None:
        match item:
            case Progress():
                self._samples += item.samples
                self._lost += item.lost
            case Row():
                self._seconds[item.quality] += item.dt
                for reason in item.reasons:
                    self._reasons[reason] += item.dt
                self._force.add(item.force_kn, item.dt)
                self._std.add(item.force_std_kn, item.dt)
                self._frequency.add(item.frequency_hz, item.dt)
            case ForceResult() if item.quality != "none":
                self._modes.update(item.modes)
                self._models[item.model or "unknown"] += 1
                self._stiffness.add(item.bending_stiffness_knm2 or 0.0, 1.0)
            case AlertChange():
                self._alert_count += 1
                if len(self._alerts) < MAX_ALERTS:
                    self._alerts.append(item)

    def lines(self, with_alerts: bool) -> Iterator[str]:
        entries = [*self._input(), *self._estimate(), *self._quality(), *(self._alert_lines() if with_alerts else ())]
        for heading, text in entries:
            yield printable(f"{heading:<11}{text}")

    def _input(self) -> Iterator[tuple[str, str]]:
        record = self._record
        start = "" if record.start is None else f" from {datetime.fromtimestamp(record.start, UTC):%Y-%m-%d %H:%M:%S}"
        lost = f"{100 * self._lost / self._samples:.3g}%" if self._lost else "none"
        yield "Read", f"{record.duration_s:.6g} s at {record.rate_hz:.6g} Hz{start}; samples lost: {lost}"
        yield "Format", record.format
        yield "Channels", listing(record.channels)
        yield from (("Note", note) for note in record.notes)

    def _estimate(self) -> Iterator[tuple[str, str]]:
        if not self._force:
            yield "Force", "none: the record does not show a cable's vibration"
            return
        std = f"; standard deviation of an estimate {_digits(self._std.median, 2)} kN" if self._std else ""
        yield "Force", _range(self._force, "kN", 4) + std
        yield "Frequency", _range(self._frequency, "Hz", 5)
        usual = [mode for mode, count in self._modes.items() if count >= USUAL_SHARE * self._models.total()]
        yield "Modes", ", ".join(map(str, sorted(usual or self._modes)))
        model = self._models.most_common(1)[0][0].replace("_", " ")
        stiffness = f", bending stiffness {_digits(self._stiffness.median, 3)} kN·m²" if self._stiffness else ""
        yield "Model", model + stiffness

    def _quality(self) -> Iterator[tuple[str, str]]:
        total = sum(self._seconds.values())
        yield "Quality", ", ".join(f"{name} {_share(seconds / total)}" for name, seconds in self._seconds.items())
        commonest = sorted(self._reasons.items(), key=lambda reason: -reason[1])[:MAX_REASONS]
        for index, (reason, seconds) in enumerate(commonest):
            yield "" if index else "Why", f"{_share(seconds / total)} of the time: {_WORDS.get(reason, reason)}"

    def _alert_lines(self) -> Iterator[tuple[str, str]]:
        lines = [f"{alert.t:.1f} s: {alert.rule} {alert.state}: {alert.message}" for alert in self._alerts] or ["none"]
        if self._alert_count > len(self._alerts):
            lines.append(f"and {self._alert_count - len(self._alerts)} more changes")
        yield from (("" if index else "Alerts", line) for index, line in enumerate(lines))


def _digits(value: float, digits: int) -> str:
    """At least this many significant digits, and never an exponent."""
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(value)))}f}"


def _range(spread: Spread, unit: str, digits: int) -> str:
    median, low, high = (_digits(value, digits) for value in (spread.median, spread.low, spread.high))
    return f"{median} {unit} (median), from {low} to {high}"


def _share(fraction: float) -> str:
    """Never rounds a little to 0% or nearly all to 100%."""
    return "<1%" if 0 < fraction < 0.01 else ">99%" if 0.99 < fraction < 1 - 1e-9 else f"{fraction:.0%}"
