"""A plain paho client that shares no code with the daemon."""

import json
import threading

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.waiting import PATIENCE_S, wait_for

SITE = "test"
OUTPUT = (f"shm/{SITE}/status", f"shm/{SITE}/cables/+/force", f"shm/{SITE}/alerts/+/+")


def _not_strict(constant):
    raise AssertionError(f"{constant} is not JSON")


class Consumer:
    def __init__(self, broker, topics=OUTPUT, persistent=False, prepare=lambda client: None):
        self.messages = []
        subscribed = threading.Event()
        self._client = Client(
            CallbackAPIVersion.VERSION2, f"consumer-{id(self)}", not persistent, reconnect_on_failure=persistent
        )
        prepare(self._client)
        self._client.on_connect = lambda client, *_: client.subscribe([(topic, 1) for topic in topics])
        self._client.on_subscribe = lambda *_: subscribed.set()
        self._client.on_message = lambda _client, _userdata, message: self.messages.append(message)
        self._client.connect(broker.config.host, broker.config.port)
        self._client.loop_start()
        assert subscribed.wait(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, payload, retain=False):
        sent = self._client.publish(topic, payload, qos=1, retain=retain)
        sent.wait_for_publish(PATIENCE_S)
        assert sent.is_published()

    def publish_all(self, messages):
        """Pairs of topic and payload, without waiting for each."""
        sent = [self._client.publish(topic, payload, qos=1) for topic, payload in messages]
        wait_for(lambda: all(each.is_published() for each in sent), "the broker to take them")

    def wait_until_connected(self, connected=True):
        wait_for(lambda: self._client.is_connected() == connected, "the consumer's connection")

    def bodies(self, prefix):
        chosen = [message for message in self.messages[:] if f"{message.topic}/".startswith(f"shm/{SITE}/{prefix}/")]
        return [json.loads(message.payload, parse_constant=_not_strict) for message in chosen if message.payload]

    def forces(self, cable):
        return self.bodies(f"cables/{cable}/force")

    def alerts(self, cable, rule=None):
        return self.bodies(f"alerts/{cable}/{rule}" if rule else f"alerts/{cable}")

    def wait_for_alert(self, cable, rule, **keys):
        """The first message with these keys. The site's alerts have an empty ``cable``."""

        def found():
            return [alert for alert in self.alerts(cable, rule) if keys.items() <= alert.items()]

        return wait_for(found, f"{rule} of {cable or 'the site'} with {keys}")[0]

    def status(self):
        return ([{}, *self.bodies("status")])[-1]

    def wait_for_state(self, state):
        wait_for(lambda: self.status().get("state") == state, f"the state {state}")

    def wait_for_force(self, cable, after=0.0):
        def found():
            return [force for force in self.forces(cable) if force["t"] >= after and force["quality"] == "good"]

        return wait_for(found, f"a good force of {cable}")[-1]
