"""The daemon's read-only HTTP listener: the page, its JSON API, and the metrics for Prometheus.

A request passes through these, in order:

- ``server`` holds the port, and adds the security headers to every answer.
- ``guards`` bounds the connections, checks the token or host, and queues the work, so that monitoring comes first.
- ``routes`` says what each address answers.
- ``history`` builds the answer of ``/api/history``, and ``metrics`` that of ``/metrics``.

``static/`` is the page: plain JavaScript modules that start at ``main.js``, with no build step.
"""
