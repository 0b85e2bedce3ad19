"""The work behind ``analyze``: the daemon's monitors, run over a recorded file of a cable or a structure.

- ``job`` analyses one file from end to end, and calls the next five in this order.
- ``output`` names and opens the files to write.
- ``pipeline`` plays the record to a monitor, which gives events.
- ``rows`` turns the events into the rows of ``--out``.
- ``tally`` gathers the events and rows into a ``summary``, whose fields are the keys of ``--json``.
- ``figure`` draws ``--plot``, from the arrays of ``plot_data``.
- ``wording`` puts a summary into the lines that the command prints.
- ``pool`` runs many jobs, on this computer's cores or on a Dask cluster.

A cable and a structure take the same road, each with its own kind of rows, tally and summary.
"""
