"""Learns a cable's signature from a record before its force is followed, as a daemon that knows the cable has."""

from collections.abc import Callable, Iterable

from shm_daemon.cable.power import LONGEST_CYCLES
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.cables import CableConfig
from shm_daemon.events import ForceResult
from shm_daemon.monitor import CableMonitor

ENOUGH_CYCLES = 1000.0  # Of data with a force. More would hardly improve the model.


def look_ahead(tracker: CableTracker, cable: CableConfig, feed: Callable[[CableMonitor], Iterable[object]]) -> None:
    """Give ``tracker`` the signature of the record's beginning. ``feed`` plays the record to a monitor."""
    scout, first, signature = CableTracker(cable.properties), None, None
    for event in feed(CableMonitor(cable, scout)):
        if not isinstance(event, ForceResult):
            continue
        if learnt := scout.signature:
            # After a great change of force, the first signature is the one to start with.
            first = first or learnt
            if not first.suits(learnt.string_hz):
                break
            signature = learnt
        # A faint cable shows more of its modes for as long as the spectrum accumulates.
        enough = signature and signature.cycles >= ENOUGH_CYCLES and event.quality == "good" and not event.averaged_s
        if enough or event.t * scout.fundamental_hz > LONGEST_CYCLES:
            break
    if signature:
        tracker.foresee(signature)
