"""Decides which peak is which mode, and gives new modes their numbers.

It also remembers the peaks that have no number, so that no mode is taken for them.
"""

import math
from collections.abc import Iterable, Sequence
from functools import partial

from shm_daemon.structure import matching
from shm_daemon.structure.matching import (
    LASTING,
    PROVEN,
    Matches,
    distance,
    is_forced,
    is_in_place,
    match,
    named_cost,
    settling,
    shift_cost,
)
from shm_daemon.structure.moves import count_window, find_moves, is_awaited, is_reserved, newcomer
from shm_daemon.structure.peak import Peak
from shm_daemon.structure.resonance import APART, CLEAR_EVIDENCE
from shm_daemon.structure.state import Entry, RegistryState

MOST_FOUND = 8  # Modes that a structure numbers by itself.
MOST_UNNUMBERED = 40
CERTAIN_EVIDENCE = 30.0  # The evidence at which a peak becomes a mode at first sight,
YOUTH_S = 1800.0  # during this much data from the first mode on.
TWIN_DISTANCE = 0.02  # In log frequency. A peak of the same shape this close to a mode is that mode wandering.
BROADENED = 1.5  # A peak with this many times its usual damping may have merged with another.
# The rest are in windows' lengths.
FORGETTING = 0.25  # The credit lost per window in which others show and it does not.
FIRST_CREDIT = 0.05  # The time before a peak first shows does not count.
MOST_CREDIT = 1000.0
FORGOTTEN = 10_000.0  # A proven peak with no number is dropped after this long: a week of the shortest windows.
ABSENCE_MEMORY = 1000.0  # The longest that a mode has been missing fades over this long.
CLAIMING = 3.0  # Missing for this much longer than it takes to settle, it may take a peak that hardly showed before.
MEMORY = 5.0  # Shape and damping are averaged over this long.


