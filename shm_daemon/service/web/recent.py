"""The newest results, in memory: the store gets them only every 30 s, and there may be no store."""

from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import replace
from types import MappingProxyType
from typing import Any, TypeVar

from shm_daemon.events import ModalResult, Trend
from shm_daemon.service.ledger import WRITE_PERIOD_S
from shm_daemon.service.store.records import Reading

R = TypeVar("R", Reading, Trend, ModalResult)

# Long enough for a write to come round and to stall.
KEEP_S = 2 * WRITE_PERIOD_S
# Shared among the cables, and kept however old. Some 15 MB, or two hours' results of a dozen cables.
SITE_RESULTS = 20_000
# For one cable, however new, as when a backlog is worked off.
MAX_RESULTS = 2000

_NO_AMPLITUDES = MappingProxyType[str, float]({})


class Recent:
    def __init__(self) -> None:
        self._kept: dict[tuple[str, type], deque[tuple[float, Any]]] = defaultdict(lambda: deque(maxlen=MAX_RESULTS))

    def add(self, result: Reading | Trend | ModalResult, now: float) -> None:
        if isinstance(result, ModalResult):  # No history shows the amplitudes, which are most of its size.
            result = replace(result, modes=tuple(replace(each, amplitudes=_NO_AMPLITUDES) for each in result.modes))
        kept = self._kept[result.cable, type(result)]
        kept.append((now, result))
        while len(kept) * len(self._kept) > SITE_RESULTS and kept[0][0] < now - KEEP_S:
            kept.popleft()

    def of(self, name: str, kind: type[R]) -> list[R]:
        return [result for _, result in self._kept.get((name, kind), ())]

    def keep_only(self, names: Collection[str]) -> None:
        for key in [each for each in self._kept if each[0] not in names]:
            del self._kept[key]
