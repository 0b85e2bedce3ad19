"""The modes that the sensors of a deck or pylon share: finding them, following them, and judging their shifts.

``tracker.StructureTracker`` takes each window through steps 1 to 5, and returns a ``track.ModalTrack``:

1. ``spectra`` transforms the window, and lists the places that stand above the noise.
2. ``survey`` fits a ``resonance`` at each of them, with the line shape in ``line_fit``.
3. ``peak`` drops mains hum, marks the tones of machines, and puts each shape in the sensors' own units.
4. ``registry`` decides which peak is which mode: by ``matching`` for one near its place, by ``moves`` for one far off.
5. ``refinement`` decomposes the window for each mode's frequency and amplitudes.
6. ``rules`` learns each mode's reference, and raises ``mode_shift_<number>`` and ``no_estimate``.

``state`` is what survives a restart. Shapes are compared by the modal assurance criterion (MAC): 1 for the same shape,
and 0 for unrelated ones.
"""
