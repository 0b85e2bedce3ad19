"""The reason codes for a quality below good, in plain words, and the advice that goes with them."""

from collections.abc import Collection

CABLE_EXPLANATIONS = {
    "no_signal": "no sensor gave enough samples that vary",
    "too_short": "the data hold too few cycles of the fundamental",
    "rate_too_low": "the sample rate is too low to show three modes of this cable",
    "no_modes": "the spectrum shows noise only",
    "too_few_modes": "fewer than three spectral lines show, which cannot tell their mode numbers",
    "not_a_cable": "the spectral lines are not spaced as a cable's modes are, or too few of them are",
    "ambiguous_modes": "the spectral lines fit more than one numbering of the modes, and so more than one force",
    "steady_tones": "the spectral lines are too sharp and steady for a cable, as a machine's or a faulty logger's are",
    "aliased": "modes above half the sample rate fold down among the others, as they do with no anti-alias filter",
    "distorted": "the spectral lines are harmonics of one loud line, as a sensor makes when it clips or saturates",
    "interleaved": "the samples come from several axes in turn",
    "pulses": "the spectral lines are those of pulses at a steady rate, as from a radio or a part that knocks",
    "sidebands": "some spectral lines may be copies of the others, as gaps or pauses at a steady rate make them",
    "lock_lost": "the modes that were being followed have gone",
    "modes_gone": "the known modes are not in their places: the cable is too still, or its force has changed greatly",
    "contradicts_signature": "the peaks read as a whole multiple of this cable's known fundamental, as harmonics do",
    "bad_calibration": "the calibration frequency is below what the bending stiffness alone gives",
    "jumped": "the force has just jumped by over a fifth, and the mode numbers have not been checked since",
    "lapsed": "the modes were gone for a while, and their numbers have not been checked since",
    "unproved": "the peaks read as a far other force than the known one, and fresh data must bear that out",
    "few_modes": "too few of the cable's modes show, so the mode numbers rest on an earlier lock",
    "mostly_lost": "most of the samples are lost",
    "uncertain": "the force's standard error is above 1.5%",
    "stale": "the newest seconds give no force, so this is the last one that could be told",
    "gap": "the samples are missing here, or show no modes",
    "no_data": "no samples arrived",
}

STRUCTURE_EXPLANATIONS = {
    **{code: CABLE_EXPLANATIONS[code] for code in ("no_signal", "no_data", "mostly_lost")},
    "no_modes": "the spectrum shows no mode: only noise, hum or steady tones",
    "unconfirmed": "a peak shows, but has not yet lasted long enough to count as a mode",
    "too_short": "the data hold too few samples, or fewer than 30 cycles of the mode",
    "rate_too_low": "no sensor samples fast enough to show this mode",
    "not_found": "no peak has yet shown within 10% of the named frequency",
    "not_seen": "the mode does not show in this window",
    "mode_lost": "a mode has not shown for a long time, while others have",
    "may_have_moved": "a mode has left its place, and the data do not tell whether it has moved or is only not driven",
    "faint": "the peak is so faint that it may be noise",
    "uncertain": "the frequency's standard error is above 1%",
    "steady_tone": "the peak is as narrow as a machine's tone, so it may be forced and not the mode's own",
    "overlapped": "another mode has nearly the same frequency, so the amplitudes may mix the two",
    "blended": "the peak covers the place of a neighbour that is missing, so it may be both",
    "changing": "the newest data may give another frequency than the window as a whole",
    "jumped": "the mode has just left its place, and this peak may yet prove to be a neighbour",
    "wrong_rate": "every sensor's rate is far from the configured one",
    "rate_uncertain": "a sensor's true sample rate is not yet known",
    "clock_jump": "a sensor's clock jumped within the window",
}

_MEASURED = "once a tap test or an earlier survey tells"
_UNNUMBERED = f"Give {{key}} {_MEASURED} which mode each peak is; a guess can give a wrong force that looks good."

# The first reason that a result has decides.
_ADVICE = {
    "contradicts_signature": (
        "The force may have changed greatly, or something else shakes the sensor: inspect the cable, and give a new "
        "{key} only if a tap test shows that its first mode has moved."
    ),
    "modes_gone": (
        "The known peaks have gone and the force may have changed greatly: inspect the cable and its sensor, and "
        "change {key} only to what a new tap test shows."
    ),
    "rate_too_low": f"Sample at 7.5 times the fundamental or more, or give {{key}} {_MEASURED} it.",
    "steady_tones": "Look for a machine near the sensor, or a logger that sends the same samples again.",
    "aliased": "Turn on the sensor's anti-alias filter, or sample so fast that the modes die away below half the rate.",
    "distorted": "Give the sensor a wider range, and check that it is fixed firmly.",
    "interleaved": "Send or read each axis as a channel of its own.",
    "pulses": "Look for a radio, a memory card or a loose part that disturbs the sensor at a steady rate.",
    "sidebands": "Have the sensor sample without pauses or regular losses, or change the length of its blocks.",
    "too_short": "Use a record and a window of about 60 cycles of the fundamental.",
    "too_few_modes": _UNNUMBERED,
    "ambiguous_modes": _UNNUMBERED,
    "not_a_cable": (
        f"Check that the sensor is on the cable and measures across it; if so, give {{key}} {_MEASURED} which peaks "
        "are the cable's modes."
    ),
    "no_modes": "Allow more time or wind, or use a quieter sensor or one further from the anchorage.",
}


def advice_for(reasons: Collection[str], key: str) -> str | None:
    """What would settle a result with no force, if anything. ``key`` is what the reader calls the known frequency."""
    return next((text.format(key=key) for reason, text in _ADVICE.items() if reason in reasons), None)
