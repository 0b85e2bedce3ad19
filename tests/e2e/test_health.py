"""One daemon through a refused reload and a broker's restart, during which a Sparkplug node deals its aliases anew."""

import json
import signal
import urllib.error
import urllib.request

from shm_daemon.simulation.embedded_broker import LOOPBACK, free_port
from tests.support.commands import cable, write_config
from tests.support.consumer import OUTPUT, Consumer
from tests.support.devices import START, sparkplug
from tests.support.waiting import wait_for

DATA, BIRTH, COMMAND = (f"spBv1.0/g/{kind}/n" for kind in ("NDATA", "NBIRTH", "NCMD"))


def test_a_refused_reload_is_unhealthy_and_a_lost_connection_asks_for_a_birth(tmp_path, broker, start):
    sensor = {"id": "a", "rate_hz": 50, "topic": DATA, "channel": "z"}
    sensor["payload"] = {"format": "sparkplug", "rebirth": True}
    path = write_config(tmp_path, broker, {**cable("C"), "sensors": [sensor]}, http={"port": (port := free_port())})
    daemon, text = start("run", "-c", path), path.read_text()

    def health():
        try:
            with urllib.request.urlopen(f"http://{LOOPBACK}:{port}/healthz") as answer:
                return answer.status, json.load(answer)["problems"]
        except urllib.error.HTTPError as error:
            with error:
                return error.code, json.load(error)["problems"]

    with Consumer(broker) as consumer:
        consumer.wait_for_state("online")
        consumer.publish(BIRTH, sparkplug({"name": "z", "alias": 1, "type": 30}))
        path.write_text("cables: nonsense")
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: health()[0] == 503, "the refusal")
        assert "refused at the last reload" in health()[1][0]
        path.write_text(text)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: health() == (200, []), "the reload")

    broker.stop()
    broker.start()
    with Consumer(broker, (*OUTPUT, COMMAND)) as consumer:
        consumer.wait_for_state("online")
        consumer.publish(DATA, sparkplug({"alias": 1, "bytes": bytes(200)}, timestamp=int(START) * 1000))
        (request,) = wait_for(lambda: [each for each in consumer.messages if each.topic == COMMAND], "the request")
        assert (request.qos, request.retain) == (0, False) and b"Node Control/Rebirth" in request.payload
        wait_for(lambda: "the last birth no longer holds" in daemon.stderr, "the cause")
