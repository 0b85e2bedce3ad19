import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shm_daemon.model.blocks import Block
from shm_daemon.stream.buffer import SampleBuffer
from tests.support.scripted import T0, blocks


def filled(stream, rate=50.0):
    buffer = SampleBuffer("a", rate)
    for block in stream:
        buffer.add(block)
    return buffer


@pytest.mark.parametrize(("rate", "size"), [(50, 50), (50, 1), (256, 16), (1000, 100), (44100, 4410)])
@pytest.mark.parametrize("seed", range(5))
def test_jittered_shuffled_and_repeated_blocks_join_without_a_slip(rate, size, seed):
    rng = np.random.default_rng(seed)
    stream = [
        Block("a", round(block.t + rng.uniform(-0.004, 0.004), 3), rate, block.samples)
        for block in blocks(0, 40 * size / rate, rate=rate, size=size)
    ]
    buffer = filled([stream[i % 40] for i in rng.permutation(80)], rate)
    samples = buffer.cut(T0 - 1, buffer.end + 1).samples
    np.testing.assert_array_equal(samples[~np.isnan(samples)], np.arange(40 * size))
    assert np.ptp(np.flatnonzero(~np.isnan(samples))) == 40 * size - 1


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 150), st.integers(1, 50)), min_size=1, max_size=20))
def test_any_overlapping_blocks_land_on_their_own_samples(spans):
    expected = np.full(200, np.nan)
    for first, count in spans:
        expected[first : first + count] = np.arange(first, first + count)
    buffer = filled(Block("a", T0 + first / 50, 50.0, np.arange(first, first + count)) for first, count in spans)
    np.testing.assert_array_equal(buffer.cut(T0, T0 + 4).samples, expected)
    assert buffer.size == np.isfinite(expected).sum()


def test_a_drifting_clock_is_followed_without_a_slip():
    stream = [Block("a", T0 + (block.t - T0) * 1.0002, 50.0, block.samples) for block in blocks(0, 3000)]
    buffer = filled(stream)
    assert buffer.end == pytest.approx(stream[-1].end, abs=0.005)
    assert set(np.diff(buffer.cut(buffer.end - 2000, buffer.end).samples)) == {1}


def test_forgetting_keeps_the_rest_in_place():
    buffer = filled(blocks(0, 3) + blocks(5, 10))
    buffer.forget_before(T0 + 7)
    assert buffer.size in (150, 151)
    np.testing.assert_array_equal(buffer.cut(T0 + 7, T0 + 10).samples, np.arange(350, 500))
    assert buffer.cut(T0, T0 + 3) is None


def test_infinite_samples_are_lost_samples():
    block = filled([Block("a", T0, 50.0, np.array([1.0, np.inf, 3.0]))]).cut(T0, T0 + 0.06)
    np.testing.assert_array_equal(block.samples, [1, np.nan, 3])


def test_samples_at_another_rate_are_never_mixed_in():
    block = filled(blocks(0, 2) + blocks(2, 4, rate=100.0)).cut(T0, T0 + 4)
    assert block.rate_hz == 100
    np.testing.assert_array_equal(block.samples, np.r_[np.full(200, np.nan), np.arange(200, 400)])
