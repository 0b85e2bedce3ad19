"""Stress cycles from a cable's force series, and the damage that they do.

``counter.FatigueCounter`` takes each result's series through these steps:

1. ``filters`` drops the values that were counted before, and those of a lock on the wrong modes.
2. ``rainflow`` turns the rest into cycles, of which the counter keeps those that stand above the noise.
3. ``damage`` bins the cycles by stress range, and sums their damage by an S-N curve.

``state`` is what survives a restart.
"""
