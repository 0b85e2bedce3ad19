"""A cable through days and years: how its force goes with temperature, and how far it has drifted from a reference.

``monitor.TrendMonitor`` takes results and temperatures through these steps:

1. ``thermometer`` filters the readings into the lagging temperatures that steel and concrete follow.
2. ``spans`` finds the force between vehicles in each minute, and sums that up over ten minutes, hours and days.
3. ``history`` keeps the hours, takes the first sound day as the reference, and compares each later day with it.
4. ``response`` learns from each day what temperature does to the force, with the robust fit in ``regression``.
5. ``drift`` is the rule ``force_drift``.

``state`` is what survives a restart. Forces are mostly natural logs of kN, so that a difference is a relative change.
"""
