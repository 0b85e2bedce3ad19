"""Finds the samples that a logger has sent before, as when it sends its last buffer again and again under new times.

The lines of such a loop are evenly spaced, like a cable's modes. Two tests find it:

- `Repeats` correlates the newest samples with earlier ones. A cable repeats itself only roughly, since its modes
  wander, and its sensor's noise never does. So a segment is a copy if it differs from an earlier one by no more than
  white noise, if no resonance could be so steady, and if what repeats fills the spectrum, as a few tones do not.
- `_Fingerprints` remembers hashes of short runs. It finds exact copies only, but also those of a buffer that is longer
  than a window, or that is sent only twice.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from shm_daemon.dsp.conditioning import flat_runs, is_computed
from shm_daemon.model.blocks import Block
from shm_daemon.model.mechanics import LEAST_DAMPING
from shm_daemon.util.arrays import MAD_TO_SIGMA, Flags, Floats, quantile

# Exact copies, by fingerprints.
RUN = 24  # Samples behind a fingerprint.
SPARSENESS = 4  # One run in 2 to this power is remembered. Its fingerprint decides, so its copy is chosen too.
REMEMBERED = 640  # Fingerprints: enough for a buffer of 8,192 samples.
LONGEST_S = 100.0  # Or for this long. No buffer lasts longer, and a record that is played in a loop is a trial.
RUN_VALUES = 6  # Different ones in a run. A coarse converter repeats runs of fewer by chance.
MATCH_MARGIN = 3 * 2**SPARSENESS  # Samples that count as copied around a match, to cover the runs not remembered.
FINGERPRINT_WINDOWS = 2.0  # Windows before this one, as far as the next may reach back when the lock is lost.

_WEIGHTS = np.random.default_rng(0).integers(2**63, size=RUN, dtype=np.uint64) * np.uint64(2) + np.uint64(1)

# Noisy copies, by correlation.
HISTORY_WINDOWS = 1.5  # A loop as long as a window shows only against what came before that window.
PROBE_SHARE = 1 / 40  # Of a window. A probe is the segment whose original is looked for.
LEAST_PROBE = 32  # In samples.
PROBES = 12  # In a window: about one for each hop.
RECENT_SHARE = 1 / 4  # Of a window. Most probes look only at so much of the past,
SHORT_SHARE = 1 / 12  # and for a loop this short. No longer one can pass for a cable, so no other is urgent.
MOST_SKIPPED = 9  # Probes in a row that look for nothing else, unless the newest samples have come before exactly.
EXACT_TAIL = 8  # Samples. Even a coarse converter seldom repeats so many by chance.
MOST_MISFIT = 0.7  # Of a segment's power. If its best match differs by more, fresh noise would drown what repeats.
DIRECT = 500_000  # Products. Fewer are quicker without a transform.
LEAST_PRESENT = 0.5  # Share of a segment that must have arrived for it to be compared.
WILD_PEAKS = 20.0  # Spikes are cut to this many usual peaks, or they alone would decide what matches.
SAME_MATCH = 3.5  # In mean square. Noise lets the matches with the several copies of one buffer differ this much.
RUN_MISFIT = 2.0  # In mean square. A run of copies goes back as far as it matches within this factor of its end.
FEW_COPIES = 3  # So few noisy copies
LONG_RUN = 5  # must last this many probes: some lag always matches one by chance.
MOST_COPIES = 32  # More copies, unless they are short,
LONGEST_COPY = 4096  # or more samples of each, only cost time.
EXACT = 1e-6  # Of the power. Less is the rounding of a computed signal.
SLIGHT = 1e-4  # Of the peaks' power. No chance match is this close.
NEGLIGIBLE = 0.01  # Of the usual power in a bin. Copies that differ by less need not differ by white noise.
COPY_EVIDENCE = 12.0  # Log likelihood ratio of a copy over the least damped cable.


class Repeats:
    """The detector of one sensor's repeated samples. It must be given the windows in order of time."""

    def __init__(self) -> None:
        self._samples: Floats = np.empty(0)
        self._copied: Flags = np.empty(0, dtype=bool)
        self._end = -math.inf
        self._looping = False
        self._skipped = 0
        self._fingerprints = _Fingerprints()

    def mark(self, block: Block) -> Flags:
        """Mark the samples of a window's ``block`` that are copies."""
        size = len(block.samples)
        seen = self._seen(block)
        if not seen:
            self._samples = self._samples[:0]
            self._copied = self._copied[:0]
            self._looping = False
        samples = np.concatenate([self._samples[: len(self._samples) - seen], block.samples])
        copied = np.concatenate([self._copied, np.zeros(size - seen, dtype=bool)])
        length = max(round(PROBE_SHARE * size), LEAST_PROBE)
        done = len(self._copied)
        ends = range(len(samples), done, -max(size // PROBES, length))
        for end in reversed(ends):
            # A loop may have ended anywhere since the last probe.
            copied[done:end] = self._looping
            if np.count_nonzero(np.isfinite(samples[max(end - length, 0) : end])) > LEAST_PRESENT * length:
                count = self._search(samples[:end], length, size, new=not seen)
                copied[end - count : end] = True
                self._looping = count > 0
            done = end
        kept = len(samples) - min(round(HISTORY_WINDOWS * size), len(samples))
        self._samples = samples[kept:]
        self._copied = copied[kept:]
        self._end = block.end
        found: Flags = copied[len(copied) - size :]
        exact = self._fingerprints.mark(block)
        adds = np.count_nonzero(exact & ~found) > 2 * MATCH_MARGIN  # A fingerprint marks a copy's ends only roughly.
        if adds and not _are_tones(block.samples):
            return found | exact
        return found

    def _search(self, samples: Floats, length: int, size: int, new: bool) -> int:
        """Return how many of the last samples are copies. Most searches go back only a part of a window's ``size``."""
        self._skipped += 1
        if not (new or self._looping or self._skipped > MOST_SKIPPED or _ends_in_exact_copy(samples)):
            recent = _usable(samples[-max(round(RECENT_SHARE * size), 2 * LONG_RUN * length) :])
            runs = _candidate_loops(recent, length, max(round(SHORT_SHARE * size), length))
            if not any(_are_copies(rows, period, prove=False) for rows, period, _ in runs):
                return 0
        self._skipped = 0
        runs = _candidate_loops(_usable(samples), length, len(samples))
        return next((count for rows, period, count in runs if _are_copies(rows, period)), 0)

    def _seen(self, block: Block) -> int:
        """Return how many of the block's samples end the last one. A clock's correction may be worth a sample."""
        expected = round(max(self._end - block.t, 0.0) * block.rate_hz)
        for seen in (expected, expected - 1, expected + 1):
            if LEAST_PROBE <= seen <= min(len(block.samples), len(self._samples)):
                now = block.samples[seen - LEAST_PROBE : seen]
                before = self._samples[-LEAST_PROBE:]
                if np.all((now == before) | np.isnan(before)):
                    return seen
        return 0


class _Fingerprints:
    """The hashes of one sensor's recent runs of samples. After a break in the stream, it starts afresh."""

    def __init__(self) -> None:
        self._prints = np.empty(0, dtype=np.uint64)
        self._times: list[float] = []  # at which the copied runs start
        self._end = -math.inf

    def mark(self, block: Block) -> Flags:
        """Mark the samples of a window's ``block`` that are copies."""
        samples = block.samples
        if not block.t <= self._end <= block.end:
            self._prints = self._prints[:0]
            self._times = []
            self._end = block.t
        # The last runs before were not taken, with a margin for a clock's correction.
        first = max(round((self._end - block.t) * block.rate_hz) - RUN + 3, 0)
        self._times = [t for t in self._times if t > block.t - FINGERPRINT_WINDOWS * (block.end - block.t)]
        self._prints = self._prints[-min(REMEMBERED, math.ceil(LONGEST_S * block.rate_hz / 2**SPARSENESS)) :]
        self._times += [block.t + (first + start) / block.rate_hz for start in self._copies(samples[first:])]
        self._end = block.end
        copied = np.zeros(len(samples), dtype=bool)
        for start in (round((t - block.t) * block.rate_hz) for t in self._times):
            copied[max(start - MATCH_MARGIN, 0) : max(start + RUN + MATCH_MARGIN, 0)] = True
        return copied

    def _copies(self, samples: Floats) -> list[int]:
        """Remember the runs in ``samples``, and return where those start that have come before."""
        if len(samples) < RUN:
            return []
        bits = np.ascontiguousarray(samples, dtype=np.float64).view(np.uint64)
        # Whole numbers differ only in their high bits, which a product would lose.
        prints = np.correlate(bits ^ (bits >> np.uint64(32)), _WEIGHTS)
        places = np.flatnonzero(prints >> np.uint64(64 - SPARSENESS) == 0)
        known = self._prints = np.concatenate([self._prints, prints[places]])
        again = np.ones(len(known), dtype=bool)
        again[np.unique(known, return_index=True)[1]] = False
        runs = {start: samples[start : start + RUN] for start in places[again[len(known) - len(places) :]].tolist()}
        return [start for start, run in runs.items() if len(set(run[np.isfinite(run)].tolist())) >= RUN_VALUES]


def _are_tones(samples: Floats) -> bool:
    """Say whether these are a few tones with no noise, which may well repeat exactly."""
    runs = np.split(samples, np.flatnonzero(~np.isfinite(samples)))
    run = max(runs, key=len)[1:].clip(-1e100, 1e100)
    return len(run) >= LEAST_PROBE and is_computed(run - run.mean())


def _ends_in_exact_copy(samples: Floats) -> bool:
    """Say whether the last few samples that arrived have come before, in the same order.

    This only calls for a full search, and so asks less than a fingerprint: a shorter run, with losses or few values.
    """
    backwards = samples[::-1]
    places = np.flatnonzero(np.isfinite(backwards[:LEAST_PROBE]))[:EXACT_TAIL]
    if not len(places):
        return False
    lags = np.flatnonzero(backwards[places[0] + 1 : -LEAST_PROBE] == backwards[places[0]]) + 1
    if not len(lags):
        return False
    return bool(np.any(np.mean(backwards[lags[:, None] + places] == backwards[places], axis=1) > 0.8))


def _usable(samples: Floats) -> Floats:
    """Return the samples about zero and in usual peaks, with NaN for those that are lost or stand still."""
    present = np.isfinite(samples) & ~flat_runs(samples)
    if not present.any():
        return np.full(len(samples), np.nan)
    some = samples[present][:: len(samples) // 500 | 1].clip(-1e100, 1e100)
    middle = quantile(some)
    peak = quantile(np.abs(some - middle), 0.9) or 1.0
    scaled = (samples.clip(middle - WILD_PEAKS * peak, middle + WILD_PEAKS * peak) - middle) / peak
    return np.where(present, scaled, np.nan)


def _candidate_loops(samples: Floats, length: int, reach: int) -> Iterator[tuple[Floats, int, int]]:
    """Yield the rows, period and length of what may be a run of copies, by the end's best match within ``reach``."""
    if len(samples) < 2 * length:
        return
    misfits = _misfits(samples[-length - reach :], length)
    best = int(misfits[2:].argmin()) + 2
    if misfits[best] >= MOST_MISFIT * _mean_square(samples[-length:]):
        return
    # The best match may lie several buffers back.
    lags = np.arange(2, best + 1)
    periods = lags[(best % lags == 0) & (misfits[lags] <= SAME_MATCH * misfits[best])]
    for period in periods[:3].tolist():
        gains = RUN_MISFIT * misfits[period] - (samples[period:] - samples[:-period])[::-1] ** 2
        count = int(np.where(np.isnan(gains), 0, gains).cumsum().argmax()) + 1
        rows = min(max(count // period, 1) + 1, max(MOST_COPIES, LONGEST_COPY // period))
        sure = rows > FEW_COPIES or misfits[period] < SLIGHT
        if count < (1 if sure else LONG_RUN) * length:
            continue
        # A cable drifts further from itself with each period, which is quicker to see than its spectrum.
        lag = period * (rows // 2)
        last = samples[-min(length, count + period - lag) - lag :]
        if _mean_square(last[lag:] - last[:-lag]) > SAME_MATCH * misfits[period]:
            continue
        places = len(samples) - period * np.arange(rows)[:, None] + np.arange(-min(count, period, LONGEST_COPY), 0)
        yield samples[places], period, count


def _mean_square(values: Floats) -> float:
    values = values[np.isfinite(values)]
    return float(values @ values) / max(len(values), 1)


def _misfits(samples: Floats, length: int) -> Floats:
    """Return the mean square difference between the last ``length`` samples and those each lag earlier."""
    present = np.isfinite(samples[::-1])
    values = np.where(present, samples[::-1], 0.0)
    size = fft.next_fast_len(len(samples), real=True)

    def slid(series: Floats, probe: Floats) -> Floats:
        if len(series) * length < DIRECT:
            return np.correlate(series, probe[:length])
        sums: Floats = fft.irfft(fft.rfft(series, size) * fft.rfft(probe[:length], size).conj(), size)
        return sums[: len(samples) - length + 1]

    if present.all():
        energy = np.concatenate([[0.0], np.cumsum(values**2)])
        squares = energy[length:] - energy[:-length] + energy[length]
        pairs = np.array(float(length))
    else:
        weights = present.astype(float)
        squares = slid(values**2, weights) + slid(weights, values**2)
        pairs = slid(weights, weights)
    misfits = np.maximum(squares - 2 * slid(values, values), 0) / np.maximum(pairs, 1)
    return np.where(pairs > LEAST_PRESENT * length, misfits + 1e-11, np.inf)  # The sums are rounded to about this.


def _are_copies(rows: Floats, period: int, prove: bool = True) -> bool:
    """Say whether ``rows`` (copies, samples), which lie ``period`` samples apart, all come from one buffer.

    Unless it must ``prove`` that, it is enough that they differ by white noise only.
    """
    count, length = rows.shape
    present = np.isfinite(rows)
    seen = present.sum(axis=0)
    paired = seen > 1
    freedom = int(np.sum(seen[paired] - 1))
    if freedom < LEAST_PRESENT * (count - 1) * length:
        return False
    mean = np.interp(np.arange(length), np.flatnonzero(paired), np.nansum(rows, axis=0)[paired] / seen[paired])
    residual = np.where(present & paired, rows - mean, 0.0) * math.sqrt((count - 1) * length / freedom)
    noise = float(np.sum(residual**2)) / ((count - 1) * length)
    power = (MAD_TO_SIGMA * quantile(np.abs(mean - quantile(mean)), 0.6)) ** 2
    if power <= 2 * noise:
        return False

    # A whole buffer joins up with itself, and a part of one needs a taper.
    taper = np.ones(length) if length == period else np.hanning(length) / math.sqrt(3 / 8)
    spectra = np.abs(fft.rfft(np.vstack([mean - mean.mean(), residual]) * taper)[:, 1:]) ** 2 / length
    repeated = spectra[0]
    scatter = spectra[1:].sum(axis=0) / (count - 1)
    if not _is_white(residual, min(SLIGHT * power, NEGLIGIBLE * quantile(repeated))):
        return False
    if not prove:
        return True
    rounding = _rounding_step(rows[present]) ** 2 / 12
    background = max(noise / count, rounding) * (1 + 6 / math.sqrt(len(repeated)))
    if quantile(repeated, 0.49) < background or quantile(repeated, 0.1) < EXACT * power:
        return False
    if len(repeated) == 1 and noise > EXACT * power:  # Hum at a third of the rate.
        return False

    # Weigh a copy against the least damped cable, whose modes would wander from one row to the next.
    noise += rounding + EXACT**2 * power
    cycles = np.arange(1, len(repeated) + 1) * period / length * (count + 1) / 3  # Between two rows, on average.
    wander = np.maximum(repeated - 4 * noise / count, 0) * -np.expm1(-2 * math.pi * LEAST_DAMPING * cycles)
    as_cable = np.array([[1.0], [0.6], [0.3]]) * noise + wander
    cost = np.sum(np.log(as_cable / noise) + (scatter + rounding) * (1 / as_cable - 1 / noise), axis=1).min()
    return bool(cost * freedom / length * (1 if length == period else 0.5) > COPY_EVIDENCE)


def _is_white(residual: Floats, floor: float) -> bool:
    """Say whether what the rows differ by has a flat spectrum, and so holds no live vibration above ``floor``."""
    power = np.abs(fft.rfft(residual.ravel())) ** 2 / residual.size
    power = power[np.arange(len(power)) % len(residual) > 0] + floor  # The other bins went with the mean row.
    unevenness = math.log(power.mean()) - float(np.log(power).mean()) - np.euler_gamma
    return bool(unevenness < 0.05 + 2.5 / math.sqrt(len(power)))


def _rounding_step(values: Floats) -> float:
    """Return the step to which ``values`` were rounded, or zero if none shows."""
    gaps = np.diff(np.unique(values))
    steps = gaps / gaps.min(initial=math.inf)
    return float(gaps.min()) if len(gaps) and np.mean(np.abs(steps - np.rint(steps)) < 0.02) > 0.9 else 0.0
