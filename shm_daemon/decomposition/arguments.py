"""Checking the arguments of ``decompose``."""

import math
import numbers
import reprlib

import numpy as np

from shm_daemon.util.arrays import Floats
from shm_daemon.util.errors import InputError

FEWEST_SAMPLES = 32  # Below this the noise cannot be measured, so nothing can be told from it.


def check_signals(signals: object) -> Floats:
    """Return a copy of ``signals`` as floats (channels, samples), with NaN where it is masked."""
    array = _real_array("signals", signals)
    shape = array.shape
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"signals must have shape (samples,) or (channels, samples), got shape {shape}")
    array = np.atleast_2d(array)
    channels, samples = array.shape
    if channels > samples:
        raise InputError(f"signals has more channels than samples, shape {shape}; pass its transpose")
    if samples < FEWEST_SAMPLES:
        raise InputError(f"signals must have at least {FEWEST_SAMPLES} samples, got {samples}")
    if np.isinf(array).any():
        channel, sample = np.argwhere(np.isinf(array))[0]
        raise InputError(
            f"signals must not be infinite, got {array[channel, sample]} at sample {sample} of channel {channel}; "
            "mark a lost sample with NaN"
        )
    most = int(np.isfinite(array).sum(axis=1).max())
    if most < FEWEST_SAMPLES:
        raise InputError(
            f"signals must have a channel with at least {FEWEST_SAMPLES} samples that are not NaN, got {most}"
        )
    return array


def check_rate(fs: object) -> float:
    """Return the sampling rate in Hz."""
    value = fs.item() if isinstance(fs, np.ndarray) and fs.ndim == 0 else fs
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"fs must be a positive, finite number of Hz, got {reprlib.repr(fs)}")
    return float(value)


def check_count(components: object, samples: int) -> int | None:
    """Return the number of components asked for."""
    if components is None:
        return None
    if isinstance(components, bool) or not isinstance(components, numbers.Integral) or int(components) < 1:
        raise InputError(f"components must be a positive integer or None, got {reprlib.repr(components)}")
    if int(components) > samples // 4:
        raise InputError(f"components must be at most {samples // 4} for {samples} samples, got {components}")
    return int(components)


def check_flag(name: str, value: object) -> bool:
    """Return the option ``name``, which must be true or false."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {reprlib.repr(value)}")
    return bool(value)


def check_hints(initial_frequency: object, fs: float, samples: int, count: int | None) -> list[Floats]:
    """Return each initial frequency (samples,) in cycles per sample.

    A flat sequence as long as the record is one frequency over time. Any other holds one entry for each component.
    """
    if initial_frequency is None:
        return []
    if isinstance(initial_frequency, list | tuple):
        entries = [_real_array("initial_frequency", entry) for entry in initial_frequency]
    else:
        entries = list(np.atleast_1d(_real_array("initial_frequency", initial_frequency)))
    if len(entries) == samples and all(entry.ndim == 0 for entry in entries):
        entries = [np.array(entries)]
    most = samples // 4 if count is None else count
    if not 1 <= len(entries) <= most:
        raise InputError(
            f"initial_frequency must have one value for each of the {samples} samples, or one entry for each of at "
            f"most {most} components, got {len(entries)}"
        )
    for entry in entries:
        if entry.shape not in ((), (samples,)):
            raise InputError(f"initial_frequency must hold numbers or arrays of shape ({samples},), got {entry.shape}")
        outside = np.extract(~((entry > 0) & (entry < fs / 2)), entry)
        if outside.size:
            raise InputError(
                f"initial_frequency must lie between 0 and the Nyquist frequency of {fs / 2:g} Hz, got {outside[0]:g}"
            )
        if entry.mean() * samples < fs:
            raise InputError(
                f"initial_frequency must give the record a whole cycle, at {fs / samples:g} Hz, got {entry.mean():g}"
            )
    return [np.broadcast_to(entry / fs, samples) for entry in entries]


def _real_array(name: str, value: object) -> Floats:
    try:
        array = np.asanyarray(value)
    except ValueError:
        raise InputError(f"{name} must have rows of equal length, got {reprlib.repr(value)}") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, got {array.dtype.name}: {reprlib.repr(value)}")
    return np.array(np.ma.filled(array.astype(float), np.nan), order="C")
