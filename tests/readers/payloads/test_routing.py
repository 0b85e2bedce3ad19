import msgspec

from shm_daemon.readers.payloads.routing import Decoder, Route, TopicRoutes
from tests.support.devices import DEVICES, START, site, to_bytes

GATEWAY = {"topic": "gw/+", "channel": "z", "payload": {"device": "id"}}


def test_topics_from_templates_and_wildcards():
    routes = TopicRoutes(site({"device": "n1"}, {}, {"topic": "net/1/n1/x"}, topic="net/+/{device}/{site}"))
    assert routes.filters == ("net/+/n1/test", "net/+/b/test", "net/1/n1/x")
    assert routes.find("net/9/b/test") == Route(("C1",), ("b",), False)
    assert routes.find("net/9/c/test") is None


def test_a_description_is_subscribed_to_first_and_marked():
    routes = TopicRoutes(site(DEVICES["cpsens"].sensor))
    assert [routes.find(topic).describes for topic in routes.filters] == [True, False]


def test_one_message_for_several_cables_is_parsed_once_and_one_error_spares_the_rest(monkeypatch):
    config = site({"device": "1"}, {"device": "1", "channel": "x"}, {"device": "2"}, {"device": "3"}, **GATEWAY)
    calls, decode = [], msgspec.json.decode
    monkeypatch.setattr(msgspec.json, "decode", lambda data: calls.append(data) or decode(data))
    nodes = [{"id": 1, "t": START, "z": [1], "x": [2]}, {"id": 2, "z": [3]}, {"id": 9, "t": START, "z": [4]}]
    decoded = Decoder(config).decode("gw/north", to_bytes(nodes), START)
    assert [(cable, block.sensor, *block.samples) for cable, block in decoded.blocks] == [
        ("C0", "a", 1),
        ("C1", "b", 2),
    ]
    assert (list(decoded.errors), decoded.unknown_devices, len(calls)) == (["c"], {"9"}, 1)
    assert TopicRoutes(config).find("gw/north").cables == ("C0", "C1", "C2", "C3")


def test_each_channel_on_a_topic_of_its_own():
    decoder = Decoder(site({"channel": "x"}, {"channel": "z"}, topic="node/{channel}"))
    ((cable, _),) = decoder.decode("node/z", to_bytes({"t": START, "samples": [1]}), START).blocks
    assert cable == "C1"


def test_waiting_rows_survive_a_reload_and_come_out_after_a_silence():
    config = site(DEVICES["json_rows"].sensor)
    before = Decoder(config)
    assert not before.decode("rows", to_bytes({"t": START, "z": 1}), START).blocks
    decoder = Decoder(config, before)
    assert [len(decoder.flush(START + seconds).blocks) for seconds in (1, 3, 4)] == [0, 1, 0]
