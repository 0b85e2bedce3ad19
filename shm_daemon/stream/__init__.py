"""From sensors' blocks, as they arrive, to evenly sampled windows of a cable or structure.

Nothing here does I/O or reads a clock. Three kinds of time occur:

- A *stamp* is the time that the sensor put on a block. Stamps jitter, drift and step.
- *Host time* (``now``) is when the block arrived. It has another origin, so only its differences count.
- *Stream time* is the stamp less the clock steps seen so far. Buffers and windows use it, as it runs on through a step.

The life of one block, which ``Windower.add`` and ``Windower.cuts`` (windows.py) drive:

1. cable_clocks.py finds the ``SensorClock`` of the block's sensor, which does steps 2 to 5.
2. coarse_stamps.py notes whether the stamps are cut to a tick, such as a whole second. Such stamps can hide a lost
   block, so arrivals.py looks for one in the arrival times, and puts NaN in its place.
3. pauses.py asks whether the node stops sampling between its blocks. boundaries.py weighs the evidence at the block
   boundaries, with a model of the vibration from motion.py. If it does, regrid.py interpolates to an even grid.
4. sensor_clock.py gives the block's first sample a number. The block may follow the last one, come after a gap,
   fill an earlier gap, or be a repeat. If its stamp fits none of these, it is held until more blocks show why.
5. rate.py fits a line through the stamps against the sample numbers. That dates the block and gives the sampling rate.
6. timeline.py holds the block back if it lies far from the cable's present, where the other sensors are.
7. buffer.py joins it to the sensor's earlier samples.
8. windows.py cuts a window from the buffers once all sensors have delivered it, or have been waited for long enough.
   plan.py sets the windows' length and hop.

A *gap* is a known number of missing samples, which are NaN in a window. A *discontinuity* is a place where samples may
be missing or misplaced by an unknown amount. A *segment* is a part of a stream whose samples are numbered in one count.
Discontinuities and the error of the sampling rate go out as ``Timing`` (cable_clocks.py), and lower a force's quality.
"""
