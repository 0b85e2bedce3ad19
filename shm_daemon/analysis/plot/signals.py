"""A second pass over a record, which repairs it as the tracker does and keeps its outline and its spectrogram."""

from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import get_window

from shm_daemon.analysis.plot.history import COLUMNS
from shm_daemon.dsp.conditioning import condition
from shm_daemon.model.blocks import Block, Window
from shm_daemon.readers.files import Record
from shm_daemon.util.arrays import Flags, Floats

MAX_TRACES = 4  # Channels drawn one by one. All of them go into the spectrogram.
FRAME_COLUMNS = 600  # Of the spectrogram, whose frames overlap too much to gain from more.
OUTAGE_SHARE = 0.1  # Of a piece. The repair fades out over a longer hole, so that is drawn as it is.
PADDING = 2  # Of each frame's transform, so that a ridge is drawn smooth.


class Outline:
    """The lowest and highest repaired value (channels, columns), and how many samples were mended or rejected."""

    def __init__(self, channels: int, samples: int) -> None:
        self._samples = samples
        shape = min(channels, MAX_TRACES), min(samples, COLUMNS)
        self.low, self.high = np.full(shape, np.nan), np.full(shape, np.nan)
        self.mended, self.rejected = np.zeros((2, *shape))
        self.counts = np.zeros(shape[1])

    def add(self, first: int, raw: Floats, repaired: Floats, observed: Flags) -> None:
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
        self._samples, self._length = samples, length
        self._size = fft.next_fast_len(PADDING * length, real=True)
        self._taper = get_window("hann", length)
        self._hop = max(1, min(length // 2, samples // FRAME_COLUMNS))
        self.step_hz = rate_hz / self._size
        rows, columns = min(int(top_hz / self.step_hz) + 2, self._size // 2 + 1), min(samples, FRAME_COLUMNS)
        self._power, self._frames = np.zeros((rows, columns)), np.zeros(columns)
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
            held, self._centre = held[:, self._hop :], self._centre + self._hop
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
    first, scales = 0, np.zeros(len(record.channels))
    reach = int(OUTAGE_SHARE * piece) | 1
    for raw in _pieces(record, piece):
        blocks = tuple(Block(str(row), 0.0, record.rate_hz, samples) for row, samples in enumerate(raw))
        # A channel too short or too flat to repair is drawn as it is.
        repaired, observed, signals = raw.copy(), np.isfinite(raw), np.zeros(raw.shape)
        for channel in condition(Window(0.0, raw.shape[1] / record.rate_hz, blocks)).channels:
            row, seen = int(channel.sensor), channel.observed
            # The repair works at unit scale, with no offset or drift. Those come back from the observed samples.
            basis = np.array([channel.samples, np.ones(len(seen)), np.linspace(-1, 1, len(seen))]).T
            weights = np.linalg.lstsq(basis[seen], raw[row, seen], rcond=None)[0]
            repaired[row], observed[row] = np.where(seen, raw[row], basis @ weights), seen
            scales[row] = scales[row] or weights[0]
            outage = maximum_filter1d(minimum_filter1d(~seen, reach), reach)
            repaired[row, outage], observed[row, outage] = raw[row, outage], np.isfinite(raw[row, outage])
            signals[row] = np.where(outage, 0, channel.samples * (weights[0] / scales[row]))
        outline.add(first, raw, repaired, observed)
        spectrogram.add(signals)
        first += raw.shape[1]


def _pieces(record: Record, size: int) -> Iterator[Floats]:
    """The last piece takes the rest, so that it is not too short to repair."""
    held: Floats = np.empty((len(record.channels), 0))
    for chunk in record.chunks():
        held = np.concatenate([held, chunk], axis=1)
        while held.shape[1] >= 2 * size:
            yield held[:, :size]
            held = held[:, size:]
    yield held
