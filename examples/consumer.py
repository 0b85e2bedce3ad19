"""Prints the status, forces and alerts as they come: python consumer.py HOST PORT SITE"""

import json
import sys

from paho.mqtt import subscribe

host, port, site = sys.argv[1:]
topics = [f"shm/{site}/status/#", f"shm/{site}/cables/+/force", f"shm/{site}/alerts/+/+"]


def show(client, userdata, message):
    body = json.loads(message.payload or "{}")  # An empty payload clears the topic of a removed cable.
    facts = [body[key] for key in ("state", "message", "force_kn", "quality") if key in body]
    print(message.topic, *facts, "(retained, so maybe old)" if message.retain else "", flush=True)


subscribe.callback(show, topics, qos=1, hostname=host, port=int(port))
