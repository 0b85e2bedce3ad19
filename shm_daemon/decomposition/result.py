"""What ``decompose`` returns."""

from dataclasses import dataclass

from shm_daemon.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Component:
    """One oscillation, whose frequency all channels share.

    Attributes
    ----------
    frequency : ndarray, shape (samples,)
        Instantaneous frequency in Hz.
    phase : ndarray, shape (samples,)
        The paper's θ, in radians and increasing. It is the phase of the channel in which the component is clearest;
        another channel may lead or lag it.
    envelopes : ndarray, shape (channels, samples)
        Amplitude, never negative, in the unit of the input.
    signals : ndarray, shape (channels, samples)
        The oscillation itself, in the unit of the input. It runs on through lost samples and outliers.
    """

    frequency: Floats
    phase: Floats
    envelopes: Floats
    signals: Floats


@dataclass(frozen=True, eq=False)
class Decomposition:
    """Components, outliers and residual, which add up to the input wherever it was observed.

    Attributes
    ----------
    components : tuple of Component
        Those with an initial frequency in the order given, then the others as found, which is strong before weak.
    residual : ndarray, shape (channels, samples)
        Noise, offset, drift and any oscillation that was not asked for. Zero at lost samples.
    outliers : ndarray, shape (channels, samples)
        The paper's Z: how far an impulse or a hidden dropout lies from the rest. Zero at every other sample.
    """

    components: tuple[Component, ...]
    residual: Floats
    outliers: Floats
