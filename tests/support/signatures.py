"""A signature, findings, and the messages that carry them."""

from dataclasses import replace

import numpy as np

from shm_daemon.model import messages
from shm_daemon.model.events import (
    CableSignature,
    Candidate,
    Findings,
    ForceResult,
    ScaleRevision,
    Series,
    SignatureMode,
)
from shm_daemon.model.topics import Message, signature_topic
from shm_daemon.store.history import to_record
from shm_daemon.store.records import Result
from tests.support.web import T, reported

FINDINGS = Findings(300.0, (2.16, 4.33), (Candidate(1.08, 4031.0, (2, 4)), Candidate(2.16, 16124.0, (1, 2))))


def signature(cable="A", sensor="A-a"):
    modes = (SignatureMode(2, 2.16, 0.25, {sensor: 17.2}, 1.0), SignatureMode(3, 3.25, None, {}, 0.4))
    return CableSignature(
        cable=cable, t=T, settled=True, learnt_s=7200.0, modes=modes, revisions=(ScaleRevision(T - 600, 0.985),)
    )


def force(cable="A", **keys):
    series = Series(T, 0.5, *np.array([[4000.0], [10.0], [1.08]]))
    return replace(
        ForceResult(
            cable=cable,
            t=T,
            force_kn=4000,
            force_std_kn=10,
            frequency_hz=1.08,
            quality="good",
            reasons=(),
            modes=(2, 3),
            model=None,
            bending_stiffness_knm2=None,
            missing_fraction=0,
            outlier_fraction=0,
            series=series,
            warm=True,
            iterations=1,
        ),
        **keys,
    )


def no_force(*reasons, cable="A", findings=FINDINGS):
    nothing = dict.fromkeys(("force_kn", "force_std_kn", "frequency_hz"))
    return force(cable, quality="none", reasons=reasons, findings=findings, **nothing)


def published(event):
    """A force or a signature, as a worker hands it over."""
    if isinstance(event, ForceResult):
        return replace(reported(to_record(event)), message=Message("", messages.encode(event)))
    return Result(Message(signature_topic("test", event.cable), messages.encode(event)), event.cable)
