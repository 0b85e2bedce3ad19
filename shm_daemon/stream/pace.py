"""How a sensor's blocks arrive on the host's clock, which tells a step of its own clock from lost samples."""

import math

MEMORY_BLOCKS = 8.0  # in each mean; a stream is judged once it has shown this many
LIVE_SPEEDS = (0.8, 1.25)  # sensor time over host time: anything else is a backlog or a replay
MARGIN_SPREADS = 5.0  # mean deviations of the lag that a link's delay may add or save
LEAST_MARGIN_S = 0.01  # the host's own scheduling
DRIFT = 5e-4  # the most that two working clocks part, in seconds per second


class Pace:
    """The lag is a block's arrival less its end. The clocks have different origins, so only its changes count."""

    def __init__(self) -> None:
        self._count = 0
        self._end = self._now = self._stream_s = self._host_s = self._lag = self._spread = 0.0
        self._least_lag = math.inf

    def note(self, end: float, now: float) -> None:
        """The stream has reached ``end`` at host time ``now``."""
        lag = now - end
        if self._count:
            gain = 1 / min(self._count, MEMORY_BLOCKS)
            self._stream_s += gain * (end - self._end - self._stream_s)
            self._host_s += gain * (now - self._now - self._host_s)
            self._spread += gain * (abs(lag - self._lag) - self._spread)
            self._lag += gain * (lag - self._lag)
            self._least_lag += DRIFT * (now - self._now)
        else:
            self._lag = lag
        self._least_lag = min(self._least_lag, lag)
        self._count += 1
        self._end, self._now = end, now

    @property
    def live(self) -> bool:
        return self._count > MEMORY_BLOCKS and LIVE_SPEEDS[0] * self._host_s < self._stream_s and not self.hurried

    @property
    def hurried(self) -> bool:
        return self._stream_s > LIVE_SPEEDS[1] * self._host_s

    @property
    def margin_s(self) -> float:
        return MARGIN_SPREADS * self._spread + LEAST_MARGIN_S

    def too_early(self, end: float, now: float) -> bool:
        """Whether samples up to ``end`` cannot have been taken yet, even if the link were at its fastest."""
        return self.live and now - end < self._least_lag - self.margin_s

    def delay_s(self, end: float, now: float) -> float:
        """How much later than usual samples up to ``end`` have come."""
        return now - end - self._lag
