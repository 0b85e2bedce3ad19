"""Readers of what comes from outside, each of which turns it into samples or configuration.

- ``payloads`` decodes the MQTT messages of sensors and thermometers, for the daemon.
- ``files`` opens recorded files, for ``analyze`` and ``replay``.
- ``schedule`` turns a table of cables into a configuration, for ``init``.

``guards`` has the limits and the handling of damaged files that the last two share.
"""
