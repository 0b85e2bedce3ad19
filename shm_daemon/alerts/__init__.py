"""The alert rules, and the way from a rule's evidence to the alert that is published.

1. ``alarm``: the state machine that turns seconds of evidence into "firing" or "resolved".
2. ``rule``: a warning and a critical limit with an alarm each, and the base class of a cable's rules.
3. The rules. ``cable_rules`` lists those of a cable, which are in ``force`` (with its ``baseline``) and ``vibration``.
   Cables and structures share ``sensors``, ``availability`` (no data, no estimate) and ``failures`` (internal errors).
4. ``episodes``: merges a rule's alarms into one alert, which an operator can acknowledge or shelve. ``worsening``
   decides when an open alert has got so much worse that it is announced again.
5. ``statuses``: whether each rule is armed, and an alert for one that stays blind.
6. ``captures``: which raw samples to keep around an alert.

The rule on slow drift is in ``shm_daemon.trend``, and that on a structure's modes in ``shm_daemon.structure``.
"""
