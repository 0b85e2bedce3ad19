"""From the bytes of an MQTT message to blocks of samples, in m/s² and Unix seconds.

The way of one message:

1. routing.py finds the sensors that its topic concerns (``TopicRoutes``), and hands it to each of them (``Decoder``).
2. feed.py has one ``Feed`` for each sensor, which does the remaining steps. Its table ``FORMATS`` names the readers.
3. A ``Format`` (readings.py) takes the sensor's numbers and times from the bytes. The formats are in json_formats.py,
   binary_formats.py, influx.py and sparkplug.py. Each gives a ``Run`` of samples with one time, or ``Rows`` with a time
   for each sample.
4. The feed checks them against limits.py, and scales them to m/s².
5. times.py dates samples that have no Unix time, and rows.py turns rows into evenly spaced blocks.

The daemon's own payload takes a short cut through json_block.py. Temperatures are read by thermometer.py.

A new format needs only step 3: a subclass of ``Format``, its line in ``FORMATS``, and its name and keys in
``config.payload``.
"""
