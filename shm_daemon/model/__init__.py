"""The data that the other packages pass to each other, each declared once, and the mechanics of a cable.

Samples come in as ``blocks``. A tracker makes a ``track`` of each window, with the ``mechanics``, and gives ``reasons``
for a poor one. A monitor hands out ``events``, which ``messages`` encodes for their ``topics`` and ``message_schemas``
describes. ``alert`` and ``outbox`` hold messages on their way out, and ``snapshot`` what outlasts a restart. ``work``
has what the daemon, its workers and the commands tell each other besides.
"""
