from shm_daemon.config.site import Config
from shm_daemon.daemon.dispatcher import Dispatcher
from shm_daemon.daemon.worker_queue import WorkerQueue
from shm_daemon.model.topics import Message
from shm_daemon.model.work import FaultCounts
from shm_daemon.readers.payloads import limits
from shm_daemon.readers.payloads.limits import MAX_PAYLOAD_BYTES
from shm_daemon.readers.payloads.routing import TopicRoutes
from tests.support.commands import cable


def routes(**sensors):
    """A cable for each name, with one sensor that has these keys."""
    cables = [{**cable(name), "sensors": [{"id": name, "rate_hz": 50, **keys}]} for name, keys in sensors.items()]
    return TopicRoutes(Config.model_validate({"site": "test", "cables": cables}))


def payloads(queue):
    return [delivery.payload for delivery in queue.take(0.0, 0.0).deliveries]


def test_a_shared_message_goes_once_to_each_worker_that_it_concerns():
    faults = FaultCounts()
    first, second, third, dispatcher = WorkerQueue(faults), WorkerQueue(faults), WorkerQueue(faults), Dispatcher(faults)
    shared = {name: {"topic": "logger/+", "payload": {"device": "id"}} for name in "ABC"}
    dispatcher.connect(routes(**shared, D={}), {"A": first, "B": first, "C": second, "D": third})
    dispatcher.dispatch(Message("logger/7", b"rows"))
    dispatcher.dispatch(Message("logger/7", b"old", retain=True))
    dispatcher.dispatch(Message("other/7", b"nobody's"))
    assert [payloads(queue) for queue in (first, second, third)] == [[b"rows"], [b"rows"], []]


def test_a_retained_description_is_wanted_and_given_again_after_a_reload():
    faults = FaultCounts()
    before, after, dispatcher = WorkerQueue(faults), WorkerQueue(faults), Dispatcher(faults)
    found = routes(A={"topic": "cpsens/d/m/1/acc/raw/data", "payload": {"format": "cpsens"}})
    dispatcher.connect(found, {"A": before})
    dispatcher.dispatch(Message("cpsens/d/m/1/acc/raw/metadata", b"units", retain=True))
    dispatcher.connect(found, {"A": after})
    assert payloads(before) == payloads(after) == [b"units"]


def test_a_temperature_goes_once_to_each_worker_and_says_if_it_was_retained():
    faults = FaultCounts()
    first, second, dispatcher = WorkerQueue(faults), WorkerQueue(faults), Dispatcher(faults)
    config = Config.model_validate(
        {"site": "test", "cables": [*(cable(n, temperature="air") for n in "AB"), cable("C")]}
    )
    dispatcher.connect(TopicRoutes(config), {"A": first, "B": first, "C": second})
    for message in (
        Message("air", b"1", retain=True),
        Message("air", b"2"),
        Message("air", bytes(MAX_PAYLOAD_BYTES + 1)),
    ):
        dispatcher.dispatch(message)
    assert [(each.payload, each.retained) for each in first.take(0.0, 0.0).deliveries] == [(b"1", True), (b"2", False)]
    assert (len(second), faults) == (0, {"bad_payloads": 1})


def test_a_flood_from_one_sensor_does_not_displace_anothers_payloads():
    faults = FaultCounts()
    queue, dispatcher = WorkerQueue(faults), Dispatcher(faults)
    dispatcher.connect(routes(quiet={"topic": "quiet"}, wild={"topic": "wild"}), {"quiet": queue, "wild": queue})
    dispatcher.dispatch(Message("quiet", b"block"))
    flood = Message("wild", bytes(MAX_PAYLOAD_BYTES))
    for _ in range(200):
        dispatcher.dispatch(flood)
    assert queue.take(0.0, 0.0).deliveries[0].payload == b"block"
    assert faults["dropped_payloads"] > 100


def test_the_allowance_is_a_burst_and_then_a_steady_rate():
    allowance = limits.RateLimit(0.0)
    assert sum(allowance.admits(10, 0.0) for _ in range(limits.BURST_MESSAGES + 50)) == limits.BURST_MESSAGES
    assert sum(allowance.admits(10, 1.0) for _ in range(5000)) == limits.MESSAGES_PER_S
    assert sum(allowance.admits(1 << 20, 1e6) for _ in range(100)) == limits.BURST_BYTES >> 20
