"""The arrays behind the plot of a record. They are kept by column of the picture, so a long record takes no more
memory.

``ForceHistory`` fills while the record is analysed. ``scan`` then reads the record again, repairs it as the tracker
does, and fills an ``Outline`` and a ``Spectrogram``.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import get_window

from shm_daemon.analysis.rows import ForceRow
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import CableConfig
from shm_daemon.dsp.conditioning import condition
from shm_daemon.model.blocks import Block, Window
from shm_daemon.model.track import Track
from shm_daemon.readers.files import Record
from shm_daemon.util.arrays import Flags, Floats

COLUMNS = 1200  # About the width of a panel in pixels.
DRAWN_MODE_SHARE = 0.5  # Of the windows over an instant. A mode that fewer follow comes and goes with the noise.
BAND_SIGMAS = 2.0  # The band's half width, in standard deviations of the force.

MAX_TRACES = 4  # Channels drawn one by one. All of them go into the spectrogram.
FRAME_COLUMNS = 600  # Of the spectrogram, whose frames overlap too much to gain from more.
OUTAGE_SHARE = 0.1  # Of a piece. The repair fades out over a longer hole, so that is drawn as it is.
PADDING = 2  # Of each frame's transform, so that a ridge is drawn smooth.


class ForceHistory:
    """The force and the modes through a record, by column. Give ``tracker`` to the monitor, and ``add`` every row.

    ``low`` and ``high`` bound the force and its band. ``rows`` counts the rows, and ``degraded`` and ``unknown`` those
    that are degraded or have no force.
    """

    def __init__(self, cable: CableConfig, duration_s: float) -> None:
        self.cable = cable
        self.duration_s = duration_s
        self.tracker = _RecordingTracker(self)
        self._windows = np.zeros(COLUMNS)
        # By mode: the number of windows that followed it, and the sum of its ratios to the fundamental in them.
        self._modes: defaultdict[int, Floats] = defaultdict(lambda: np.zeros((2, COLUMNS)))
        self.rows, self.degraded, self.unknown = np.zeros((3, COLUMNS), dtype=np.int64)
        self.low, self.high = np.full(COLUMNS, np.inf), np.full(COLUMNS, -np.inf)
        self._sums = np.zeros((COLUMNS, 3))  # Of the time, the force and the fundamental.

    def _column(self, t: float) -> int:
        return min(max(int(t / self.duration_s * COLUMNS), 0), COLUMNS - 1)

    def add(self, row: ForceRow) -> None:
        column = self._column(row.t)
        self.rows[column] += 1
        if math.isnan(row.force_kn):
            self.unknown[column] += 1
            return
        if row.quality == "degraded":
            self.degraded[column] += 1
        self._sums[column] += row.t, row.force_kn, row.frequency_hz
        self.low[column] = min(self.low[column], row.force_kn - BAND_SIGMAS * row.force_std_kn)
        self.high[column] = max(self.high[column], row.force_kn + BAND_SIGMAS * row.force_std_kn)

    def add_track(self, window: Window, track: Track) -> None:
        columns = slice(self._column(window.start), self._column(window.end) + 1)
        if track.modes:
            self._windows[columns] += 1
        for mode, ratio in zip(track.modes, track.mode_ratios, strict=False):
            self._modes[mode][:, columns] += np.array([[1.0], [ratio]])

    @property
    def ratios(self) -> dict[int, Floats]:
        """Each mode's frequency over the fundamental, or NaN where too few of the windows followed it."""
        ratios = {}
        for mode, (counts, sums) in self._modes.items():
            usual = counts > DRAWN_MODE_SHARE * self._windows
            if usual.any():
                ratios[mode] = sums / np.where(usual, counts, np.nan)
        return ratios

    def means(self) -> Floats:
        """The time, the force and the fundamental (3, columns), with NaN in a column that has no force."""
        known = self.rows - self.unknown
        means: Floats = self._sums.T / np.where(known > 0, known, np.nan)
        return means


class _RecordingTracker(CableTracker):
    """A tracker that tells the history each window's modes, whose ratios the events do not carry."""

    def __init__(self, history: ForceHistory) -> None:
        super().__init__(history.cable.properties)
        self._history = history

    def update(self, window: Window) -> Track:
        track = super().update(window)
        self._history.add_track(window, track)
        return track


