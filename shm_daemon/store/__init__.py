"""What a daemon keeps on disk: one SQLite file in ``state_dir``, and the captures beside it.

The file holds the *state* that a restart needs, the alerts and commands, and two histories. The *force history* has
every force result, and roll-ups by minute, hour and day. The *long-term history* has the *measures* (trends,
compensated forces, fatigue totals and modes), and roll-ups by hour and day.

Writing, in order:

- ``records``: what the daemon hands over, gathered into one ``Changes``.
- ``database``: locks the folder, opens and checks the file, and sets a damaged one aside.
- ``schema``: the tables, and the migration from each format to the next.
- ``tables``: writes one ``Changes`` as a transaction, and reads the state back at a start.
- ``history``: adds to both histories and their roll-ups. ``measures`` says how two measures become one.
- ``quota``: drops the oldest rows, to keep the file within its size.

Reading, which also works from another process:

- ``reader``: the queries of both histories, the alerts and the commands, and the choice of resolution.
- ``views``: a time range at the resolution of a chart, for the web page and the report.
- ``export``: a time range as rows of CSV.

``captures`` writes the raw samples around an alert as CSV files. Every call that touches the disk blocks.
"""
