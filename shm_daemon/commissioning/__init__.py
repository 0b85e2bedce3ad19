"""The work behind ``check``: comparing a configuration with the drawings, and with what its sensors really send.

- ``inventory`` lists what the configuration watches. It needs no broker.

With ``--listen``:

- ``listener`` records what passes through the broker for a while.
- ``survey`` plays that recording to the daemon's own decoder and monitors, and keeps what each sender showed.
- ``advice`` turns those findings into things to look into.
- ``display`` prints the findings and the advice as tables.
"""
