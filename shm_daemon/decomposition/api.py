"""``decompose``, the public entry to the decomposition: it checks the arguments, and works in the caller's units."""

import math
import numbers
import reprlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from shm_daemon.decomposition.extension import find_flat_runs
from shm_daemon.decomposition.gauss_newton import ComponentFit
from shm_daemon.decomposition.pursuit import Pursuit
from shm_daemon.decomposition.result import Component, Decomposition
from shm_daemon.util.arrays import Flags, Floats
from shm_daemon.util.errors import InputError

FEWEST_SAMPLES = 32  # Below this the noise cannot be measured, so nothing can be told from it.


def decompose(
    signals: ArrayLike,
    fs: float,
    components: int | None = None,
    *,
    initial_frequency: ArrayLike | Sequence[ArrayLike] | None = None,
    periodic: bool = False,
    robust: bool = True,
) -> Decomposition:
    """Split signals into oscillations whose instantaneous frequencies all channels share.

    Channel j is modelled as ``Σₖ aⱼₖ(t)·cos(θₖ(t) + φⱼₖ) + outliers + noise``, with envelopes a and frequencies θ′ that
    change slowly beside the oscillation. How slowly is chosen from the data.

    Parameters
    ----------
    signals : array_like, shape (channels, samples) or (samples,)
        Real, evenly spaced samples, at least 32 of them. NaN marks a lost sample. Each channel may have its own unit
        and offset. A channel that is constant, or has fewer than 32 samples left, goes to the residual.
    fs : float
        Sampling rate in Hz.
    components : int, optional
        How many components to return, even if some are only noise. By default, as many as stand out of the noise,
        which may be none.
    initial_frequency : float, array_like of shape (samples,), or a sequence of these, optional
        Where to look for the first components, in Hz and to within about 10%. By default they are searched for.
    periodic : bool, optional
        Whether the record is one whole period of the signals. If it is, its ends are as accurate as its middle.
    robust : bool, optional
        Whether to find impulses and flat runs, leave them out of the fit and report them as outliers.

    Returns
    -------
    Decomposition
        Its ``components``, ``outliers`` and ``residual`` add up to `signals` wherever that was observed.

    Raises
    ------
    ValueError
        If an argument is unusable. The message names it.

    References
    ----------
    T. Y. Hou and Z. Shi, "Sparse time-frequency decomposition for multiple signals with same frequencies",
    arXiv:1507.02037.

    Examples
    --------
    Two noisy sensors see a chirp that rises from 20 to 30 Hz:

    >>> import numpy as np
    >>> from shm_daemon import decompose
    >>> time = np.arange(2000) / 200
    >>> chirp = np.cos(2 * np.pi * (20 * time + time**2 / 2))
    >>> signals = np.outer([1, -2], chirp) + np.random.default_rng(0).normal(0, 0.5, (2, 2000))
    >>> (component,) = decompose(signals, fs=200).components
    >>> component.frequency[[0, 1000, -1]].round(1)
    array([20., 25., 30.])
    >>> component.envelopes.mean(axis=1).round(1)
    array([1., 2.])
    """
    data = check_signals(signals)
    fs = check_rate(fs)
    count = check_count(components, data.shape[1])
    hints = check_hints(initial_frequency, fs, data.shape[1], count)
    periodic = check_flag("periodic", periodic)
    robust = check_flag("robust", robust)

    observed = np.isfinite(data)
    valid = observed & ~find_flat_runs(data) if robust else observed
    live = np.array([_varies(row[known]) for row, known in zip(data, valid, strict=True)])
    outliers = np.zeros_like(data)
    if not live.any():
        if count or hints:
            raise InputError(f"signals has no channel that varies, so it holds no component; got shape {data.shape}")
        return Decomposition((), np.where(observed, data, 0), outliers)

    kept = np.where(valid, data, np.nan)[live]
    offsets = np.nanmedian(kept, axis=1, keepdims=True)
    scales = np.array([[_spread(row)] for row in kept - offsets])
    pursuit = Pursuit((kept - offsets) / scales, valid[live], periodic, robust)
    pursuit.run(count, hints)

    precision = 1 / (pursuit.residual.var(axis=1) + 1e-6)
    found = tuple(_component(fit, fs, live, scales, precision) for fit in pursuit.fits[:count])
    left = data - sum(component.signals for component in found)
    background = offsets + scales * (pursuit.trend + sum(fit.signals for fit in pursuit.fits[len(found) :]))
    rejected = pursuit.impulses | (observed & ~valid)[live]
    outliers[live] = np.where(rejected, left[live] - background, 0)
    return Decomposition(found, np.where(observed, left - outliers, 0), outliers)


def _varies(values: Floats) -> bool:
    return len(values) >= FEWEST_SAMPLES and bool(values.min() < values.max())


def _spread(deviations: Floats) -> float:
    """Return the typical size of the ``deviations`` that are neither zero nor lost."""
    sizes = np.abs(deviations[np.abs(deviations) > 0])
    return float(np.quantile(sizes, 0.75))


def _component(fit: ComponentFit, fs: float, live: Flags, scales: Floats, precision: Floats) -> Component:
    """Return ``fit`` in the caller's units and channels, with the phase of the channel where it is clearest."""
    envelopes, signals = np.zeros((2, len(live), len(fit.phase)))
    envelopes[live] = scales * np.abs(fit.envelopes)
    signals[live] = scales * fit.signals
    strength = precision * np.mean(np.abs(fit.envelopes) ** 2, axis=1)
    clearest = fit.envelopes[np.argmax(strength >= 0.99 * strength.max())]  # The first of equals, despite rounding.
    phase = fit.phase + np.angle(clearest.sum() * np.exp(1j * fit.phase[0])) - fit.phase[0]
    frequency = np.gradient(phase)
    frequency[[0, -1]] *= np.sqrt(frequency[[0, -1]] / np.diff(phase)[[1, -2]])  # From half a sample in, to the end.
    return Component(frequency * (fs / math.tau), phase, envelopes, signals)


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
