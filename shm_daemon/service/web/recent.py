"""The newest results, in memory: the store gets them only every 30 s, and there may be no store."""

from collections import defaultdict, deque
from collections.abc import Collection

from shm_daemon.service.ledger import WRITE_PERIOD_S
from shm_daemon.service.store.records import Reading

# Long enough for a write to come round and to stall.
KEEP_S = 2 * WRITE_PERIOD_S
# Shared among the cables, and kept however old. Some 15 MB, or two hours' results of a dozen cables.
SITE_RESULTS = 20_000
# For one cable, however new, as when a backlog is worked off.
MAX_RESULTS = 2000


class Recent:
    def __init__(self) -> None:
        self._kept: dict[str, deque[tuple[float, Reading]]] = defaultdict(lambda: deque(maxlen=MAX_RESULTS))

    def add(self, reading: Reading, now: float) -> None:
        kept = self._kept[reading.cable]
        kept.append((now, reading))
        while len(kept) * len(self._kept) > SITE_RESULTS and kept[0][0] < now - KEEP_S:
            kept.popleft()

    def of(self, cable: str) -> list[Reading]:
        return [reading for _, reading in self._kept.get(cable, ())]

    def keep_only(self, cables: Collection[str]) -> None:
        for cable in [each for each in self._kept if each not in cables]:
            del self._kept[cable]
