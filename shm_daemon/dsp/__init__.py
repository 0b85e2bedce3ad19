"""The signal processing that cables and structures share. It knows samples and spectra, and nothing of modes.

Before a window reaches a tracker, the sensor rules use:

- `sample_stats`: each sensor's RMS, and whether it is flat, clipped or overflowing.
- `repeats`: the samples that a logger has sent before.

A tracker then uses, in this order:

1. `conditioning` removes offset, drift, spikes and `pulses`, fills holes, and scales each channel.
2. `recording` holds the result, and reads it on any grid of times.
3. `frequency_track` gives the grid on which a changing frequency is steady: the θ coordinates of `decomposition`.
4. `spectrum` transforms the signals there, and knows where mains hum lies.
5. `distortion` tells the faults of a channel whose lines would pass for modes.
"""
