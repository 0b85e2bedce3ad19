"""How long a peak must show, or a mode be missing, before that means something. All are in windows' lengths."""

from shm_daemon.structure.state import Entry

# A passing lorry shows for one, and so does what a mode was before it jumped.
PROVEN = 1.15  # A peak that shows for longer is a thing of its own,
LASTING = 3.0  # and after this long it may get a number.
SETTLING = 0.5  # A mode has jumped when it has shown elsewhere for this long,
ABSENCES = 2.0  # and this many times the longest that it has been missing before,
LONGEST_ABSENCE = 15.0  # of which no more than this counts.


def settling(mode: Entry) -> float:
    """Return how long ``mode`` must be out of its place before another place counts as its own."""
    return SETTLING + ABSENCES * min(mode.longest_absence, LONGEST_ABSENCE)


def patience(mode: Entry) -> float:
    """Return how long ``mode`` may be missing before that is more than one of its pauses."""
    return LASTING + ABSENCES * mode.longest_absence
