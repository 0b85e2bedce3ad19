"""When a monitor's windows come, and how much of each is new."""

import math
from dataclasses import dataclass, replace

from shm_daemon.model.blocks import Window
from shm_daemon.stream.plan import Cadence, WindowPlan
from shm_daemon.stream.windows import Cut, Windower


@dataclass(frozen=True)
class Step:
    """One window on its way through a monitor.

    ``cut`` is in stream time, which runs on evenly when the sensors' clock is set, and is what a tracker sees.
    ``window`` holds the same samples on the sensors' clock, which is ``offset_s`` ahead and dates every event.
    """

    cut: Cut
    window: Window
    offset_s: float
    clock_step_s: float
    """How far the sensors' clock has stepped since the last window."""
    hop_s: float
    """Of the plan that led to this window."""
    new_s: float
    """The seconds that the result stands for. Data that stop just at a window's end give it again, with none."""
    unseen_from: float
    """Where the samples begin that no earlier window held, on the sensors' clock."""
    asleep_s: float
    """The seconds before the new ones in which sensors that send bursts were asleep."""

    @property
    def unseen_s(self) -> float:
        return self.window.end - self.unseen_from


class WindowSchedule:
    """Keeps the windower's plan up to date, and remembers how far the windows have come.

    ``usual_plan`` is the plan before the cadence has changed its hop.
    """

    def __init__(self, windower: Windower, longest_sleep_s: float) -> None:
        self.usual_plan = windower.plan
        self.longest_sleep_s = longest_sleep_s
        self._windower = windower
        self._offset_s = 0.0
        self._last_end = -math.inf

    def begin(self, cut: Cut) -> Step:
        """Place the next window on the sensors' clock, and after the last one."""
        offset_s = self._windower.clocks.offset_s
        clock_step_s = offset_s - self._offset_s
        self._offset_s = offset_s
        window = cut.window.shifted(offset_s)
        hop_s = self._windower.plan.hop_s
        since_s = cut.window.end - self._last_end
        new_s = max(0.0, min(since_s, hop_s))
        return Step(
            cut=cut,
            window=window,
            offset_s=offset_s,
            clock_step_s=clock_step_s,
            hop_s=hop_s,
            new_s=new_s,
            unseen_from=max(window.start, self._last_end + offset_s),
            asleep_s=min(since_s - new_s, self.longest_sleep_s),
        )

    def mark_seen(self, step: Step) -> None:
        self._last_end = step.cut.window.end

    def rewind(self) -> None:
        """The sensors' clock went back, so all that comes is new."""
        self._last_end = -math.inf

    def replan(self, cut: Cut, usual: WindowPlan, cadence: Cadence) -> WindowPlan:
        """Set the plan whose hop leads to the next window. A ``last`` window lies between the regular ones."""
        if not cut.last:
            hop_s = cadence.step_s(usual, cut.window.end)
        elif usual.hop_s == self.usual_plan.hop_s:
            hop_s = self._windower.plan.hop_s
        else:
            hop_s = usual.hop_s
        self.usual_plan = usual
        self._windower.plan = replace(usual, hop_s=hop_s)
        return self._windower.plan