class ModeRegistry:
    """All modes and other peaks that a structure has shown. It keeps ``state`` up to date.

    It first brings the saved entries into line with the frequencies that the configuration has ``named``.
    """

    def __init__(self, named: Sequence[float], state: RegistryState) -> None:
        self.state, self._named = state, tuple(named)
        known = [entry for entry in state.entries if entry.number]
        kept = matching.assign([[matching.renamed_cost(hz, entry) for entry in known] for hz in named])
        for entry in known:
            entry.named_hz = None
        for index, hz in enumerate(named):
            entry = known[kept[index]] if index in kept else self._numbered(self._added(hz))
            entry.named_hz = hz
            if not entry.shape:
                entry.frequency_hz = entry.baseline_hz = hz
        state.entries = [entry for entry in state.entries if entry.shape or entry.named_hz]

    @property
    def modes(self) -> list[Entry]:
        """Those that are published, by number: the named ones, or with none named all that have a number."""
        chosen = (entry for entry in self.state.entries if (entry.named_hz if self._named else entry.number))
        return sorted(chosen, key=lambda entry: entry.number or 0)

    def take(self, peaks: Sequence[Peak], share: float, new_s: float, judged_hz: tuple[float, float]) -> Matches:
        """Match a window's ``peaks`` to entries, learn from them, and return the matches.

        ``share`` of the window is new. An entry within ``judged_hz`` should have shown if it was there, and one above
        that was not looked for.
        """
        matches = self._match(peaks, judged_hz[1])
        entries = self.state.entries
        awaited = is_awaited(entries, matches)
        for entry in entries:
            if entry in matches:
                _learn(entry, matches[entry], share, blended=is_blended(entry, matches, entries), awaited=awaited)
            elif peaks and judged_hz[0] <= entry.frequency_hz <= judged_hz[1]:
                entry.credit = max(entry.credit - FORGETTING * share, 0.0)
                entry.absence += share
        if judged_hz[1] == math.inf:  # A search for low modes alone cannot tell which of the others are there.
            count_window(entries, matches, share)
            self._move(find_moves(entries, matches), matches)
        self._number_new_modes(matches)
        numbered = [each for each in entries if each.number]
        others = (each for each in entries if not each.number and (each.credit or each.proven))
        kept = sorted((each for each in others if each.absence < FORGOTTEN), key=lambda each: each.absence)
        self.state.entries = numbered + kept[:MOST_UNNUMBERED]
        if any(entry.shape for entry in numbered):
            self.state.age_s += new_s
        return matches

    def rebaseline(self, lost: Sequence[int]) -> None:
        """Make each mode's present frequency its baseline, and give up the ``lost`` ones. No number is used again."""
        for entry in self.modes:
            if entry.number in lost and entry.named_hz:
                entry.frequency_hz, entry.shape, entry.proven = entry.named_hz, {}, False
            elif entry.number in lost:
                self.state.entries.remove(entry)
            entry.baseline_hz = entry.frequency_hz

    def _match(self, peaks: Sequence[Peak], highest_hz: float) -> Matches:
        """The proven entries choose first, then the named modes not yet found, then the newcomers."""
        entries = self.state.entries
        proven = [each for each in entries if each.proven and each.frequency_hz <= highest_hz]
        _open_claims(proven)
        matches = match([each for each in proven if each.proven], peaks, partial(matching.crowded_cost, proven))
        free = _without(peaks, (each for entry, each in matches.items() if entry.number))
        for entry, peak in match([each for each in entries if not each.shape], free, named_cost).items():
            for other in [other for other, each in matches.items() if each is peak]:
                entries.remove(other)
                del matches[other]
            matches[entry] = peak
            entry.proven = True
            entry.frequency_hz = entry.baseline_hz = peak.frequency_hz
        newcomers = [each for each in entries if each.shape and not each.proven]
        for entry, peak in match(newcomers, peaks, shift_cost).items():
            if _without([peak], matches.values()):
                matches[entry] = peak
            else:
                entries.remove(entry)  # It was a mode on its way here.
        for peak in _without(peaks, matches.values()):
            if not peak.steady:
                entries.append(newcomer(peak.frequency_hz, entries))
                matches[entries[-1]] = peak
        return matches

    def _move(self, moves: Matches, matches: Matches) -> None:
        """Give each mode in ``moves`` its new peak, in place of the entry that had it."""
        for entry in [entry for entry, each in matches.items() if not _without([each], moves.values())]:
            del matches[entry]
            if not entry.number:
                self.state.entries.remove(entry)
        for mode, peak in moves.items():
            matches[mode] = peak
            mode.frequency_hz = peak.frequency_hz
            mode.absence = mode.away = 0.0

    def _number_new_modes(self, matches: Matches) -> None:
        """Number the peaks that have proved to be modes of their own."""
        known = [entry for entry in self.state.entries if entry.number and entry.shape]
        young = self.state.age_s < YOUTH_S
        ready = []
        present = {each.number for each in matches if each.number and not each.absence}
        for entry, peak in matches.items():
            if not entry.number and entry.credit >= LASTING:
                entry.apart = sorted(present.union(entry.apart))
            if entry.number or peak.overlapped or peak.steady or peak.resonance.evidence < CLEAR_EVIDENCE:
                continue
            if is_reserved(entry, peak, known):
                continue
            near = [each for each in known if distance(each.frequency_hz, entry.frequency_hz) < matching.SHIFT_REACH]
            alike = [each for each in near if peak.mac(each.shape).unsigned > matching.SAME_MAC_IN_PLACE]
            # Beside a mode that is missing, this may be that mode, with a sensor turned over.
            if any(each not in matches or each.away for each in alike):
                continue
            # Beside one of its shape, it may be what that mode has become, while the window still holds what it was.
            twins = [each for each in alike if _is_alike(each, peak)]
            if any(distance(each.frequency_hz, entry.frequency_hz) < TWIN_DISTANCE for each in twins):
                continue
            certain = young and peak.resonance.evidence >= CERTAIN_EVIDENCE
            if certain and not (twins and self.state.age_s):
                entry.proven = True
            if entry.credit >= LASTING or (certain and entry.proven):
                ready.append(entry)
        if not self._named:
            ready.sort(key=lambda entry: -matches[entry].resonance.evidence)
            for entry in sorted(ready[: max(MOST_FOUND - len(known), 0)], key=lambda entry: entry.frequency_hz):
                self._numbered(entry)

    def _added(self, frequency_hz: float) -> Entry:
        self.state.entries.append(Entry(frequency_hz=frequency_hz, baseline_hz=frequency_hz))
        return self.state.entries[-1]

    def _numbered(self, entry: Entry) -> Entry:
        entry.number = self.state.last_number = self.state.last_number + 1
        return entry


