from shm_daemon.daemon.worker_queue import BATCH_BYTES, Descriptions, WorkerQueue
from shm_daemon.model.work import FaultCounts
from shm_daemon.worker.protocol import Delivery


def test_an_empty_queue_reaches_the_present():
    batch = WorkerQueue(FaultCounts()).take(7.0, 1007.0)
    assert (batch.deliveries, batch.now, batch.wall_time) == ((), 7.0, 1007.0)


def test_the_clock_stays_behind_while_a_backlog_waits():
    queue = WorkerQueue(FaultCounts())
    sent = [Delivery("a", bytes(BATCH_BYTES // 2), float(second)) for second in range(5)]
    for delivery in sent:
        queue.put(delivery)
    batches = [queue.take(500.0, 1500.0) for _ in range(3)]
    assert [(batch.now, batch.wall_time) for batch in batches] == [(1, 1001), (3, 1003), (500, 1500)]
    assert [delivery for batch in batches for delivery in batch.deliveries] == sent


def test_overflow_drops_the_oldest_and_is_not_taken_for_silence(caplog):
    faults = FaultCounts()
    queue = WorkerQueue(faults, max_bytes=3 * Delivery("a", b"1", 0.0).size)
    queue.take(0.0, 1000.0)
    for second in range(1, 101):
        queue.put(Delivery("a", bytes([second]), float(second)))
    batch = queue.take(100.5, 1100.5)
    assert [(delivery.payload[0], delivery.arrived) for delivery in batch.deliveries] == [(98, 1), (99, 2), (100, 3)]
    assert batch.now == 3.5
    assert queue.take(160.5, 1160.5).now == 63.5
    assert faults == {"dropped_payloads": 97}
    assert len(caplog.messages) == 1


def test_a_description_outlasts_an_overflow_and_a_worker():
    queue = WorkerQueue(FaultCounts(), max_bytes=2 * Delivery("a", b"1", 0.0).size)

    def payloads():
        return b"".join(delivery.payload for delivery in queue.take(9.0, 9.0).deliveries)

    for second, entry in enumerate("Dxyz"):
        queue.put(Delivery("m" if entry.isupper() else "a", entry.encode(), second, entry.isupper()))
    assert (queue.fill, queue.lag_s(9.0), queue.dropped) == (1, 7, 2)
    assert payloads() == b"Dyz"
    queue.put(Delivery("a", b"w", 9.0))
    queue.put(Delivery("m", b"E", 9.0, describes=True))
    queue.describe_again()
    assert payloads() == b"DwE"
    assert payloads() == b""


def test_descriptions_take_bounded_room():
    kept = Descriptions(max_bytes=2 * Delivery("a", b"1", 0.0).size)
    for second, topic in enumerate("abac"):
        kept.keep(Delivery(topic, b"1", second, describes=True))
    assert [(each.topic, each.arrived) for each in kept] == [("a", 2), ("c", 3)]
