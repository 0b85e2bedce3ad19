"""A cable's own force with no traffic on it: what ``force_change`` compares with."""

from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from operator import itemgetter
from statistics import median

from msgspec import UNSET

from shm_daemon.model.snapshot import BaselineState, StepState
from shm_daemon.model.track import Revision
from shm_daemon.util.units import DAY_S

FLOOR_S = 60.0  # of estimates for one floor: nearly every minute has a moment between vehicles
FLOOR_QUANTILE = 0.05  # traffic only adds force, so the unloaded cable shows in the lowest values
FLOOR_SIGMAS = 3.0  # values this close above that quantile are the floor too; their median has no bias from noise
MEDIAN_FLOORS = 9  # the unloaded force is the median of so many floors, which outvotes a few minutes of queues
DRIFT_PER_S = 0.015 / 3600  # the fastest that the baseline moves: twice the steepest slope of a ±3% daily cycle
MAX_DRIFT_S = 3600.0  # a longer pause between floors earns the baseline no more room to move
STEP_FRACTION = 0.01  # no weather moves the floor this far within minutes
STEP_S = 840.0  # the step behind an alert is measured for this long, while the baseline stands still
HOLD_S = 6 * 3600.0  # outlasts a queue
SEASON_PER_DAY = 0.0025  # the fastest that the usual daily mean moves: thrice the steepest slope of a ±5% year
WEATHER_FRACTION = 0.06  # a spell of weather may move the daily mean this far from the usual one
MAX_LEARNING_STD = 0.03  # of the force, for an estimate that is not good

# An estimate with no other reasons than these is less precise or less recent, but it is of the right modes.
_IMPRECISE = frozenset({"rate_uncertain", "uncertain", "mostly_lost", "few_modes", "stale"})


