"""The force and the modes through a record, by column of the picture."""

import math
from collections import defaultdict

import numpy as np

from shm_daemon.analysis.rows import Row
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import CableConfig
from shm_daemon.model.blocks import Window
from shm_daemon.model.track import Track
from shm_daemon.util.arrays import Floats

COLUMNS = 1200  # About the width of a panel in pixels.
USUAL_SHARE = 0.5  # Of the windows over an instant. A mode that fewer follow comes and goes with the noise.
BAND_SIGMAS = 2.0  # The band's half width, in standard deviations of the force.


class History:
    """Give ``tracker`` to the monitor, and ``add`` every row.

    ``low`` and ``high`` bound the force and its band. ``degraded`` and ``unknown`` count the rows of those qualities.
    """

    def __init__(self, cable: CableConfig, duration_s: float) -> None:
        self.cable, self.duration_s = cable, duration_s
        self.tracker = _ModeWatcher(self)
        self._windows = np.zeros(COLUMNS)
        self._modes: defaultdict[int, Floats] = defaultdict(lambda: np.zeros((2, COLUMNS)))  # Windows, and their sum.
        self.rows, self.degraded, self.unknown = np.zeros((3, COLUMNS), dtype=np.int64)
        self.low, self.high = np.full(COLUMNS, np.inf), np.full(COLUMNS, -np.inf)
        self._sums = np.zeros((COLUMNS, 3))

    def column(self, t: float) -> int:
        return min(max(int(t / self.duration_s * COLUMNS), 0), COLUMNS - 1)

    def add(self, row: Row) -> None:
        at = self.column(row.t)
        self.rows[at] += 1
        if math.isnan(row.force_kn):
            self.unknown[at] += 1
            return
        self.degraded[at] += row.quality == "degraded"
        self._sums[at] += row.t, row.force_kn, row.frequency_hz
        self.low[at] = min(self.low[at], row.force_kn - BAND_SIGMAS * row.force_std_kn)
        self.high[at] = max(self.high[at], row.force_kn + BAND_SIGMAS * row.force_std_kn)

    def add_track(self, window: Window, track: Track) -> None:
        columns = slice(self.column(window.start), self.column(window.end) + 1)
        self._windows[columns] += bool(track.modes)
        for mode, ratio in zip(track.modes, track.mode_ratios, strict=False):
            self._modes[mode][:, columns] += np.array([[1.0], [ratio]])

    @property
    def ratios(self) -> dict[int, Floats]:
        """Each mode's frequency over the fundamental, or NaN where too few of the windows followed it."""
        return {
            mode: sums / np.where(usual, counts, np.nan)
            for mode, (counts, sums) in self._modes.items()
            if (usual := counts > USUAL_SHARE * self._windows).any()
        }

    def means(self) -> Floats:
        """The time, the force and the fundamental (3, columns), with NaN in a column that has no force."""
        known = self.rows - self.unknown
        means: Floats = self._sums.T / np.where(known > 0, known, np.nan)
        return means


class _ModeWatcher(CableTracker):
    def __init__(self, history: History) -> None:
        super().__init__(history.cable.properties)
        self._history = history

    def update(self, window: Window) -> Track:
        track = super().update(window)
        self._history.add_track(window, track)
        return track
