"""Hou and Shi's multi-signal decomposition on plain arrays. Nothing here knows of cables or MQTT."""
