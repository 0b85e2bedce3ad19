"""Simulated cables, structures and sites, for ``demo``, ``simulate`` and ``replay``, the tests and the benchmarks.

``loads`` gives the true force under traffic and weather. Three simulators make samples from that:

- ``cable`` is the quick one, whose modes follow the force at the ratios that the estimator assumes.
- ``stay`` solves the equations of motion, on the modes of ``stay_modes``, and shares no formula with the estimator.
- ``structure`` is a deck or pylon.

To measure the estimator:

- ``population`` draws random quick cables, and ``stay_scenarios`` draws stays, by kind or at random.
- ``trial`` plays their samples to a monitor, and compares its forces with the truth.
- ``single_modes`` is the paper's second example.

To feed a daemon:

- ``bridge`` simulates all the members of a configuration.
- ``publisher`` sends its blocks, or those of a recorded file, to the broker, with the thermometers' readings.
- ``demo`` runs a bridge, a daemon and ``embedded_broker`` together. ``demo_past`` fills the store beforehand, and
  ``demo_view`` shows the daemon's messages.
"""
