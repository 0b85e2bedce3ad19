"""Faults of a channel that make evenly spaced lines, which would pass for the modes of a cable at another force."""

import math
from itertools import product

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal.windows import tukey

from shm_daemon.dsp.recording import Channel

LOUD_SHARE = 0.75  # Of the power. Even a square wave keeps 81% in its first harmonic.
RAILED_SHARE = 0.5  # The same where the peaks are cut off, so that harmonics are certain.
BAND = 0.08  # Of the loud mode's frequency, on each side: room for traffic, and less than the modes' spacing.
LEAST_BINS = 3  # On each side. Fewer values than so could be in step by chance.
HARMONICS = np.arange(2, 10)
IN_STEP = (0.85, 0.95)  # Shares of their power with which the two best harmonics keep step. Chance gives a half.
AXIS_RATIO = 1.15  # Amplitudes that differ by this factor, beyond chance, are those of different axes.
LEAST_PAIRS = 30  # Of samples, for each axis to be measured.


def is_distorted(channel: Channel) -> bool:
    """Say whether one line holds most of the channel's power, and the sensor makes harmonics of it.

    A sensor that saturates gives some function of the motion at that instant. So its harmonics peak, or dip, exactly
    when the loud line peaks, whereas each of a cable's modes has a phase of its own.
    """
    if channel.computed:
        return False
    count = len(channel.samples)
    railed = channel.railed is not None
    samples = channel.samples
    if channel.railed is not None:  # What was filled in for the lost peaks would hide the loud line.
        present = np.isfinite(channel.railed)
        values = channel.railed.astype(float).clip(-1e100, 1e100)
        samples = np.where(present, values - values[present].mean(), 0.0)
    samples = samples * tukey(count, 0.2)
    spectrum = fft.fft(samples)
    power = np.abs(spectrum[: count // 2]) ** 2
    centre = int(uniform_filter1d(power, 3).argmax())
    reach = max(round(BAND * centre), LEAST_BINS)
    band = slice(max(centre - reach, 1), min(centre + reach + 1, len(power)))
    if power[band].sum() < (RAILED_SHARE if railed else LOUD_SHARE) * power.sum():
        return False
    if railed:
        return True
    line = np.zeros(count, dtype=complex)
    line[band] = spectrum[band]
    turn = np.exp(-1j * np.angle(fft.ifft(line)))
    in_step = []
    for harmonic in HARMONICS:
        # This finds a harmonic even where it has folded.
        envelope = fft.ifft(fft.fft(samples * turn**harmonic).take(np.r_[: reach + 1, -reach:0]))
        in_step.append(np.sum(envelope.real**2) / max(np.sum(np.abs(envelope) ** 2), 1e-30))
    return bool(np.all(np.sort(in_step)[-2:] > IN_STEP))


def is_interleaved(channel: Channel) -> bool:
    """Say whether the samples come from two or three axes in turn, which divides every frequency by as much."""
    for axes, part in product((2, 3), (1, 4)):  # In the last quarter alone, a fault that has just begun shows too.
        # Differences over this lag have none of the tones, such as hum, that are louder at every other sample.
        lag = 2 * axes
        first = len(channel.samples) - len(channel.samples) // part
        samples = channel.samples[first:]
        observed = channel.observed[first:]
        count = (len(samples) - lag) // axes * axes
        paired = (observed[lag:] & observed[:-lag])[:count].reshape(-1, axes)
        sizes = np.abs(samples[lag:] - samples[:-lag])[:count].reshape(-1, axes)
        pairs = paired.sum(axis=0)
        if pairs.min() >= LEAST_PAIRS:
            amplitudes = np.sum(sizes * paired, axis=0) / pairs
            if amplitudes.max() > (AXIS_RATIO + 4 / math.sqrt(pairs.min())) * amplitudes.min():
                return True
    return False
