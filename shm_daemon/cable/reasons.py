"""The reason codes for a quality below good, in plain words."""

EXPLANATIONS = {
    "no_signal": "no sensor gave enough samples that vary",
    "too_short": "the data hold too few cycles of the fundamental",
    "rate_too_low": "the sample rate is too low to show three modes of this cable",
    "no_modes": "the spectrum shows noise only",
    "too_few_modes": "fewer than three spectral lines show, which cannot tell their mode numbers",
    "not_a_cable": "the spectral lines are not spaced as a cable's modes are, or too few of them are",
    "ambiguous_modes": "the spectral lines fit more than one numbering of the modes, and so more than one force",
    "lock_lost": "the modes that were being followed have gone",
    "modes_gone": "the peaks are no longer where this cable's known modes were, so its force may have changed greatly",
    "contradicts_signature": "the peaks read as a whole multiple of this cable's known fundamental, as harmonics do",
    "bad_calibration": "the calibration frequency is below what the bending stiffness alone gives",
    "jumped": "the force has just jumped by over a fifth, and the mode numbers have not been checked since",
    "lapsed": "the modes were gone for a while, and their numbers have not been checked since",
    "unproved": "the peaks read as a whole fraction of this cable's known fundamental, and fresh data must bear that out",
    "few_modes": "too few of the cable's modes show, so the mode numbers rest on an earlier lock",
    "mostly_lost": "most of the samples are lost",
    "uncertain": "the force's standard error is above 1.5%",
    "stale": "the newest seconds give no force, so this is the last one that could be told",
    "gap": "the samples are missing here, or show no modes",
    "no_data": "no samples arrived",
}
