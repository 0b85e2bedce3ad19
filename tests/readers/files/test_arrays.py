"""NPY, NPZ and MAT."""

import pickle

import numpy as np
import pytest
from scipy.io import savemat

from shm_daemon.util.errors import InputError
from tests.support.records import EPOCH, SIGNALS, TIMES, assert_reads, read

STAMPS = np.datetime64(EPOCH, "s") + np.arange(300) * np.timedelta64(20, "ms")


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    "array",
    [SIGNALS, SIGNALS.T.copy(), np.asfortranarray(SIGNALS), SIGNALS.astype(">f4"), SIGNALS[None]],
    ids=["rows", "columns", "fortran", "big-endian", "extra axis"],
)
def test_npy_needs_its_rate(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(InputError, match="--rate"):
        read(tmp_path / "x.npy")
    assert_reads(tmp_path / "x.npy", rate_hz=50)


@pytest.mark.parametrize(
    "array",
    [
        np.column_stack([TIMES, np.arange(300), *SIGNALS]),
        np.rec.fromarrays([STAMPS, *SIGNALS, np.ones(300, bool)], names="when,a,b,valid"),
    ],
    ids=["matrix", "fields"],
)
def test_npy_with_times_and_a_lost_row(tmp_path, array):
    np.save(tmp_path / "x.npy", np.delete(array, 100, axis=0))
    assert_reads(tmp_path / "x.npy", np.where(np.arange(300) == 100, np.nan, SIGNALS))


def test_a_long_array_comes_whole_in_bounded_pieces(tmp_path):
    samples = np.random.default_rng(0).normal(size=(2, 40_000))
    np.save(tmp_path / "x.npy", samples)
    record = assert_reads(tmp_path / "x.npy", samples, rate_hz=50)
    assert max(chunk.shape[1] for chunk in record.chunks()) < 20_000


def save(path, variables):
    if path.suffix == ".npz":
        np.savez_compressed(path, **variables)
    else:
        savemat(path, variables, format=path.stem, do_compression=True)
    return path


@pytest.fixture(params=["x.npz", "4.mat", "5.mat"])
def path(request, tmp_path):
    return tmp_path / request.param


@pytest.mark.parametrize(
    "variables",
    [
        {"acc": SIGNALS.T, "Fs": 50, "gain": [2.5, 2.4]},
        {"a": SIGNALS[0], "b": SIGNALS[1], "dt": 0.02},
        {"acc": SIGNALS, "t": TIMES},
        {"time": TIMES * 1000, "acc": SIGNALS, "sample_rate": 50.0},
    ],
)
def test_named_arrays(path, variables):
    assert_reads(save(path, variables))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"acc": SIGNALS, "fs": 50, "dt": 0.01}, "--rate"),
        ({"acc": SIGNALS, "t": TIMES, "fs": 100}, "states 100 Hz, but the times in 't' give 50 Hz"),
        ({"a": SIGNALS[0], "b": SIGNALS[1, :100], "fs": 50}, "not sampled together.*--columns"),
        ({"spectrum": SIGNALS * 1j, "fs": 50}, "holds no record.*complex"),
    ],
)
def test_ambiguous_arrays(path, variables, message):
    with pytest.raises(InputError, match=message):
        read(save(path, variables))


def test_times_of_another_length_are_not_used(path):
    with pytest.raises(InputError, match="--rate"):
        read(save(path, {"t": TIMES, "a": SIGNALS[0], "b": SIGNALS[1, ::2]}), columns=["b"])


def test_each_structure_has_its_own_rate(tmp_path):
    runs = {"one": {"acc": SIGNALS, "info": {"fs": 50}}, "two": {"acc": SIGNALS[0], "fs": 100, "who": "me"}}
    path = save(tmp_path / "5.mat", runs)
    assert_reads(path, columns=["one.acc:1", "one.acc:2"])
    assert_reads(path, SIGNALS[:1], rate=100, columns=["two.acc"])


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([Tripwire()] * 3)
    np.save(tmp_path / "x.npy", objects)
    np.savez(tmp_path / "x.npz", acc=objects)
    (tmp_path / "x.pkl").write_bytes(pickle.dumps(objects))
    for name in ("x.npy", "x.npz", "x.pkl"):
        with pytest.raises(InputError, match="never loaded"):
            read(tmp_path / name)
    np.savez(tmp_path / "x.npz", acc=SIGNALS, fs=50, meta=objects)
    assert "'meta'" in assert_reads(tmp_path / "x.npz").notes[-1]


def test_the_limit_holds_for_the_unpacked_size(path, monkeypatch):
    monkeypatch.setattr("shm_daemon.readers.files.arrays.MAX_LOADED_BYTES", 2**20)
    with pytest.raises(InputError, match="the limit is 1 MiB"):
        read(save(path, {"acc": np.zeros(2**18)}))


def test_a_cut_file(path):
    path.write_bytes(save(path, {"acc": SIGNALS}).read_bytes()[:1000])
    with pytest.raises(InputError, match="damaged or cut short"):
        read(path, rate_hz=50)
