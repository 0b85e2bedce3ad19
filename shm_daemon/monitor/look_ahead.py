"""Learns a cable's signature from a record before its force is followed, so that it starts as a known cable."""

from collections.abc import Callable, Iterable

from shm_daemon.cable.power import LONGEST_CYCLES
from shm_daemon.cable.tracker import CableTracker
from shm_daemon.config.members import CableConfig
from shm_daemon.model.events import CableSignature, ForceResult
from shm_daemon.monitor.cable import CableMonitor

ENOUGH_CYCLES = 1000.0  # Of data with a force. More would hardly improve the model.
SLIGHT = 5e-4  # In log frequency. A model that moves less than this was as good in the first window.


def look_ahead(tracker: CableTracker, cable: CableConfig, feed: Callable[[CableMonitor], Iterable[object]]) -> None:
    """Give ``tracker`` the signature of the record's beginning. ``feed`` plays the record to a monitor.

    Where the first window told all, the tracker is left alone, and gives just what a new daemon would.
    """
    scout = CableTracker(cable.properties)
    first = signature = None
    helps = False  # whether later windows tell more than the first
    for event in feed(CableMonitor(cable, scout)):
        if isinstance(event, CableSignature) and event.revisions:
            helps = True
        if not isinstance(event, ForceResult):
            continue
        if learnt := scout.signature:
            first = first or learnt
            if not first.suits(learnt.string_hz):  # The signature from before a great change is the one to start with.
                break
            signature = learnt
        if signature is None or signature.fades:
            helps = True
        # A faint cable shows more of its modes for as long as the spectrum accumulates.
        enough = signature and signature.cycles >= ENOUGH_CYCLES and event.quality == "good" and not event.averaged_s
        if enough or event.t * scout.fundamental_hz > LONGEST_CYCLES:
            break
    if signature and (helps or abs(signature.scale.drift) > SLIGHT or signature.modal_model.damper_std):
        tracker.foresee(signature)
