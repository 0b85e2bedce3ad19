"""``decompose``: the way in to the decomposition, in the caller's units."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from shm_daemon.decomposition import arguments
from shm_daemon.decomposition.gauss_newton import ComponentFit
from shm_daemon.decomposition.outliers import find_flat_runs
from shm_daemon.decomposition.pursuit import Pursuit
from shm_daemon.decomposition.result import Component, Decomposition
from shm_daemon.util.arrays import Flags, Floats
from shm_daemon.util.errors import InputError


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
    data = arguments.check_signals(signals)
    fs = arguments.check_rate(fs)
    count = arguments.check_count(components, data.shape[1])
    hints = arguments.check_hints(initial_frequency, fs, data.shape[1], count)
    periodic = arguments.check_flag("periodic", periodic)
    robust = arguments.check_flag("robust", robust)

    observed = np.isfinite(data)
    sound = observed & ~find_flat_runs(data) if robust else observed
    live = np.array([_varies(row[known]) for row, known in zip(data, sound, strict=True)])
    outliers = np.zeros_like(data)
    if not live.any():
        if count or hints:
            raise InputError(f"signals has no channel that varies, so it holds no component; got shape {data.shape}")
        return Decomposition((), np.where(observed, data, 0), outliers)

    kept = np.where(sound, data, np.nan)[live]
    offsets = np.nanmedian(kept, axis=1, keepdims=True)
    scales = np.array([[_spread(row)] for row in kept - offsets])
    pursuit = Pursuit((kept - offsets) / scales, sound[live], periodic, robust)
    pursuit.run(count, hints)

    clarity = 1 / (pursuit.residual.var(axis=1) + 1e-6)
    found = tuple(_component(fit, fs, live, scales, clarity) for fit in pursuit.fits[:count])
    left = data - sum(component.signals for component in found)
    background = offsets + scales * (pursuit.trend + sum(fit.signals for fit in pursuit.fits[len(found) :]))
    rejected = pursuit.impulses | (observed & ~sound)[live]
    outliers[live] = np.where(rejected, left[live] - background, 0)
    return Decomposition(found, np.where(observed, left - outliers, 0), outliers)


def _varies(values: Floats) -> bool:
    return len(values) >= arguments.FEWEST_SAMPLES and bool(values.min() < values.max())


def _spread(deviations: Floats) -> float:
    """Return the typical size of the ``deviations`` that are neither zero nor lost."""
    sizes = np.abs(deviations[np.abs(deviations) > 0])
    return float(np.quantile(sizes, 0.75))


def _component(fit: ComponentFit, fs: float, live: Flags, scales: Floats, clarity: Floats) -> Component:
    """Return ``fit`` in the caller's units and channels, with the phase of the channel where it is clearest."""
    envelopes, signals = np.zeros((2, len(live), len(fit.phase)))
    envelopes[live] = scales * np.abs(fit.envelopes)
    signals[live] = scales * fit.signals
    strength = clarity * np.mean(np.abs(fit.envelopes) ** 2, axis=1)
    clearest = fit.envelopes[np.argmax(strength >= 0.99 * strength.max())]  # The first of equals, despite rounding.
    phase = fit.phase + np.angle(clearest.sum() * np.exp(1j * fit.phase[0])) - fit.phase[0]
    frequency = np.gradient(phase)
    frequency[[0, -1]] *= np.sqrt(frequency[[0, -1]] / np.diff(phase)[[1, -2]])  # From half a sample in, to the end.
    return Component(frequency * (fs / math.tau), phase, envelopes, signals)
