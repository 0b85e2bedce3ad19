"""The reason codes of a structure and its modes, in plain words."""

from shm_daemon.cable import reasons

EXPLANATIONS = {
    **{code: reasons.EXPLANATIONS[code] for code in ("no_signal", "no_data", "mostly_lost")},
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
