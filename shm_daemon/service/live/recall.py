"""Puts the store's last trends and fatigue totals on the board, since new ones take minutes to come."""

import logging
import sqlite3
from collections.abc import Collection
from contextlib import closing
from functools import partial
from pathlib import Path

from shm_daemon.events import FatigueTotals, Trend
from shm_daemon.service.live.board import Board
from shm_daemon.service.store import longterm
from shm_daemon.service.store.database import open_for_reading
from shm_daemon.service.store.measures import FatigueMeasure, TrendMeasure
from shm_daemon.service.store.schema import DamagedError
from shm_daemon.service.threads import Sideline

log = logging.getLogger(__name__)


async def recall(board: Board) -> None:
    cables, state_dir = board.config.cables, board.config.state_dir
    trends = [cable.id for cable in cables if cable.has_trend and cable.id not in board.trends]
    fatigue = [cable.id for cable in cables if cable.fatigue and cable.id not in board.fatigue]
    if not (state_dir and (trends or fatigue)):
        return
    try:
        with closing(Sideline("recall")) as thread:
            board.recall(await thread.run(partial(_read, state_dir, trends, fatigue)))
    except (OSError, ValueError, sqlite3.Error, DamagedError) as error:
        # There is no store before the first write, and the keeper tells of a broken one.
        log.debug("no trend or fatigue totals are recalled: %s", error)


def _read(state_dir: Path, trends: Collection[str], fatigue: Collection[str]) -> list[Trend | FatigueTotals]:
    with closing(open_for_reading(state_dir)) as db:
        return [
            *(last.event(cable) for cable in trends if (last := longterm.latest(db, TrendMeasure, cable))),
            *(sums.event(cable) for cable in fatigue if (sums := longterm.latest(db, FatigueMeasure, cable))),
        ]