def is_blended(entry: Entry, matches: Matches, entries: Sequence[Entry]) -> bool:
    """Return whether the peak of ``entry`` is much broader than usual, and covers the place of one that is missing."""
    resonance = matches[entry].resonance
    missing = (each for each in entries if each.proven and each not in matches)
    covers = any(distance(each.frequency_hz, resonance.frequency_hz) < APART * resonance.line.width for each in missing)
    return covers and resonance.line.damping > BROADENED * entry.damping > 0


def rivals(entry: Entry, matches: Matches) -> list[float]:
    """Return how far off, in log frequency, the newcomers lie that may be this mode too.

    Such a peak is the other half of a broad mode, or what a mode has become while the window still holds what it was.
    """
    newcomers = (each for other, each in matches.items() if not other.proven and _is_alike(entry, each))
    offsets = (distance(each.frequency_hz, matches[entry].frequency_hz) for each in newcomers)
    return [each for each in offsets if each < matching.SHIFT_REACH]


def _open_claims(proven: Sequence[Entry]) -> None:
    """Let a mode that has long been missing take a nearby peak that hardly showed before, by making that unproven."""
    for mode in proven:
        if not mode.number or mode.absence <= settling(mode) + CLAIMING:
            continue
        for other in proven:
            if other.number or other.credit >= mode.absence + PROVEN or mode.number in other.apart:
                continue
            if distance(other.frequency_hz, mode.frequency_hz) <= matching.SHIFT_REACH:
                other.proven = False


def _is_alike(entry: Entry, peak: Peak) -> bool:
    return peak.mac(entry.shape).signed > matching.SAME_MAC


def _learn(entry: Entry, peak: Peak, share: float, blended: bool, awaited: bool) -> None:
    """Bring ``entry`` up to date with its peak. While a candidate for a move is ``awaited``, no jump is final."""
    damping = peak.resonance.line.damping
    if not entry.shape:
        entry.shape, entry.damping, entry.steady = peak.signed_shape(), damping, peak.steady
        entry.credit, entry.absence = FIRST_CREDIT, 0.0
        return
    if entry.number and is_forced(entry, peak):
        entry.absence += share
        entry.away = 0.0
        return
    if not is_in_place(entry, peak):
        entry.away += share
        entry.absence += share
        if awaited or entry.away < settling(entry):
            return
        entry.absence = 0.0
    entry.longest_absence = max(entry.longest_absence * (1 - share / ABSENCE_MEMORY), entry.absence)
    entry.absence = entry.away = 0.0
    entry.credit = min(entry.credit + share, MOST_CREDIT)
    if entry.credit > PROVEN:
        entry.proven = True
    if peak.resonance.evidence < CLEAR_EVIDENCE:
        return
    entry.damping += share / MEMORY * (damping - entry.damping)
    if blended:
        return
    entry.frequency_hz = peak.frequency_hz
    entry.steady = entry.steady and peak.steady
    if not entry.number:
        entry.baseline_hz = entry.frequency_hz
    if not peak.overlapped:
        entry.shape = _averaged(entry.shape, peak.signed_shape(), share / MEMORY)


def _averaged(old: dict[str, float], new: dict[str, float], rate: float) -> dict[str, float]:
    """Move the sizes in ``old`` towards ``new``, and take its signs. Sensors that only one of them has are kept."""
    shared = [sensor for sensor in new if sensor in old]
    overlap = sum(abs(old[sensor] * new[sensor]) for sensor in shared)
    if not overlap:
        return new
    scale = sum(old[sensor] ** 2 for sensor in shared) / overlap
    scale = math.copysign(scale, sum(old[sensor] * new[sensor] for sensor in shared))
    shape = dict(old)
    for sensor, value in new.items():
        size = abs(old.get(sensor, scale * value))
        shape[sensor] = math.copysign(size + rate * (abs(scale * value) - size), scale * value)
    largest = max(map(abs, shape.values()))
    return {sensor: value / largest for sensor, value in shape.items()}


def _without(peaks: Sequence[Peak], taken: Iterable[Peak]) -> list[Peak]:
    gone = {id(each) for each in taken}
    return [each for each in peaks if id(each) not in gone]
