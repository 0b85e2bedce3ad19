"""The stretches of the sensors' time that have been counted, so that data which come again are known."""

from collections.abc import Iterable

import numpy as np

from shm_daemon.arrays import Flags, Floats

MAX_SPANS = 16  # Enough to keep a few wrong clocks apart from the right one.
LONGEST_JOIN_S = 7 * 86400.0  # A longer hole may be time that is still to come, so it is never taken for counted.


class Spans:
    """One latest time would not do: after a visit to 2099, nothing would ever be new."""

    def __init__(self, spans: Iterable[tuple[float, float]] = ()) -> None:
        self.spans = sorted(spans)

    def hold(self, times: Floats) -> Flags:
        """Mark those of the rising ``times`` that lie in a span."""
        held = np.zeros(len(times), dtype=bool)
        for start, end in self.spans:
            if len(times) and start <= times[-1] and times[0] < end:
                held |= (times >= start) & (times < end)
        return held

    def add(self, start: float, end: float, slack_s: float) -> None:
        """Add a span, and join it to those within ``slack_s``."""
        apart = []
        for span in self.spans:
            if span[0] <= end + slack_s and start - slack_s <= span[1]:
                start, end = min(start, span[0]), max(end, span[1])
            else:
                apart.append(span)
        self.spans = sorted([*apart, (start, end)])
        if len(self.spans) > MAX_SPANS:
            self._shorten((start, end))

    def shift(self, seconds: float) -> None:
        self.spans = [(start + seconds, end + seconds) for start, end in self.spans]

    def _shorten(self, present: tuple[float, float]) -> None:
        """Fill the shortest hole, but not the one ahead of the ``present``. Failing that, forget the shortest span."""
        spans = self.spans
        hole_s, at = min((spans[i + 1][0] - spans[i][1], i) for i in range(len(spans) - 1) if spans[i] != present)
        if hole_s <= LONGEST_JOIN_S:
            spans[at : at + 2] = [(spans[at][0], spans[at + 1][1])]
        else:
            spans.remove(min((span for span in spans if span != present), key=lambda span: span[1] - span[0]))
