"""Takes a train of pulses out of a channel: radio bursts, writes to a card, a part that knocks.

The lines of such a train are evenly spaced, like a cable's modes. But their phases are locked to each other, so that
they add up to a tall crest once in each period. Modes with phases of their own seldom do. Those of a struck cable do
at first, but their crests die away. So do a few modes for a while after a gust or a vehicle, but then the motion
between the crests repeats too, roughly. What lies between foreign pulses either has nothing to do with their period, or
is a machine's hum, which repeats closely.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Literal

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz
from scipy.ndimage import uniform_filter1d
from scipy.signal import correlate, find_peaks

from shm_daemon.util.arrays import MAD_TO_SIGMA, Flags, Floats, Integers, quantile

ORDER = 6  # Of the predictor that sharpens a pulse's edges. A longer one would learn the train itself.
CREST = 4.5  # In standard deviations. Random phases reach this once in 100,000 samples.
FOLDED_CREST = 7.0  # The same in a mean period, whose few values tell their own deviation only roughly.
MOST_PARTS = 8  # A period that was found may span up to so many true ones.
SAME_CREST = 0.7  # A whole part of it is the true one if it keeps this share of the crest.
# Correlation of one period with the next, without their mean. Modes in step by chance leave more, since they wander.
WANDERING = 0.25
LEAST_PULSES = 3
LEAST_PERIOD = 8  # In samples. A faster train has too few lines to pass for a cable.
JITTER = 0.2  # Of the period. A train makes no lines unless its intervals are this regular,
REGULAR_SHARE = 0.7  # in this share of the cases.
LEAST_PERIODS = 12  # In a window. A slower train is too slow for a fundamental, and may be vehicles or a hammer.
LASTING_SHARE = 0.75  # Of a window. A cable's modes seldom stay in step for longer.
LEAST_VARIATION = 0.5  # Of a cable's motion from period to period, over what repeats. A machine's hum varies less.
GAIN_ERROR = 0.1  # A pulse's height is averaged with its neighbours' until it is known this well.
FALL = 0.95  # Crests die away if they are followed by ones with less than this share of their power,
FALLING_SHARE = 0.65  # in this share of the cases.
MOST_SPREAD = 2.5  # In standard deviations. Where the pulses differ from their mean by more, the samples are given up.
MOST_TRAINS = 3  # More trains,
MOST_LAGS = 3  # or more periods tried for each, only cost time.
MULTIPLES = (1, 2, 3)  # Every line of a train, or every second or third, can be read as a cable's modes.
SAME_RATE = 0.015  # As a share. A track through a train's lines strays this far from its rate.

PulseSearch = Literal["tall", "all"]  # Looking for faint pulses as well costs several times as much.


def without_pulses(samples: Floats, search: PulseSearch) -> tuple[Floats, tuple[float, ...]]:
    """Return ``samples`` less the mean pulse wherever one comes, and each train's period. NaN stands for lost."""
    periods: list[float] = []
    for _ in range(MOST_TRAINS):
        found = _without_train(samples, search)
        if found is None:
            break
        samples, period = found
        periods.append(period)
    return samples, tuple(periods)


def is_on_pulses(pulses_hz: Sequence[float], string_hz: float) -> bool:
    """Say whether modes at this spacing would all lie on a train's lines, of which a trace is always left."""
    return any(abs(multiple * hz / string_hz - 1) < SAME_RATE for hz in pulses_hz for multiple in MULTIPLES)


def _without_train(samples: Floats, search: PulseSearch) -> tuple[Floats, float] | None:
    """Return ``samples`` less one train of pulses, and its period in samples. None if there is no train."""
    observed = np.isfinite(samples)
    if np.count_nonzero(observed) < LEAST_PERIODS * LEAST_PERIOD:
        return None
    filled = samples
    if not observed.all():
        filled = np.interp(np.arange(len(samples)), np.flatnonzero(observed), samples[observed])
    plain = _standardised(filled, observed)
    # Sharp edges show best in what could not be predicted, and smooth pulses in the samples themselves.
    finders = (_tall_pulses, _faint_pulses) if search == "all" else (_tall_pulses,)
    for find, series in product(finders, (_standardised(_prediction_errors(filled), observed), plain)):
        places = find(series)
        if len(places) < LEAST_PULSES:
            continue
        owners, offsets = _nearest(places, len(series))
        used = observed & (offsets >= 0)
        if not used.any() or _die_away(series[used], owners[used]):
            return None
        gains = np.zeros(len(samples))
        gains[used] = _gains(series[used], owners[used], offsets[used])[owners[used]]
        gaps = np.diff(places)
        return _subtracted(samples, gains, offsets + 1), float(gaps[gaps < 1.5 * np.median(gaps)].mean())
    return None


