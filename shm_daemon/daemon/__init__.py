"""The network process: all that ``shm-daemon run`` does apart from the computing, which ``worker`` does.

``service`` runs a ``root.Daemon`` under systemd, and ``root`` has the diagram of the parts.

On the way in, ``dispatcher`` puts each raw payload in a ``worker_queue``. ``pool`` shares the cables out among the
worker processes, and ``worker_process`` feeds one of them. ``overload`` lengthens the hop when they cannot keep up.

On the way out, ``collector`` enters each worker's report in the ``state_cache``, with the alerts passing through the
``gateway_inhibitor``. The cache hands messages to the MQTT outbox, and ``store_writer`` writes it to the store.
``display`` keeps the live state for the page and for ``status``.

``site_alerts`` and ``state_lost`` raise the alerts that no monitor can. ``state_folder`` holds what exists only with a
``state_dir``, such as the ``control`` socket, and ``handover`` finds the state to start from.
"""
