import pytest

from shm_daemon.worker.load import MEMORY_S, LoadMeter


class Bench:
    def __init__(self):
        self.clock = 0.0
        self.meter = LoadMeter(lambda: self.clock)

    def feed(self, cable, seconds, speed=1.0):
        """A block costs 1 ms, a window 2 s, and the first window a minute."""
        for second in range(1, seconds + 1):
            self.clock += 5
            self.meter.rested()
            window = second % 10 == 0
            self.clock += 60 if second == 10 else 2 if window else 0.001
            self.meter.book(cable, second / speed, 1.0, window)


@pytest.mark.parametrize("speed", [1, 100])
def test_the_load_is_that_of_real_speed_without_the_cold_start(speed):
    bench = Bench()
    bench.feed("A", 100, speed)
    bench.feed("B", 100, speed)
    load = bench.meter.load(100 / speed, {"A": (10, 4), "B": (10, 1)})
    assert load.longest_factor == 4
    assert [load.at(factor) for factor in (1, 2, 8)] == pytest.approx([0.402, 0.302, 0.252])


def test_a_silent_or_removed_cable_costs_nothing():
    bench = Bench()
    bench.feed("A", 100)
    assert bench.meter.load(100 + MEMORY_S, {"A": (10, 4)}).at(1) == 0
    assert bench.meter.load(100, {}).at(1) == 0