@dataclass
class Baseline:
    """The force that ``force_change`` compares with. It follows slow thermal drift, and never a step that the rule has
    caught.

    Each minute of estimates gives a floor, which is its force between vehicles. The median of the last few floors is
    the unloaded force, and the baseline moves towards that at a limited rate.

    While the alert fires, the baseline is what the force would be had it not stepped: it keeps its ratio to the
    unloaded force and so drifts with it. Were it frozen, a warm afternoon would resolve the alert of a broken cable.
    That ratio is at least the limit, and changes only by as much again, so weather and queues cannot wear it away.

    A queue can look like a rise, hide a loss, or look like its repair, and it may clear as slowly as weather acts. So
    for ``HOLD_S`` after any sudden step, the baseline moves only as far as it must whether that step lasts or not.
    After that, a loss that only seemed undone is taken up again if the next day's mean shows it.
    """

    limit_fraction: float
    force_kn: float | None = None
    correction: float = 1.0
    """The rule compares with this many times the baseline, to take back a slow change that it has followed."""
    _values: list[float] = field(default_factory=list)  # the estimates towards the next floor
    _std_sum: float = 0.0
    _seconds: float = 0.0
    _floors: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=MEDIAN_FLOORS))
    _floor_count: int = 0
    _side: int = 0  # −1 while a drop fires, 1 while a rise does
    _ratio: float = 1.0  # of the unloaded force to the baseline, while the alert fires
    _stepped_at: float | None = None  # when the alert last fired or resolved, or its ratio stepped
    _sizing: bool = False  # whether the ratio is still being measured
    _offset: float = 1.0  # the sudden steps since ``_offset_at`` that are too small for an alert, as one factor
    _offset_at: float | None = None
    _masked: bool = False  # whether they began with a fall by the whole limit, which a queue may have cushioned
    _undone: float = 1.0  # the ratio of the loss whose alert has just ended
    _day_start: float | None = None
    _day_sum_kn: float = 0.0
    _day_count: int = 0
    _last_day_kn: float | None = None  # the baseline's mean over the last whole day
    _usual_kn: float | None = None  # and the one that is usual for the season
    _kn_per_hz2: float | None = None
    _outdated: bool = False  # whether the mechanics have changed since ``_kn_per_hz2`` was noted

    def step_size(self, side: int) -> float:
        """The size of the change that fires on ``side``, as a share; 0 if the limit has since been raised past it."""
        caught = side == self._side and side * (self._ratio - self._least_ratio()) >= 0
        return abs(self._ratio / self.correction - 1) if caught else 0.0

    def snapshot(self) -> BaselineState:
        step = StepState(
            side=self._side,
            sizing=self._sizing,
            offset=self._offset,
            offset_at=self._offset_at,
            masked=self._masked,
            undone=self._undone,
        )
        return BaselineState(
            force_kn=self.force_kn,
            floors=tuple(self._floors),
            epochs=self._floor_count,
            changed=bool(self._side),
            ratio=self._ratio,
            stepped_at=self._stepped_at,
            day_start=self._day_start,
            day_sum_kn=self._day_sum_kn,
            day_count=self._day_count,
            usual_kn=self._usual_kn,
            kn_per_hz2=self._kn_per_hz2,
            outdated=self._outdated,
            last_day_kn=self._last_day_kn or UNSET,
            step=UNSET if step == StepState() else step,
        )

    def restore(self, state: BaselineState, same_mechanics: bool) -> None:
        self.force_kn, self._usual_kn, self._floor_count = state.force_kn, state.usual_kn, state.epochs
        self._floors = deque(state.floors, maxlen=MEDIAN_FLOORS)
        self._ratio, self._stepped_at = state.ratio, state.stepped_at
        self._last_day_kn = state.last_day_kn or None
        step = state.step or StepState(side=_sign(state.ratio - 1))
        self._side, self._sizing, self._undone = step.side, step.sizing, step.undone
        self._offset, self._offset_at, self._masked = step.offset, step.offset_at, step.masked
        if abs(state.ratio - 1) < self.limit_fraction:  # The limit has been raised since.
            self._sizing = False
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
        if self._kn_per_hz2:
            self._kn_per_hz2 = self._kn_per_hz2 * revision.kn_per_hz2_factor

    def rescale(self, factor: float) -> None:
        """Every force so far would now be this many times as high."""
        if self.force_kn:
            self.force_kn = factor * self.force_kn
        if self._usual_kn:
            self._usual_kn = factor * self._usual_kn
        if self._last_day_kn:
            self._last_day_kn = factor * self._last_day_kn
        self._day_sum_kn *= factor
        self._values = [factor * value for value in self._values]
        self._floors = deque(((t, factor * floor) for t, floor in self._floors), maxlen=MEDIAN_FLOORS)

    def learn(self, t: float, seconds: float, force_kn: float, std_kn: float, changed: int) -> None:
        """Take an estimate that stands for ``seconds``. ``changed`` is −1 while a drop fires, 1 for a rise, or 0."""
        if changed != self._side:
            self._change_side(t, changed)
        self._values.append(force_kn)
        self._std_sum += std_kn
        self._seconds += seconds
        if self._seconds >= FLOOR_S:
            self._follow(t, floor_of(self._values, self._std_sum / len(self._values)))
            self._start_floor()

    def _change_side(self, t: float, side: int) -> None:
        """The alert has fired, resolved, or turned from a rise into a drop."""
        was_loss = self._side < 0 and (not self._sizing or self._ratio < self._least_ratio())
        self._undone = min(self._ratio, 1.0) if was_loss and not side else 1.0
        # What is left of a rise is a load that may yet clear.
        if self._side > 0 and not side:
            self._offset, self._offset_at = self._ratio, t
        else:
            self._offset, self._offset_at = 1.0, None
        self._side, self._stepped_at, self._sizing, self._masked = side, t, bool(side), False
        self._ratio = self._least_ratio() if side else 1.0
        self._last_day_kn = self._last_day_kn or self.force_kn
        self._start_day(None)
        self._floors.clear()
        self._start_floor()

    def _start_floor(self) -> None:
        self._values, self._std_sum, self._seconds = [], 0.0, 0.0

    def _start_day(self, t: float | None) -> None:
        self._day_start, self._day_sum_kn, self._day_count = t, 0.0, 0

    def _follow(self, t: float, floor: float) -> None:
        """Take a new floor, and move the baseline as far as it may go."""
        elapsed = abs(t - self._floors[-1][0]) if self._floors else FLOOR_S
        before = self._unloaded_kn() if self._floors else floor
        self._floors.append((t, floor))
        self._floor_count += 1
        unloaded_kn = self._unloaded_kn()
        baseline = self.force_kn or unloaded_kn
        if self._floor_count <= MEDIAN_FLOORS and not self._side:
            # The first floors may all have had traffic on them, so at first the latest median is the best guess.
            far = abs(unloaded_kn / baseline - 1) >= self.limit_fraction or self._shows_a_drop(baseline)
            self.force_kn = baseline if far else unloaded_kn
        else:
            self._measure_ratio(t, unloaded_kn / baseline)
            self._measure_offset(t, unloaded_kn / before, unloaded_kn, baseline)
            self.force_kn = self._drifted(baseline, unloaded_kn, DRIFT_PER_S * min(elapsed, MAX_DRIFT_S))
        self._compare_days(t, unloaded_kn)

    def _unloaded_kn(self) -> float:
        t = self._floors[-1][0]
        return median(value for when, value in self._floors if abs(t - when) < 2 * MEDIAN_FLOORS * FLOOR_S)

    def _shows_a_drop(self, baseline: float) -> bool:
        """Whether a recent floor is past the limit, though the alert may still be waiting out its delay."""
        return not self._side and min(floor for _, floor in self._floors) <= baseline * (1 - self.limit_fraction)

    def _measure_ratio(self, t: float, share: float) -> None:
        """Keep up the size of the step behind an alert. ``share`` is the unloaded force over the baseline."""
        if self._side and abs(share / self._ratio - 1) >= self.limit_fraction:
            self._stepped_at, self._sizing = t, True
            self._set_ratio(share)
        age_s = HOLD_S if self._stepped_at is None else abs(t - self._stepped_at)
        if age_s >= STEP_S and len(self._floors) != 1:
            self._sizing = False
        if self._sizing:
            self._set_ratio(share if len(self._floors) == 1 else min(share, self._ratio))
        elif age_s >= HOLD_S:
            self._stepped_at = None

    def _measure_offset(self, t: float, change: float, unloaded_kn: float, baseline: float) -> None:
        """Keep up the sudden steps that are too small for an alert. The unloaded force has just moved by ``change``."""
        floors, departure = list(self._floors), unloaded_kn / (baseline * self._ratio)
        then, old = min(floors[:3], key=itemgetter(1))
        now, new = min(floors[-3:], key=itemgetter(1))
        if not self._side and new < old * (1 - self.limit_fraction) and new < baseline * (1 - STEP_FRACTION):
            self._masked, self._offset_at = True, t
        age_s = 0.0 if self._offset_at is None else abs(t - self._offset_at)
        # In stop-and-go traffic there is always a step, and the weather between them must not add up to another.
        sudden = abs(new / old - 1) > STEP_FRACTION + DRIFT_PER_S * abs(now - then)
        if self._masked and age_s < STEP_S:
            self._offset = departure
        elif sudden and abs(change - 1) > STEP_FRACTION / 4:
            self._offset = median((1.0, self._offset * change, departure))
            self._offset_at = t if self._offset_at is None else self._offset_at
        if self._offset == 1 or self._offset_at is None or age_s >= HOLD_S:
            self._offset, self._offset_at, self._masked = 1.0, None, False

    def _least_ratio(self) -> float:
        return (1 + self._side * self.limit_fraction) * self.correction

    def _set_ratio(self, share: float) -> None:
        least = self._least_ratio()
        self._ratio = min(share, least) if self._side < 0 else max(share, least)

    def _drifted(self, baseline: float, unloaded_kn: float, room: float) -> float:
        """The baseline, moved towards the unloaded force by no more than the share ``room``."""
        # Where the baseline would be if each recent step lasts, and if it has gone again.
        places = [unloaded_kn / (self._ratio * self._offset)]
        if not self._masked:
            places.append(unloaded_kn / self._ratio)
        if self._stepped_at is not None and (self._side > 0 or self._undone < 1):
            places.append(unloaded_kn / self._undone)
        mismatch = median((min(places), baseline, max(places))) / baseline - 1
        if abs(mismatch) >= self.limit_fraction or self._shows_a_drop(baseline):
            return baseline
        return baseline * (1 + max(-room, min(room, mismatch)))

    def _compare_days(self, t: float, unloaded_kn: float) -> None:
        """Check by whole days that a loss was undone. End one undone too slowly for a step, but beyond any weather."""
        if self._day_start is None or not 0 <= t - self._day_start < 2 * DAY_S:
            self._start_day(t)
        self._day_sum_kn += unloaded_kn
        self._day_count += 1
        if self._day_start is None or t - self._day_start < DAY_S:
            return
        mean = self._day_sum_kn / self._day_count
        self._start_day(t)
        if self._undone < 1 and self._last_day_kn and mean < self._last_day_kn * (1 + self._undone) / 2:
            self.force_kn = unloaded_kn / self._undone
            return
        self._last_day_kn, self._undone = mean / self._ratio, 1.0
        usual = self._usual_kn or self._last_day_kn
        departure = mean / (usual * self._ratio) - 1
        if self._side and -self._side * departure > WEATHER_FRACTION and abs(mean / usual - 1) < STEP_FRACTION:
            self.force_kn, self._stepped_at, self._sizing = unloaded_kn, t, True
        else:
            self._usual_kn = usual * (1 + max(-SEASON_PER_DAY, min(SEASON_PER_DAY, departure)))


def can_learn_from(quality: str, reasons: Collection[str]) -> bool:
    """Whether a baseline or a reference may be learnt from such a result. Some cables never have a good one."""
    return quality == "good" or (quality == "degraded" and bool(reasons) and _IMPRECISE.issuperset(reasons))


def floor_of(forces_kn: Iterable[float], std_kn: float, quantile: float = FLOOR_QUANTILE) -> float:
    """The force between vehicles, from about a minute of estimates."""
    values = sorted(forces_kn)
    ceiling = values[int(quantile * len(values))] + FLOOR_SIGMAS * std_kn
    return median(value for value in values if value <= ceiling)


def _sign(value: float) -> int:
    if value == 0:
        return 0
    return 1 if value > 0 else -1
