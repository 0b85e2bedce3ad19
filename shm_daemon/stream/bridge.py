"""A pausing node's blocks as an even stream. Gaps are in sample periods."""

import math
from dataclasses import replace

import numpy as np

from shm_daemon.stream.blocks import Arrival, Block, Doubtful
from shm_daemon.stream.intervals import arrival_excess, excess
from shm_daemon.stream.joints import Pause
from shm_daemon.stream.motion import GapScale, Motion
from shm_daemon.stream.regrid import Regrid
from shm_daemon.stream.spacing import RECORD_S

LONGEST_FILL_S = 5.0  # a longer gap is left for the clock to judge


class Bridge:
    """Lays a pausing node's blocks on an even grid, with the pauses and short losses filled in."""

    def __init__(self, pause: Pause, motion: Motion, scale: GapScale) -> None:
        self.pause, self.motion, self.scale = pause, motion, scale
        self._regrid = Regrid()
        self._last: Arrival | None = None
        self._stray: Arrival | None = None
        self._punctual = False  # whether the last block arrived a block after the one before it

    def add(self, arrival: Arrival, tick_s: float) -> list[Arrival]:
        last, stray, self._stray = self._last, self._stray, None
        if last is None:
            return [self._lay(arrival, None)]
        pause, rate_hz = self.pause, arrival.block.rate_hz
        cycle = len(last.block.samples) + (pause.mean if tick_s else pause.stamped)
        beyond = excess(last, arrival) + len(last.block.samples) - cycle
        late = arrival_excess(last, arrival) - pause.stamped
        was_punctual, self._punctual = self._punctual, abs(late) < cycle / 4
        slack = cycle / 2 + tick_s * rate_hz
        if abs(beyond) < slack:
            if tick_s:  # then the pause was learnt from arrivals, if from any times
                beyond = late if pause.stamped and self._punctual else 0.0
            return [self._lay(arrival, self._gap(last, arrival, beyond))]
        if was_punctual and self._punctual:  # the clock has stepped
            return [self._lay(arrival, self._gap(last, arrival, 0.0))]
        if 0 < beyond < LONGEST_FILL_S * rate_hz and not tick_s:
            lost = round(beyond / cycle)
            rest = beyond - lost * cycle
            gap = lost * (len(last.block.samples) + pause.mean) + pause.mean + pause.follows * rest
            sure = not pause.spread and (pause.follows or abs(rest) < cycle / 4)
            return [self._lay(arrival, max(gap, 0.0), sure)]
        if beyond > 0:
            return [self._lay(arrival, None, sure=beyond > RECORD_S * rate_hz)]
        if stray and abs(excess(stray, arrival) + len(stray.block.samples) - cycle) < slack:
            return [self._lay(stray, None, sure=False), *self.add(arrival, tick_s)]
        self._stray = arrival  # too late for its place, unless the stream goes on from it
        return []

    def _gap(self, last: Arrival, arrival: Arrival, beyond: float) -> float:
        pause, side = self.pause, self.scale.span
        expected = pause.expected(np.array([pause.stamped + beyond]))
        if not (pause.spread and shows_joint(last, arrival, side)):
            return float(expected[0])
        joint = np.concatenate([last.block.samples[-side:], arrival.block.samples[:side]])
        return float(self.scale.gaps[pause.weights(expected, self.scale, joint[None]).argmax()])

    def _lay(self, arrival: Arrival, gap: float | None, sure: bool = True) -> Arrival:
        block, last, self._last = arrival.block, self._last, arrival
        first, values = self._regrid.add(np.asarray(block.samples, dtype=float), gap, self.motion)
        if (
            last
            and len(last.block.samples) == len(block.samples)
            and starts_with(block, last.block)
            and np.ptp(block.samples) > 0
        ):
            values = np.full(len(values), np.nan)  # interpolation would disguise a buffer that is sent again
        size = len(block.samples)
        stretch = (size + self.pause.stamped) / (size + self.pause.mean) if first < -size else 1.0
        t = block.t + first * stretch / block.rate_hz
        mended = replace(block, t=t, samples=values) if sure else Doubtful(block.sensor, t, block.rate_hz, values)
        return Arrival(mended, arrival.now)


def starts_with(block: Block, start: Block) -> bool:
    return np.array_equal(block.samples[: len(start.samples)], start.samples, equal_nan=True)


def shows_joint(one: Arrival, following: Arrival, side: int) -> bool:
    before, after = one.block.samples[-side:], following.block.samples[:side]
    if min(len(before), len(after)) < side or not math.isfinite(before.sum() + after.sum()):
        return False
    return bool((one.block.samples[:side] != after).any())
