"""The core: the sample blocks of one cable or structure in, its results and alerts out, with no I/O and no clock.

``base.Monitor`` is the shell, which ``cable`` and ``structure`` each fill with a tracker and rules. One window goes
through these steps:

1. ``base`` hands blocks to the windower of ``shm_daemon.stream``, and takes each window that is ready.
2. ``windows`` places it on the sensors' clock, works out how much of it is new, and plans the next one.
   ``old_samples`` keeps it from ending an alert if it is dated in that alert's past.
3. ``screening`` judges its sensors, and leaves out the faulty ones.
4. ``cable`` or ``structure`` runs the tracker, builds the result and shows it to the rules. ``series`` turns a cable's
   track into its result.
5. ``long_term`` adds a cable's result to its trend and its fatigue count.
6. ``alerting`` notes which rules could not judge. It also takes the operator's commands, and saves the alarms.

Between windows, ``silence`` times how long no samples have come. ``look_ahead`` prepares a tracker for a recorded file.
"""
