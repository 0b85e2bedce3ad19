"""Hou and Shi's decomposition of several signals that share their frequencies, on plain arrays.

"The paper" is T. Y. Hou and Z. Shi, "Sparse time-frequency decomposition for multiple signals with same frequencies",
arXiv:1507.02037. Nothing here knows of cables or MQTT. A call of `api.decompose` goes through:

1. `pursuit` takes one component after another out of the signals (Algorithm 1).
2. `first_guess` finds each one's rough frequency, as the strongest chain of `chirplets`.
3. `gauss_newton` improves its phase θ (Algorithms 2, 3 and 5). In each step, `envelopes` finds the envelopes in
   θ coordinates, and `projection` keeps the correction of the phase smooth.
4. `result` holds what is returned.

`resampling` makes the move to θ coordinates. `extension` fills gaps, continues a record to a whole period and finds its
outliers (Algorithms 4 and 6).

The trackers of cables and structures use those two and the cut-off. Their modes are randomly driven, so they update the
phase with `narrowband` in place of `gauss_newton`, and project it with `smoothing`.
"""
