from shm_daemon.formats.payloads import rate
from shm_daemon.formats.payloads.limits import MAX_PAYLOAD_BYTES
from shm_daemon.service.inbox import Inbox
from shm_daemon.service.intake import Intake
from shm_daemon.service.session import Message
from shm_daemon.service.status import Faults


def test_a_flood_from_one_sensor_does_not_displace_anothers_payloads():
    faults = Faults()
    inbox, intake = Inbox(faults), Intake(faults)
    intake.connect({"quiet": inbox, "wild": inbox})
    intake.take(Message("quiet", b"block"))
    flood = Message("wild", bytes(MAX_PAYLOAD_BYTES))
    for _ in range(200):
        intake.take(flood)
    assert inbox.take(0.0, 0.0).deliveries[0].payload == b"block"
    assert faults["dropped_payloads"] > 100


def test_the_allowance_is_a_burst_and_then_a_steady_rate():
    allowance = rate.Allowance(0.0)
    assert sum(allowance.admits(10, 0.0) for _ in range(rate.BURST_MESSAGES + 50)) == rate.BURST_MESSAGES
    assert sum(allowance.admits(10, 1.0) for _ in range(5000)) == rate.MESSAGES_PER_S
    assert sum(allowance.admits(1 << 20, 1e6) for _ in range(100)) == rate.BURST_BYTES >> 20
