import numpy as np
import pytest

from shm_daemon.readers.files import open_record
from shm_daemon.readers.files.record import Rows, TimesError
from shm_daemon.readers.files.sampling import measure_sampling, place_on_grid
from tests.support.cables import track_once
from tests.support.nodes import FORCE_KN, sampled, stay, true_times

BATCH = 16384


def batches(times, numbers):
    """Rows whose value is the true number of their sample."""
    for at in range(0, len(times), BATCH):
        part = slice(at, at + BATCH)
        yield Rows(np.arange(len(times))[part] + 2, times[part], numbers[None, part].astype(float))


def lay_out(times, numbers):
    found = measure_sampling(batches(times, numbers))
    return 1 / found.period, np.hstack(list(place_on_grid(batches(times, numbers), found)))[0]


def assert_in_place(grid, numbers):
    assert np.array_equal(np.flatnonzero(~np.isnan(grid)), numbers - numbers[0])


@pytest.mark.parametrize(
    ("rate", "digits"),
    [
        (50, 2),
        (256, 3),
        (128, 2),
        (80, 2),
        (60, 2),
        (97.6, 2),
        (30, 2),
        (49.7, 3),
        (800, 3),
        (2048, 3),
        (50, 1),
        (50, 0),
    ],
)
def test_rounded_times_give_the_exact_rate_and_no_false_gap(rate, digits):
    numbers = np.arange(6000) + 17
    measured, grid = lay_out(np.round(numbers / rate, digits), numbers)
    assert measured == pytest.approx(rate, rel=2e-4)
    assert_in_place(grid, numbers)


@pytest.mark.parametrize("jitter", [0, 0.1, 0.3])
@pytest.mark.parametrize("loss", [0.001, 0.05, 0.3])
def test_single_lost_rows_are_found_through_jitter(jitter, loss):
    rng = np.random.default_rng(1)
    numbers = np.flatnonzero(rng.random(40_000) > loss)
    measured, grid = lay_out(1.78e9 + (numbers + rng.uniform(-jitter, jitter, len(numbers))) / 49.3, numbers)
    assert measured == pytest.approx(49.3, rel=1e-5)
    assert_in_place(grid, numbers)


def test_every_tenth_row_lost_is_not_a_lower_rate():
    numbers = np.flatnonzero(np.arange(5000) % 10 != 9)
    measured, grid = lay_out(numbers / 50, numbers)
    assert measured == pytest.approx(50)
    assert_in_place(grid, numbers)


STAMPS = {
    "whole seconds": lambda t, rng: np.floor(t),
    "jitter of a period": lambda t, rng: t + rng.uniform(-0.01, 0.01, len(t)),
    "arrival in batches": lambda t, rng: np.ceil(t / 0.2 + 1e-6) * 0.2 + (t + 1e-6) % 0.2 * 0.005,
}


@pytest.mark.parametrize("stamp", STAMPS.values(), ids=STAMPS)
@pytest.mark.parametrize("gap", [0, 150, 5000])
def test_blurred_times_give_the_rate_and_long_gaps(stamp, gap):
    numbers = np.concatenate((np.arange(37, 4000), np.arange(4000 + gap, 9010 + gap)))
    measured, grid = lay_out(stamp(numbers / 50, np.random.default_rng(2)), numbers)
    assert measured == pytest.approx(50, rel=5e-4)
    assert np.array_equal(grid[~np.isnan(grid)], numbers)
    assert np.isnan(grid).sum() == pytest.approx(gap, abs=2)


def test_rows_stamped_late_stay_consecutive():
    numbers = np.arange(3000)
    times = numbers / 50
    times[1000:1004] = times[1004]
    times[2000] += 0.014
    assert_in_place(lay_out(times, numbers)[1], numbers)


def test_a_repeated_row_does_not_shift_the_rest():
    numbers = np.insert(np.arange(3000), 1000, 1000)
    assert measure_sampling(batches(numbers / 50, numbers)).repeated_rows == 1
    assert np.array_equal(lay_out(numbers / 50, numbers)[1], np.arange(3000))


def test_a_drifting_clock_makes_no_gaps():
    numbers = np.arange(100_000)
    times = (numbers + 5 * np.sin(numbers / 20_000)) / 50
    assert_in_place(lay_out(times, numbers)[1], numbers)


def test_bursts_that_resume_at_any_phase_keep_the_rate():
    times = np.concatenate([start + np.arange(3000) / 50 for start in (0, 1800.007, 3600.013)])
    measured, grid = lay_out(times, np.arange(9000))
    assert measured == pytest.approx(50, rel=1e-6)
    assert len(grid) == pytest.approx(183_000, abs=1)
    assert np.array_equal(grid[~np.isnan(grid)], np.arange(9000))


EVEN = np.arange(5000) / 50


@pytest.mark.parametrize(
    ("times", "line", "cause"),
    [
        (np.concatenate((EVEN, EVEN)), 5002, "goes back"),
        (np.concatenate((EVEN, EVEN + 1.78e9)), 5002, "jumps"),
        (np.concatenate((EVEN, EVEN + 1e19)), None, "jumps"),
        (np.concatenate((EVEN, 100 + EVEN * 1.02)), None, "another rate"),
        (np.concatenate((EVEN, 100 + EVEN * 1.25)), None, "another rate"),
        (EVEN[::-1], 2, "backwards"),
        (EVEN * 0, 2, "do not advance"),
        (np.floor(EVEN / 60) * 60, None, "too coarse"),
        (np.floor(EVEN[:140]), None, "too coarse"),
    ],
)
def test_untrustworthy_times_are_refused(times, line, cause):
    with pytest.raises(TimesError, match=cause) as refusal:
        lay_out(times, np.arange(len(times)))
    assert line in (None, refusal.value.line)


@pytest.mark.parametrize(("size", "pause_s", "lost"), [(50, 0.06, []), (50, 0.03, [40, 41, 42, 43]), (50, 0.0, [])])
def test_a_pause_after_each_batch_is_interpolated(tmp_path, size, pause_s, lost):
    config, times = stay(100), np.delete(true_times(40, 100, size, pause_s), lost, axis=0)
    rows = np.column_stack([np.repeat(times[:, 0], size), sampled(config, times).ravel()])[7:]
    np.savetxt(tmp_path / "a.csv", rows, "%.5f", ",", header="time_s,acc", comments="")
    record = open_record(tmp_path / "a.csv")
    assert record.rate_hz == pytest.approx(100, rel=0.005)
    assert any("pauses between" in note for note in record.notes) == (pause_s > 0)
    track = track_once(np.hstack(list(record.chunks())), config.cables[0].properties, record.rate_hz)
    assert np.nanmedian(track.force_kn) == pytest.approx(FORCE_KN, rel=0.005)


def test_rows_with_their_true_times_keep_them_through_varying_pauses(tmp_path):
    config, times = stay(100), true_times(40, 100, 50, (0.005, 0.06))
    rows = np.column_stack([times.ravel(), sampled(config, times).ravel()])
    np.savetxt(tmp_path / "a.csv", rows, "%.5f", ",", header="time_s,acc", comments="")
    record = open_record(tmp_path / "a.csv")
    force_kn = track_once(np.hstack(list(record.chunks())), config.cables[0].properties, record.rate_hz).force_kn
    assert np.quantile(force_kn, [0.05, 0.95]) == pytest.approx(2 * [FORCE_KN], rel=0.003)
