"""How long a structure's windows are, and when a longer one is searched for lower modes."""

import math
from collections.abc import Iterable

from shm_daemon.config.structures import StructureConfig
from shm_daemon.stream.plan import MAX_BACKLOG_S, MAX_WINDOW_SAMPLES, MIN_HOP_S, MIN_HOPS, REPLAN_RATIO, Plan, tidy
from shm_daemon.structure.state import Entry

LEAST_CYCLES = 150.0  # Of each mode. At 1% damping its frequency is then good to about 0.4%.
CYCLES_PER_DAMPING = 8000.0  # A mode of more damping needs more cycles for as good an error.
SHORTEST_S = 60.0  # On most bridges a minute holds a vehicle or a gust.
LONGEST_S = 2000.0  # 200 cycles at 0.1 Hz.
MOST_SAMPLES = 2 * MAX_WINDOW_SAMPLES  # Of all sensors together.
HOPS = 6.0  # In a window.
FIRST_SHARE = 0.75  # A first result comes when this share of a window is there.
DEEP_RATIO = 1.3  # A window must be this much longer than the usual one to be worth searching.


class Sizes:
    """``length_s`` follows the modes unless it is configured."""

    def __init__(self, config: StructureConfig) -> None:
        self._window = config.window
        rates_hz = [sensor.rate_hz for sensor in config.sensors]
        self._most_s = min(MOST_SAMPLES / sum(rates_hz), MAX_WINDOW_SAMPLES / max(rates_hz))
        self.searches_deeper = not (config.modes_hz or config.window.length_s)
        self.length_s = 0.0
        self._searched_s = self._since_s = 0.0  # The length of the last deep search, and the data since.

    def follow(self, modes: Iterable[Entry]) -> None:
        """Suit the length to ``modes``. It stays while it is about right."""
        wanted = [max(LEAST_CYCLES, CYCLES_PER_DAMPING * mode.damping) / mode.home_hz for mode in modes]
        length_s = max(min(max([SHORTEST_S, *wanted]), LONGEST_S), MIN_HOPS * (self._window.hop_s or 0.0))
        if not self.length_s or abs(math.log(length_s / self.length_s)) > math.log(REPLAN_RATIO):
            self.length_s = max(min(self._window.length_s or tidy(length_s), self._most_s), MIN_HOP_S)

    def deep_share(self, seconds: float, new_s: float) -> float:
        """Take a window of ``seconds``. If it is to be searched for lower modes, return its new share; else 0."""
        self._since_s += new_s
        if not self.searches_deeper or seconds < DEEP_RATIO * self.length_s:
            return 0.0
        share, self._searched_s, self._since_s = min(self._since_s / seconds, 1.0), seconds, 0.0
        return share

    def plan(self) -> Plan:
        length_s = self.length_s
        hop_s = max(min(self._window.hop_s or tidy(length_s / HOPS), length_s), MIN_HOP_S)
        history_s = max(length_s, min(LONGEST_S, self._most_s)) if self.searches_deeper else length_s
        due = self._since_s + hop_s >= self._searched_s / 2
        first_s = length_s if self._window.length_s else max(FIRST_SHARE * length_s, hop_s)
        backlog_s = min(MAX_BACKLOG_S, self._most_s)
        return Plan(LEAST_CYCLES / length_s, first_s, hop_s, history_s if due else length_s, history_s, backlog_s)
