"""Files whose stamps do not show single samples, and rates that their times contradict."""

import numpy as np
import pytest
from scipy.signal import welch

from shm_daemon.util.errors import InputError
from tests.support.records import EPOCH, read

EVENING = 86400 - 47.3  # Records start in the middle of a second and run past midnight.


def of_day(times, form="{:02d}:{:02d}:{:02d}"):
    return [form.format(t // 3600 % 24, t // 60 % 60, t % 60) for t in np.floor(times).astype(int).tolist()]


def arrival(times, burst_s, delay_s, seed=0):
    """Each burst is written out, 20 µs to a row, some time after its last sample."""
    bursts = ((times - times[0]) // burst_s).astype(int)
    delays = np.random.default_rng(seed).uniform(0, delay_s, bursts[-1] + 1)
    writing = 2e-5 * np.arange(len(times))
    return np.maximum.accumulate(times[0] + (bursts + 1) * burst_s + delays[bursts] - writing) + writing


STAMPS = {
    "seconds": of_day,
    "unix seconds": lambda times: np.floor(EPOCH + times).astype(int),
    "tenths": lambda times: np.floor(10 * times) / 10,
    "bursts": lambda times: arrival(times, 0.5, 0.05).round(6),
    "bursts in milliseconds": lambda times: arrival(times, 0.5, 0.05).round(3),
    "bursts in seconds": lambda times: of_day(arrival(times, 0.03, 0.02)),
}


@pytest.fixture
def write(tmp_path):
    def write(stamps, header="time,a", row="{},{}"):
        values = np.random.default_rng(0).normal(size=len(stamps)).round(3)
        path = tmp_path / "record.csv"
        path.write_text("\n".join([header, *map(row.format, stamps, values)]))
        return path

    return write


def sample_times(rate, seconds):
    return EVENING + np.arange(round(rate * seconds)) / rate


def gaps_s(record, samples):
    starts, ends = np.flatnonzero(np.diff(np.isnan(samples[0]))).reshape(-1, 2).T
    return ((ends - starts) / record.rate_hz).tolist()


@pytest.mark.parametrize("stamp", STAMPS.values(), ids=STAMPS)
@pytest.mark.parametrize(("rate", "seconds"), [(10.3, 300), (117.2, 90), (1994, 30)])
def test_the_rate_and_the_outages(write, stamp, rate, seconds):
    times = sample_times(rate, seconds)
    times += 3 * (times > EVENING + seconds // 3) + 200 * (times > EVENING + 2 * seconds // 3)
    record, samples = read(write(stamp(times)))
    assert record.rate_hz == pytest.approx(rate, rel=2e-3)
    assert gaps_s(record, samples) == pytest.approx([3, 200], abs=0.4)
    assert np.isfinite(samples).sum() == len(times)
    assert record.duration_s == pytest.approx(samples.shape[1] / record.rate_hz)


@pytest.mark.parametrize("stamp", [*STAMPS.values(), lambda times: times.round(4)], ids=[*STAMPS, "fine"])
def test_a_stall_that_is_caught_up_is_no_outage(write, stamp):
    times = sample_times(97.3, 90)
    times[3000:3700] = times[3700]
    record, samples = read(write(stamp(times)))
    assert record.rate_hz == pytest.approx(97.3, rel=5e-4)
    assert samples.shape[1] == len(times) and np.isfinite(samples).all()


def test_long_delays_need_a_long_record(write):
    record, samples = read(write(arrival(sample_times(51.3, 400), 0.5, 2).round(3)))
    assert record.rate_hz == pytest.approx(51.3, rel=1e-3) and np.isfinite(samples).all()
    with pytest.raises(InputError, match=r"give only .* ± .*% in the force"):
        read(write(arrival(sample_times(51.3, 30), 0.5, 2).round(3)))


def test_rows_that_outrun_the_ticks_are_no_repeats(write):
    record, samples = read(write(STAMPS["tenths"](sample_times(10.25, 200))))
    assert record.rate_hz == pytest.approx(10.25, rel=1e-3) and samples.shape[1] == 2050


def test_minutes(write):
    times = sample_times(20.4, 500)
    assert read(write(of_day(times, "2026-05-28 {:02d}:{:02d}")[1000:]))[0].rate_hz == pytest.approx(20.4, rel=5e-4)
    path = write(of_day(times, "{:02d}:{:02d}"))
    with pytest.raises(InputError, match=r"20\.4\d* Hz as hours and minutes.*--rate"):
        read(path)
    assert read(path, rate_hz=20.5)[0].rate_hz == pytest.approx(20.4, rel=5e-4)


def test_a_fast_sensors_seconds_are_no_signal(write):
    stamps = STAMPS["unix seconds"](sample_times(1500, 12))
    record, _ = read(write(stamps, "a,time", "{1},{0}"))
    assert (record.channels, record.rate_hz) == (("a",), pytest.approx(1500, rel=1e-4))


def test_many_small_losses_are_refused_with_the_true_rate_too(write):
    times = sample_times(100, 200)
    path = write(of_day(times[np.random.default_rng(3).random(4000).repeat(5) > 0.05]))
    for rate_hz in (None, 100):
        with pytest.raises(InputError, match="missing"):
            read(path, rate_hz=rate_hz)


def test_a_few_seconds_check_a_rate_but_do_not_give_one(write):
    path = write(of_day(arrival(sample_times(117.2, 7), 0.04, 0.03)))
    with pytest.raises(InputError, match="longer record"):
        read(path)
    assert read(path, rate_hz=117.2)[0].rate_hz == 117.2
    with pytest.raises(InputError, match="not 100 Hz"):
        read(path, rate_hz=100)


@pytest.mark.parametrize("stamp", [of_day, lambda times: times.round(5)], ids=["coarse", "exact"])
def test_a_given_rate_yields_to_measured_times(write, stamp):
    path = write(stamp(sample_times(117.2, 60)))
    assert read(path, rate_hz=117.2)[0].rate_hz == 117.2
    record, _ = read(path, rate_hz=116)
    assert record.rate_hz == pytest.approx(117.2, rel=2e-4) and "--rate 116 was not used" in record.notes[-1]
    with pytest.raises(InputError, match=r"117\.2.*not 100 Hz; leave out --rate"):
        read(path, rate_hz=100)


def test_only_a_measured_rate_corrects_counted_times(write):
    path = write(np.arange(1000) / 101)
    assert [read(path, rate_hz=given)[0].rate_hz for given in (101.3, 100)] == [101.3, 101]


TIMES = sample_times(117.2, 60) - 3600
FAULTY = {
    "going back": of_day(np.concatenate((TIMES, TIMES))),
    "exact and going back": np.concatenate((TIMES, TIMES)).round(4),
    "a jump": np.concatenate((TIMES, TIMES + EPOCH)).round(4),
    "an unreadable cell": [*of_day(TIMES[:5000]), "17:xx:00", *of_day(TIMES[5001:])],
    "one stamp each second": [
        stamp if stamp != last else "" for last, stamp in zip(["", *of_day(TIMES)], of_day(TIMES), strict=False)
    ],
    "two minutes": of_day(sample_times(117.2, 130) - 3600, "2026-05-28 {:02d}:{:02d}"),
}


@pytest.mark.parametrize("stamps", FAULTY.values(), ids=FAULTY)
def test_faulty_times_still_check_a_given_rate(write, stamps):
    path = write(stamps)
    assert read(path, rate_hz=117.2)[0].rate_hz == 117.2
    for wrong in (100, 125):
        with pytest.raises(InputError, match=rf"about 11\d.* Hz, not {wrong} Hz"):
            read(path, rate_hz=wrong)


@pytest.mark.parametrize("stamp", [of_day, lambda times: times.round(4)], ids=["coarse", "exact"])
@pytest.mark.parametrize("rate_hz", [None, 100, 105, 110])
def test_no_rate_serves_for_a_file_with_two(write, stamp, rate_hz):
    with pytest.raises(InputError, match="another rate"):
        read(write(stamp(np.concatenate((sample_times(100, 60), 60 + sample_times(110, 60))))), rate_hz=rate_hz)


def test_times_check_the_rate_in_a_header(tmp_path):
    times = np.floor(EPOCH + sample_times(117.2, 60))
    np.savez(tmp_path / "record.npz", time=times, acc=np.sin(np.arange(len(times))), fs=100)
    with pytest.raises(InputError, match=r"states 100 Hz.* 117\.[12]"):
        read(tmp_path / "record.npz")
    with pytest.raises(InputError, match=r"117\.2.*not 100 Hz"):
        read(tmp_path / "record.npz", rate_hz=100)


@pytest.mark.parametrize(("name", "outages_s"), [("cable", []), ("cable-outages", [21, 20]), ("deck", [102, 760, 998])])
def test_field_records(records, name, outages_s):
    path = records / f"measured/field-{name}.txt"
    record, samples = read(path)
    assert record.rate_hz == pytest.approx(117.2, rel=5e-4)
    assert [gap for gap in gaps_s(record, samples) if gap > 0.5] == pytest.approx(outages_s, abs=1)
    assert np.isfinite(samples).sum() == 3 * 12000
    with pytest.raises(InputError, match="not 100 Hz"):
        read(path, rate_hz=100)
    if name != "deck":
        centred = np.nan_to_num(samples - np.nanmean(samples, axis=1, keepdims=True))
        frequencies, power = welch(centred, record.rate_hz, nperseg=4096)
        for peak_hz in (2.01, 4.02):
            near = np.abs(frequencies / peak_hz - 1) < 0.2
            assert frequencies[near][power.sum(axis=0)[near].argmax()] == pytest.approx(peak_hz, rel=0.015)
