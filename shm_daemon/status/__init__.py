"""What a running daemon knows of its site, and the one verdict that the page, the metrics and ``status`` show.

- ``live_state`` keeps the latest result of each cable and structure, and hands out copies.
- ``verdict`` turns such a copy into a ``SiteStatus``, with one state for each cable and structure.
- ``site_status`` declares that answer, and says what each state means.
- ``status_socket`` gives it to ``shm-daemon status``. The page and the metrics get it through ``web``.
"""
