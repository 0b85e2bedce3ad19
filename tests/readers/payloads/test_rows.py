"""Each row's value is its own number, so a slipped sample shows."""

import numpy as np
import pytest

from shm_daemon.model.blocks import UncertainBlock
from shm_daemon.readers.payloads.limits import PayloadError
from shm_daemon.readers.payloads.rows import RowGrid
from shm_daemon.stream.buffer import SampleBuffer
from shm_daemon.stream.sensor_clock import SensorClock
from tests.support.devices import START


def grid(numbers, times, size, rate_hz=50):
    rows = RowGrid("a", rate_hz)
    parts = [slice(first, first + size) for first in range(0, len(numbers), size)]
    blocks = [block for part in parts for block in rows.add((START + times[part]).tolist(), 1.0 * numbers[part])]
    return blocks + rows.flush()


def slips(blocks):
    samples = np.concatenate([block.samples for block in blocks])
    offsets = (samples - np.arange(len(samples)))[np.isfinite(samples)]
    return np.count_nonzero(np.diff(offsets))


@pytest.mark.parametrize("size", [1, 7, 50, 3000])
@pytest.mark.parametrize(
    ("true_hz", "jitter", "loss"),
    [(50, 0, 0), (50, 0, 0.3), (50, 0.05, 0.1), (51.5, 0.03, 0.05), (25, 0, 0), (100, 0, 0.02), (50, 0.25, 0)],
)
def test_rows_keep_their_places_and_their_true_rate(size, true_hz, jitter, loss):
    random = np.random.default_rng(4)
    numbers = np.flatnonzero(random.random(3000) >= loss)
    blocks = grid(numbers, np.sort(numbers + jitter * random.normal(size=len(numbers))) / true_hz, size)
    assert slips(blocks) == 0
    assert sum(np.isfinite(block.samples).sum() for block in blocks) == len(numbers)
    count = sum(len(block.samples) for block in blocks[:-1])
    assert count / (blocks[-1].t - blocks[0].t) == pytest.approx(true_hz, rel=3e-4)


def test_whole_milliseconds_at_256_hz_and_a_lost_second():
    numbers = np.r_[0:1000, 1256:3000]
    assert slips(grid(numbers, np.round(numbers / 256, 3), 100, rate_hz=256)) == 0


def test_lost_messages_show_through_heavy_jitter():
    numbers = np.r_[0:500, 510:1200, 1250:2000]
    times = np.sort(numbers + np.random.default_rng(1).uniform(-0.4, 0.4, len(numbers))) / 50
    assert slips(grid(numbers, times, 10)) == 0


def test_the_count_stays_true_and_owns_up_where_jitter_hides_the_places_of_losses():
    random = np.random.default_rng(1)
    numbers = np.flatnonzero(random.random(9000) >= 0.02)
    blocks = grid(numbers, np.sort(numbers + 0.3 * random.normal(size=len(numbers))) / 50, 25)
    assert sum(len(block.samples) for block in blocks) == pytest.approx(9000, rel=0.005)
    clock, buffer = SensorClock(50), SampleBuffer("a", 50)
    uncertain = next(block for block in blocks if isinstance(block, UncertainBlock))
    clock.place(uncertain, 0.0, buffer)
    assert list(clock.discontinuities) == [uncertain.t]


def test_rows_stamped_in_bunches_are_no_gaps():
    numbers = np.arange(2000)
    blocks = grid(numbers, numbers // 10 * 0.2 + numbers % 10 * 0.001, 10)
    assert np.concatenate([block.samples for block in blocks]).tolist() == numbers.tolist()


def test_one_late_stamp_is_no_gap():
    numbers = np.arange(300)
    assert slips(grid(numbers, (numbers + 0.8 * (numbers == 120)) / 50, 1)) == 0


def test_repeats_and_late_rows():
    numbers = np.r_[0:10, 20:30, 10:20, 20:30, 30:100, 60:80, 100:200]
    blocks = grid(numbers, numbers / 50, 10)
    assert np.concatenate([block.samples for block in blocks]).tolist() == list(range(200))


@pytest.mark.parametrize("step_s", [-0.3, -0.31, -3600, 60])
def test_a_step_of_the_clock_is_left_to_the_stream_with_no_row_out_of_order(step_s):
    numbers = np.arange(400)
    blocks = grid(numbers, numbers / 50 + step_s * (numbers >= 210), 1)
    assert np.concatenate([block.samples for block in blocks]).tolist() == numbers.tolist()
    assert next(block.t for block in blocks if block.samples[0] == 210) - START == pytest.approx(4.2 + step_s)


@pytest.mark.parametrize(
    ("times", "cause"), [(np.arange(200) // 50, "share one time"), (np.arange(200) * 20.0, "seconds apart")]
)
def test_refuses_stamps_that_cannot_be_samples(times, cause):
    with pytest.raises(PayloadError, match=cause):
        grid(np.arange(200), times, 200)
