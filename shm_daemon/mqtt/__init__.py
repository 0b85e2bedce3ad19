"""Talking to the broker. No other package imports paho.

``connection`` is one MQTT connection. ``client`` keeps one open for the daemon, subscribes, and publishes the status.
Outgoing messages wait in the ``outbox``, which asks ``refusals`` about topics that the broker will not take.
``sparkplug_nodes`` follows the births and deaths of Sparkplug nodes.
"""
