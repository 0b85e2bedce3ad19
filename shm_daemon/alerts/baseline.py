"""A cable's own force with no traffic on it: what ``force_change`` compares with."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import median

from shm_daemon.cable.track import Revision
from shm_daemon.snapshot import BaselineState

EPOCH_S = 60.0  # of good estimates for one floor: nearly every minute has a moment between vehicles
FLOOR_QUANTILE = 0.05  # traffic only adds force, so the unloaded cable shows in the lowest values
FLOOR_SIGMAS = 3.0  # values this close above that quantile are the floor too; their median has no bias from noise
LEVEL_EPOCHS = 9  # the level is the median of this many floors, which outvotes a few minutes of queueing traffic
DRIFT_PER_S = 0.015 / 3600  # the fastest that the baseline moves: twice the steepest slope of a ±3% daily cycle
MAX_DRIFT_S = 3600.0  # a longer pause between floors earns the baseline no more room to move
STEP_FRACTION = 0.01  # a level this far from where drift would have it has stepped
STEP_S = 840.0  # after this long such a step is taken as lasting, and its size noted
DAY_S = 86400.0  # a mean over this long is free of the daily cycle


def floor_of(forces_kn: Iterable[float], std_kn: float) -> float:
    """The force between vehicles, from about a minute of estimates."""
    values = sorted(forces_kn)
    ceiling = values[int(FLOOR_QUANTILE * len(values))] + FLOOR_SIGMAS * std_kn
    return median(value for value in values if value <= ceiling)


@dataclass
class Baseline:
    """Follows the slow drift that temperature causes, and never a step that the rule has caught.

    While the alert fires, the baseline is what the force would be had it not stepped: it keeps its ratio to the
    measured level and so drifts with it. Were it frozen, a warm afternoon would resolve the alert of a broken cable.
    """

    limit_fraction: float
    force_kn: float | None = None
    _values: list[float] = field(default_factory=list)
    _std_sum: float = 0.0
    _seconds: float = 0.0
    _floors: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=LEVEL_EPOCHS))
    _epochs: int = 0
    _changed: bool = False
    _ratio: float = 1.0  # of the level to the baseline, while changed
    _stepped_at: float | None = None
    _day_start: float | None = None
    _day_sum_kn: float = 0.0
    _day_count: int = 0
    _usual_kn: float | None = None  # the mean level of the last whole day with no alert
    _kn_per_hz2: float | None = None
    _outdated: bool = False

    def snapshot(self) -> BaselineState:
        return BaselineState(
            force_kn=self.force_kn,
            floors=tuple(self._floors),
            epochs=self._epochs,
            changed=self._changed,
            ratio=self._ratio,
            stepped_at=self._stepped_at,
            day_start=self._day_start,
            day_sum_kn=self._day_sum_kn,
            day_count=self._day_count,
            usual_kn=self._usual_kn,
            kn_per_hz2=self._kn_per_hz2,
            outdated=self._outdated,
        )

    def restore(self, state: BaselineState, same_mechanics: bool) -> None:
        self.force_kn, self._usual_kn, self._epochs = state.force_kn, state.usual_kn, state.epochs
        self._floors = deque(state.floors, maxlen=LEVEL_EPOCHS)
        self._changed, self._ratio, self._stepped_at = state.changed, state.ratio, state.stepped_at
        self._day_start, self._day_sum_kn, self._day_count = state.day_start, state.day_sum_kn, state.day_count
        self._kn_per_hz2, self._outdated = state.kn_per_hz2, state.outdated or not same_mechanics

    def note_mechanics(self, kn_per_hz2: float) -> None:
        """Take an estimate's force per squared fundamental.

        A corrected length, mass or calibration changes that and not the cable, so the baseline changes along with it.
        A change of the cable shows in the frequency, and is still caught.
        """
        if self._outdated and self._kn_per_hz2:
            self.rescale(kn_per_hz2 / self._kn_per_hz2)
        self._kn_per_hz2, self._outdated = kn_per_hz2, False

    def revise(self, revision: Revision) -> None:
        """A better model has changed the force and the fundamental, and not the cable."""
        self.rescale(revision.force_factor)
        self._kn_per_hz2 = self._kn_per_hz2 and self._kn_per_hz2 * revision.kn_per_hz2_factor

    def rescale(self, factor: float) -> None:
        """Every force so far would now be this many times as high."""
        self.force_kn = self.force_kn and factor * self.force_kn
        self._usual_kn = self._usual_kn and factor * self._usual_kn
        self._day_sum_kn *= factor
        self._values = [factor * value for value in self._values]
        self._floors = deque(((t, factor * floor) for t, floor in self._floors), maxlen=LEVEL_EPOCHS)

    def learn(self, t: float, seconds: float, force_kn: float, std_kn: float, changed: bool) -> None:
        """Take one good estimate, which stands for ``seconds``. ``changed`` says that the alert is firing."""
        if changed != self._changed:
            self._changed, self._ratio, self._stepped_at = changed, 1.0, None
            self._start_day(None)
            self._floors.clear()
            self._start_epoch()
        self._values.append(force_kn)
        self._std_sum += std_kn
        self._seconds += seconds
        if self._seconds >= EPOCH_S:
            self._follow(t, floor_of(self._values, self._std_sum / len(self._values)))
            self._start_epoch()

    def _start_epoch(self) -> None:
        self._values, self._std_sum, self._seconds = [], 0.0, 0.0

    def _start_day(self, t: float | None) -> None:
        self._day_start, self._day_sum_kn, self._day_count = t, 0.0, 0

    def _follow(self, t: float, floor: float) -> None:
        elapsed = min(abs(t - self._floors[-1][0]), MAX_DRIFT_S) if self._floors else EPOCH_S
        self._floors.append((t, floor))
        level = median(value for when, value in self._floors if abs(t - when) < 2 * LEVEL_EPOCHS * EPOCH_S)
        self._epochs += 1
        baseline = self.force_kn or level
        room = DRIFT_PER_S * elapsed
        mismatch = level / (baseline * self._ratio) - 1
        if abs(mismatch) < (STEP_FRACTION + room if self._changed else self.limit_fraction):
            self._stepped_at = None
            # The first floors may all have had traffic on them, so at first the level itself is the best guess.
            settling = self._epochs <= LEVEL_EPOCHS and not self._changed
            baseline *= 1 + (mismatch if settling else max(-room, min(room, mismatch)))
        elif self._changed:
            if self._stepped_at is None:
                self._stepped_at = t
            elif abs(t - self._stepped_at) >= STEP_S:
                self._ratio, self._stepped_at = level / baseline, None
        self.force_kn = baseline
        self._compare_days(t, level)

    def _compare_days(self, t: float, level: float) -> None:
        """Size a change anew from whole days, so that one undone too slowly to be a step still ends its alert."""
        if self._day_start is None or not 0 <= t - self._day_start < 2 * DAY_S:
            self._start_day(t)
        self._day_sum_kn += level
        self._day_count += 1
        if self._day_start is not None and t - self._day_start >= DAY_S:
            mean = self._day_sum_kn / self._day_count
            self._start_day(t)
            if not self._changed:
                self._usual_kn = mean
            elif self._usual_kn and self._stepped_at is None:
                self._ratio = mean / self._usual_kn
                self.force_kn = level / self._ratio
