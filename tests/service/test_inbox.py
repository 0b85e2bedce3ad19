from shm_daemon.service.batches import Delivery
from shm_daemon.service.inbox import BATCH_BYTES, DELIVERY_OVERHEAD_BYTES, Inbox
from shm_daemon.service.status import Faults


def test_an_empty_inbox_reaches_the_present():
    batch = Inbox(Faults()).take(7.0, 1007.0)
    assert (batch.deliveries, batch.now, batch.wall_time) == ((), 7.0, 1007.0)


def test_the_clock_stays_behind_while_a_backlog_waits():
    inbox = Inbox(Faults())
    sent = [Delivery("a", bytes(BATCH_BYTES // 2), float(second)) for second in range(5)]
    for delivery in sent:
        inbox.put(delivery)
    batches = [inbox.take(500.0, 1500.0) for _ in range(3)]
    assert [(batch.now, batch.wall_time) for batch in batches] == [(1, 1001), (3, 1003), (500, 1500)]
    assert [delivery for batch in batches for delivery in batch.deliveries] == sent


def test_overflow_drops_the_oldest_and_is_not_taken_for_silence(caplog):
    faults = Faults()
    inbox = Inbox(faults, max_bytes=3 * (1 + DELIVERY_OVERHEAD_BYTES))
    inbox.take(0.0, 1000.0)
    for second in range(1, 101):
        inbox.put(Delivery("a", bytes([second]), float(second)))
    batch = inbox.take(100.5, 1100.5)
    assert [(delivery.payload[0], delivery.arrived) for delivery in batch.deliveries] == [(98, 1), (99, 2), (100, 3)]
    assert batch.now == 3.5
    assert inbox.take(160.5, 1160.5).now == 63.5
    assert faults == {"dropped_payloads": 97}
    assert len(caplog.messages) == 1
