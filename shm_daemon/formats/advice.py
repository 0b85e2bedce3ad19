"""What would settle a result with no force, in one sentence.

No advice names a reading to copy. A known frequency is believed, so a wrong one would give a wrong force that is good.
"""

from shm_daemon.events import ForceResult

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
    "too_short": "Use a record and a window of about 60 cycles of the fundamental.",
    "too_few_modes": _UNNUMBERED,
    "ambiguous_modes": _UNNUMBERED,
    "not_a_cable": (
        f"Check that the sensor is on the cable and measures across it; if so, give {{key}} {_MEASURED} which peaks "
        "are the cable's modes."
    ),
    "no_modes": "Allow more time or wind, or use a quieter sensor or one further from the anchorage.",
}


def advice_for(result: ForceResult, key: str = "frequency_hz") -> str | None:
    """None with a force, or if no option would help. ``key`` is what the reader calls the known frequency."""
    if result.quality != "none":
        return None
    return next((text.format(key=key) for reason, text in _ADVICE.items() if reason in result.reasons), None)
