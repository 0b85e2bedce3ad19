"""Turns windows of a cable's accelerations into its force. Start reading at `tracker.CableTracker`.

All of a cable's modes follow one *string frequency*, whose square gives the force (`model.mechanics`). The method is
Example 2 of T. Y. Hou and Z. Shi, "Sparse time-frequency decomposition for multiple signals with same frequencies",
arXiv:1507.02037, which "the paper" means throughout. Four terms recur:

- A *frequency track* is the string frequency through time. Against its phase θ, every mode is a steady line.
- A *comb* is the set of frequencies at which the modes are expected. Its teeth move together with the force.
- A *lock*, as in a phase-locked loop, is a frequency track with known mode numbers that the next window can continue.
- A *signature* is what has been learnt of this cable's modes over all its windows.

A cold start, which `acquisition` leads, has no lock to go by:

1. `dsp.conditioning` repairs and scales the samples.
2. `power` takes their spectrum and finds its peaks.
3. `numbering` decides which peak is which mode, among the `candidates` that the `priors` allow.
4. `ridge` follows those modes through a spectrogram. `search` joins steps 2 to 4 into an initial guess.
5. `lock.solve` repeats `refinement`, one iteration of the paper's algorithm, on the modes that `lines` detects.
6. `estimate` keeps the parts of the track that the data support, and gives them error bars.
7. `faults` refuses a result that a sensor's fault could have made, and `scale` turns the rest into force.

A warm window needs no search. `ridge` continues the lock over the new samples, `recheck` now and then numbers the
modes afresh, and steps 5 to 7 follow. Where the modes are too faint for that, `averaging` finds the force in a
spectrum that is averaged over many windows.

Each solved window adds to the `signature`. Its `modal_model` says where the modes lie, from a bending stiffness
(`fitting`) and perhaps a `damper`. `state` stores it over a restart.
"""
