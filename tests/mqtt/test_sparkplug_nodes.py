"""Two cables on one Sparkplug device, from the dispatcher to the blocks. Cable a always reads 1, and b reads 2."""

import struct

import pytest

from shm_daemon.daemon.dispatcher import Dispatcher
from shm_daemon.daemon.worker_queue import WorkerQueue
from shm_daemon.model.topics import Message
from shm_daemon.model.work import FaultCounts
from shm_daemon.mqtt.sparkplug_nodes import SparkplugNodes
from shm_daemon.readers.payloads.limits import MAX_PAYLOAD_BYTES
from shm_daemon.readers.payloads.routing import Decoder, TopicRoutes
from shm_daemon.readers.payloads.sparkplug import payload_class
from tests.support.devices import START, site, sparkplug

RIGHT = {"a": 1, "b": 2}
DATA = "spBv1.0/g/DDATA/n/d"


def config(topic=DATA, **keys):
    return site({"channel": "a"}, {"channel": "b"}, topic=topic, payload={"format": "sparkplug", **keys})


class Node:
    def __init__(self, counts=True, **keys):
        self.config, self.counts, self.sent, self.seq = config(**keys), counts, [], -1
        self.queue, self.decoder = WorkerQueue(FaultCounts()), Decoder(self.config)
        self.dispatcher = Dispatcher(FaultCounts(), self.sent.append)
        self.connect(self.config)
        self.send("NBIRTH/n", {"name": "bdSeq", "long": 7})
        self.birth(a=1, b=2)
        assert self.read() == RIGHT

    def connect(self, config):
        self.routes = TopicRoutes(config)
        self.dispatcher.connect(self.routes, {"C0": self.queue, "C1": self.queue})

    def send(self, topic, *metrics, heard=True, retain=False):
        self.seq = 0 if topic == "NBIRTH/n" else (self.seq + (topic != "NDEATH/n")) % 256
        payload = sparkplug(*metrics, timestamp=int(START) * 1000, seq=self.seq if self.counts else None)
        if heard and self.routes.wants(topic := f"spBv1.0/g/{topic}"):
            self.dispatcher.dispatch(Message(topic, payload, retain))

    def birth(self, *more, heard=True, retain=False, **aliases):
        self.aliases = aliases
        metrics = ({"name": name, "alias": alias, "type": 30} for name, alias in aliases.items())
        self.send("DBIRTH/n/d", *metrics, *more, heard=heard, retain=retain)

    def read(self, key="alias"):
        keys = self.aliases if key == "alias" else {name: name for name in RIGHT}
        self.send("DDATA/n/d", *({key: keys[name], "bytes": struct.pack("<2f", x, x)} for name, x in RIGHT.items()))
        while self.queue:
            for each in self.queue.take(0.0, 0.0).deliveries:
                self.last = self.decoder.decode(each.topic, each.payload, START, each.retained)
        return {block.sensor: block.samples[0] for _, block in self.last.blocks}

    def replace_worker(self):
        self.decoder = Decoder(self.config)
        self.queue.describe_again()


SIGNS = {
    "lost connection": lambda node: node.dispatcher.note_lost_connection(),
    "node's death": lambda node: node.send("NDEATH/n", {"name": "bdSeq", "long": 7}),
    "empty death": lambda node: node.dispatcher.dispatch(Message("spBv1.0/g/NDEATH/n", b"")),
    "device's death": lambda node: node.send("DDEATH/n/d"),
    "node's birth": lambda node: node.send("NBIRTH/n"),
    "oversize birth": lambda node: node.birth({"bytes": bytes(MAX_PAYLOAD_BYTES)}, a=2, b=1),
    "removed and restored": lambda node: [node.connect(config(topic)) for topic in (DATA + "2", DATA)],
    "sequence": lambda node: None,
}


@pytest.mark.parametrize("new_worker", [False, True])
@pytest.mark.parametrize("sign", SIGNS)
def test_after_a_missed_birth_no_cable_gets_anothers_samples(sign, new_worker):
    node = Node(counts=sign == "sequence")
    SIGNS[sign](node)
    node.birth(a=2, b=1, heard=False)
    assert node.read() == {}
    if new_worker:
        node.replace_worker()
    assert node.read() == {}
    assert "the last birth no longer holds" in str(node.last.errors["a"])
    assert node.read("name") == RIGHT or sign == "oversize birth"
    node.birth(a=2, b=1)
    assert node.read() == RIGHT
    assert not node.sent


def test_other_devices_repeats_late_wills_reloads_and_new_workers_cost_no_alias(caplog):
    node = Node()
    assert node.routes.filters == ("spBv1.0/g/+/n/#",)
    for _ in range(100):
        for topic in ("DDATA/n/other", "NDATA/n", "DDEATH/n/other", "DBIRTH/n/other"):
            node.send(topic)
        assert node.read() == RIGHT
    node.seq -= 1
    node.send("NDEATH/n", {"name": "bdSeq", "long": 6})
    node.send("NDEATH/n", retain=True)
    node.dispatcher.dispatch(Message("spBv1.0/g/NCMD/n", sparkplug(seq=99)))
    node.connect(node.config)
    node.replace_worker()
    assert node.read() == RIGHT and not caplog.messages


def test_retained_births_count_in_any_order():
    node = Node()
    node.dispatcher.note_lost_connection()
    node.birth(a=2, b=1, retain=True)
    node.send("NBIRTH/n", retain=True)
    node.seq = 100
    assert node.read() == RIGHT


def test_with_leave_it_asks_for_a_birth_when_one_is_needed(caplog):
    node = Node(rebirth=True)
    node.dispatcher.note_lost_connection()
    assert node.read("name") == RIGHT and not node.sent
    assert node.read() == node.read() == {}
    (request,) = node.sent
    stamp = payload_class().FromString(request.payload).timestamp
    metric = {"name": "Node Control/Rebirth", "t": stamp, "type": 11, "bool": 1}
    assert request == Message("spBv1.0/g/NCMD/n", sparkplug(metric, timestamp=stamp))
    assert "g/n: the connection to the broker was lost" in caplog.text


def test_a_node_that_does_not_answer_is_asked_less_and_less_often():
    asked, now = [], 0
    nodes = SparkplugNodes(print, lambda _: asked.append(now), clock=lambda: now)
    nodes.configure(TopicRoutes(config(rebirth=True)).sparkplug_sources)
    while now < 1000:
        nodes.follow(Message(DATA, sparkplug({"alias": 1})))
        now += 1
    assert asked == [0, 10, 30, 70, 150, 310, 610, 910]
