"""Cable schedules: the engineer's table of cables, in CSV or xlsx, from which ``init`` writes a configuration.

1. ``sheets`` reads the file's cells, and finds each sheet's header and rows of cables.
2. ``headers`` knows, for that, what a column's header means and in which unit it is.
3. ``cables`` reads each row as a cable's keys, and checks them as a configuration's are. ``read_schedule`` is there.
4. ``template`` writes the configuration's text.
"""