def _prediction_errors(samples: Floats) -> Floats:
    """Return what a linear predictor leaves of ``samples``."""
    lags = np.array([samples[lag:] @ samples[: len(samples) - lag] for lag in range(ORDER + 1)])
    lags[0] += 1e-6 * lags[0] + 1e-30
    errors = np.convolve(samples, np.append(1, -solve_toeplitz(lags[:-1], lags[1:], check_finite=False)), "valid")
    return np.concatenate([np.zeros(ORDER), errors])


def _standardised(values: Floats, observed: Flags) -> Floats:
    """Return ``values`` in standard deviations of what lies between the pulses, and zero where not ``observed``."""
    some = values[observed]
    some = some[:: len(some) // 500 | 1]
    middle = quantile(some)
    sizes = np.abs(some - middle)
    # A coarse converter may give one value most of the time.
    sigma = MAD_TO_SIGMA * quantile(sizes) or float(sizes.max()) or math.inf
    scaled: Floats = (values - middle) * observed / sigma
    return scaled.clip(-1e9, 1e9)  # A wild value must not overflow when it is cubed.


def _tall_pulses(series: Floats) -> Integers:
    """Return the places of pulses that show one by one, if they come at a roughly even rate."""
    none = np.empty(0, dtype=np.intp)
    if np.count_nonzero(np.abs(series) > CREST) < LEAST_PULSES:
        return none
    series = series * np.sign(np.sum(series**3))
    places = find_peaks(series, CREST)[0]
    if len(places) < LEAST_PULSES:
        return none
    places = places[series[places] >= 0.4 * np.sort(series[places])[-LEAST_PULSES:][0]]
    # A pulse may have several crests, but most of the time lies between one pulse and the next.
    gaps = np.diff(places, prepend=-len(series))
    ranked = np.sort(gaps[1:])
    places = places[gaps > ranked[np.searchsorted(ranked.cumsum(), ranked.sum() / 3)] / 2]
    if len(places) < LEAST_PULSES:
        return none
    period = int(quantile(np.diff(places).astype(float), 0.3))
    if not LEAST_PERIOD <= period <= len(series) / LEAST_PERIODS:
        return none
    # The mean pulse finds those that noise has hidden, and places them all alike.
    rows = _periods_around(series, places, period)
    shape = rows.mean(axis=0)
    if shape.max() < CREST * quantile(np.sqrt(np.mean(rows**2, axis=0)), 0.3):
        return none  # The cable only swung widely for a while.
    shape *= np.abs(shape) > min(3 / math.sqrt(len(places)), shape.max() / 2)
    size = math.sqrt(shape @ shape)
    places = find_peaks(correlate(series, shape / size, "same"), max(size / 3, 3), distance=period / 2)[0]
    if len(places) < LEAST_PULSES:
        return none
    if np.mean(np.abs(np.diff(places) / period - 1) < JITTER) <= REGULAR_SHARE:
        return none
    is_lasting = len(places) * period >= LASTING_SHARE * len(series)
    return places if is_lasting or not _are_modes_in_step(series, places, period) else none


def _periods_around(series: Floats, places: Integers, period: int) -> Floats:
    """Return a row for each of ``places``, with the period that has it in the middle."""
    return series.take(places[:, None] + np.arange(-(period // 2), period // 2 + 1), mode="clip")


def _are_modes_in_step(series: Floats, places: Integers, period: int) -> bool:
    """Say whether the motion between the crests repeats with them, and only roughly, as a cable's does."""
    rows = _periods_around(series, places, period)
    # Unlike a mean, the median is not moved by a spike that happens to fall on one of the cable's crests.
    usual = np.median(rows, axis=0)
    sizes = np.abs(usual - quantile(usual))
    if sizes.max() >= FOLDED_CREST * MAD_TO_SIGMA * quantile(sizes):
        return False
    between = np.abs(np.arange(len(usual)) - len(usual) // 2) > max(1, len(usual) // 10)
    return bool(np.mean((rows - usual)[:, between] ** 2) > LEAST_VARIATION * usual[between].var())


def _faint_pulses(series: Floats) -> Integers:
    """Return the places of pulses that show only in the mean of many periods."""
    none = np.empty(0, dtype=np.intp)
    count = len(series)
    longest = count // LEAST_PERIODS
    if longest <= LEAST_PERIOD:
        return none
    values = series.clip(-CREST, CREST)
    values /= max(values.std(), 1e-9)
    cubes = values * (values * values - 3)
    size = fft.next_fast_len(count + count // 2, real=True)
    spectra = fft.rfft(np.array([values, cubes - cubes.mean()], dtype=np.float32), size)
    plain, cubed = fft.irfft(spectra * spectra.conj(), size)[:, : count // 2] / count
    # A Gaussian signal's cubes correlate only as the cube of its own correlation. The excess is from locked phases.
    excess = cubed / 6 - plain * plain * plain
    searched = excess[LEAST_PERIOD:longest]
    lags = LEAST_PERIOD + find_peaks(np.r_[-1, searched, -1], 0.6 * searched.max())[0] - 1
    for lag in lags[:MOST_LAGS]:
        places = _crests(values, _period(excess, int(lag)))
        if len(places):
            return places
    return none


def _period(correlation: Floats, lag: int) -> float:
    """Return the period near ``lag``, which need not be a whole number of samples, from the peaks at its multiples."""
    period = float(lag)
    reach = 2 + lag // 20
    periods = 2
    while (centre := round(periods * period)) + reach < len(correlation):
        around = correlation[centre - reach : centre + reach + 1]
        if around.max() < correlation[lag] / 4:
            break
        period = (centre - reach + int(around.argmax())) / periods
        periods = math.ceil(1.5 * periods)
    return period


def _crests(values: Floats, period: float) -> Integers:
    """Return the places of the mean period's crest, if it stands out and nothing else has that period."""
    none = np.empty(0, dtype=np.intp)
    mean, rest = _folded(values, period)
    if mean.max() < FOLDED_CREST / math.sqrt(len(rest)):
        return none
    # The period that was found may span several.
    for part in (period / parts for parts in range(min(int(period / LEAST_PERIOD), MOST_PARTS), 1, -1)):
        part_mean, part_rest = _folded(values, part)
        if part_mean.max() > SAME_CREST * mean.max():
            mean = part_mean
            rest = part_rest
            period = part
            break
    if mean.max() < FOLDED_CREST * MAD_TO_SIGMA * quantile(mean):
        return none
    if np.sum(rest[1:] * rest[:-1]) > WANDERING * np.sum(rest**2):
        return none
    places: Integers = np.rint(np.arange(mean.argmax(), len(values) - 1, period)).astype(np.intp)
    return places


def _folded(values: Floats, period: float) -> tuple[Floats, Floats]:
    """Return how far each sample of the mean period lies from the usual one, and each period less the mean one."""
    starts = np.arange(0, len(values) - period - 1, period)
    rows = values[np.rint(starts[:, None] + np.arange(int(period))).astype(np.intp)]
    mean = rows.mean(axis=0)
    return np.abs(mean - quantile(mean)), rows - mean


def _nearest(places: Integers, count: int) -> tuple[Integers, Integers]:
    """Return the pulse that each sample belongs to, and the sample's place in it, which is -1 between trains."""
    period = math.ceil(np.median(np.diff(places)))
    starts = places - period // 3
    index = np.arange(count)
    owners = (np.searchsorted(starts, index, "right") - 1).clip(0)
    offsets = index - starts[owners]
    return owners, np.where((offsets >= 0) & (offsets < period), offsets, -1)


def _gains(values: Floats, owners: Integers, offsets: Integers) -> Floats:
    """Return each pulse's height, as a multiple of the mean pulse's."""
    shape = np.bincount(offsets, values) / np.maximum(np.bincount(offsets), 1)
    shape *= np.abs(shape) >= np.abs(shape).max() / 3
    fits = np.bincount(owners, values * shape[offsets])
    weights = np.bincount(owners, shape[offsets] ** 2)
    span = int(min(1 / max(GAIN_ERROR**2 * float(shape @ shape), 1e-9), len(fits) / 3)) | 1
    gains: Floats = uniform_filter1d(fits, span) / np.maximum(uniform_filter1d(weights, span), 1e-9)
    return gains


def _die_away(values: Floats, owners: Integers) -> bool:
    """Say whether the power falls from period to period, as a struck cable's does however its crests spread."""
    power = np.bincount(owners, values**2) / np.maximum(np.bincount(owners), 1)
    # A long lag shows a slow decay, but among few pulses chance would often make one.
    lags = [lag for lag in (1, 2, len(power) // 6) if 0 < lag <= len(power) / 3]
    return any(np.mean(power[lag:] < FALL * power[:-lag]) > FALLING_SHARE for lag in lags)


def _subtracted(samples: Floats, gains: Floats, slots: Integers) -> Floats:
    """Fit one shape to all pulses and take it out. Each sample has a pulse's gain, and a slot in it or else zero."""
    observed = np.isfinite(samples)
    values = np.where(observed, samples - quantile(samples[observed]), 0.0)
    shape = np.bincount(slots, gains * values) / np.maximum(np.bincount(slots, gains**2), 1e-9)
    values -= gains * shape[slots]
    spread = np.sqrt(np.bincount(slots, values**2) / np.maximum(np.bincount(slots, observed), 1))
    return np.where(observed & ((spread[slots] <= MOST_SPREAD * quantile(spread, 0.3)) | (slots == 0)), values, np.nan)