class Outline:
    """The record's envelope: the lowest and highest repaired value, as (channels, columns).

    ``mended`` counts the samples that were filled in, ``rejected`` those that were set aside, and ``counts`` all of a
    column's.
    """

    def __init__(self, channels: int, samples: int) -> None:
        self._samples = samples
        shape = min(channels, MAX_TRACES), min(samples, COLUMNS)
        self.low, self.high = np.full(shape, np.nan), np.full(shape, np.nan)
        self.mended, self.rejected = np.zeros((2, *shape))
        self.counts = np.zeros(shape[1])

    def add(self, first: int, raw: Floats, repaired: Floats, observed: Flags) -> None:
        """Take a piece (channels, samples) that begins at the record's sample number ``first``."""
        shown, width = self.low.shape
        columns = np.minimum((first + np.arange(raw.shape[1])) * width // self._samples, width - 1)
        own, starts = np.unique(columns, return_index=True)
        self.counts[own] += np.diff(starts, append=len(columns))
        self.low[:, own] = np.fmin(self.low[:, own], np.fmin.reduceat(repaired[:shown], starts, axis=1))
        self.high[:, own] = np.fmax(self.high[:, own], np.fmax.reduceat(repaired[:shown], starts, axis=1))
        for total, marks in (
            (self.mended, ~observed & np.isfinite(repaired)),
            (self.rejected, ~observed & np.isfinite(raw)),
        ):
            total[:, own] += np.add.reduceat(marks[:shown].astype(int), starts, axis=1)


class Spectrogram:
    """The power up to ``top_hz`` in frames of ``length`` samples, summed over the channels."""

    def __init__(self, channels: int, samples: int, rate_hz: float, length: int, top_hz: float) -> None:
        self._samples = samples
        self._length = length
        self._size = fft.next_fast_len(PADDING * length, real=True)
        self._taper = get_window("hann", length)
        self._hop = max(1, min(length // 2, samples // FRAME_COLUMNS))
        self.step_hz = rate_hz / self._size
        rows = min(int(top_hz / self.step_hz) + 2, self._size // 2 + 1)
        columns = min(samples, FRAME_COLUMNS)
        self._power = np.zeros((rows, columns))
        self._frames = np.zeros(columns)
        # Zeros stand for what lies before and after the record, so that the frames' centres cover it.
        self._held: Floats = np.zeros((channels, length // 2))
        self._centre = 0

    def add(self, signals: Floats) -> None:
        held = np.concatenate([self._held, signals], axis=1)
        while held.shape[1] >= self._length and self._centre < self._samples:
            frame = held[:, : self._length]
            if frame[:, self._length // 2].any():
                spectra = fft.rfft((frame - frame.mean(axis=1, keepdims=True)) * self._taper, self._size)
                column = self._centre * len(self._frames) // self._samples
                self._power[:, column] += np.sum(np.abs(spectra[:, : len(self._power)]) ** 2, axis=0)
                self._frames[column] += 1
            held = held[:, self._hop :]
            self._centre += self._hop
        self._held = held

    def finish(self) -> Floats:
        """Decibels (frequencies, columns) below the strongest, with NaN where there were no samples."""
        self.add(np.zeros((len(self._held), self._length)))
        power = self._power / np.where(self._frames > 0, self._frames, np.nan)
        strongest = np.fmax.reduce(power, axis=None, initial=np.finfo(float).tiny)
        decibels: Floats = 10 * np.log10(np.maximum(power / strongest, 1e-30))
        return decibels


def scan(record: Record, piece: int, outline: Outline, spectrogram: Spectrogram) -> None:
    """Repair the record in pieces of at least ``piece`` samples, and feed both with them."""
    first = 0
    scales = np.zeros(len(record.channels))  # Of each channel's first piece, so that the later ones compare with it.
    outage_samples = int(OUTAGE_SHARE * piece) | 1  # Odd, so that the filters below are centred.
    for raw in _pieces(record, piece):
        blocks = tuple(Block(str(row), 0.0, record.rate_hz, samples) for row, samples in enumerate(raw))
        # A channel too short or too flat to repair is drawn as it is.
        repaired = raw.copy()
        observed = np.isfinite(raw)
        signals = np.zeros(raw.shape)
        for channel in condition(Window(0.0, raw.shape[1] / record.rate_hz, blocks)).channels:
            row, seen = int(channel.sensor), channel.observed
            # The repair works at unit scale, with no offset or drift. Those come back from the observed samples.
            basis = np.array([channel.samples, np.ones(len(seen)), np.linspace(-1, 1, len(seen))]).T
            weights = np.linalg.lstsq(basis[seen], raw[row, seen], rcond=None)[0]
            repaired[row] = np.where(seen, raw[row], basis @ weights)
            observed[row] = seen
            scales[row] = scales[row] or weights[0]
            outage = maximum_filter1d(minimum_filter1d(~seen, outage_samples), outage_samples)
            repaired[row, outage] = raw[row, outage]
            observed[row, outage] = np.isfinite(raw[row, outage])
            signals[row] = np.where(outage, 0, channel.samples * (weights[0] / scales[row]))
        outline.add(first, raw, repaired, observed)
        spectrogram.add(signals)
        first += raw.shape[1]


def _pieces(record: Record, size: int) -> Iterator[Floats]:
    """The record in pieces of ``size`` samples. The last takes the rest too, so that it is not too short to repair."""
    held: Floats = np.empty((len(record.channels), 0))
    for chunk in record.chunks():
        held = np.concatenate([held, chunk], axis=1)
        while held.shape[1] >= 2 * size:
            yield held[:, :size]
            held = held[:, size:]
    yield held
