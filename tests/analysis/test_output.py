import os
from pathlib import Path

import pytest

from shm_daemon.analysis.output import open_output, output_paths, refuse_overwriting
from shm_daemon.util.errors import InputError


def test_a_failure_leaves_the_old_file_and_no_other(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), open_output("--out", path) as out:
        out.write(b"new")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_refused_under_any_name(tmp_path, link):
    (tmp_path / "in.csv").write_text("samples")
    link(tmp_path / "out.csv", tmp_path / "in.csv")
    with pytest.raises(InputError, match="input"):
        refuse_overwriting("--out", [tmp_path / "out.csv"], [tmp_path / "in.csv"])


def test_files_of_one_name_get_outputs_of_their_own(tmp_path):
    files = [tmp_path / name for name in ("may/x.csv", "may/x.wav", "june/x.csv")]
    paths = output_paths("--out", "out", files, ".png")
    assert list(map(str, paths)) == ["out/may/x.csv.png", "out/may/x.wav.png", "out/june/x.csv.png"]


def test_one_file_goes_into_a_folder_only_if_given_one(tmp_path):
    assert output_paths("--out", "absent", [Path("a/x.csv")], ".png") == [Path("absent")]
    assert output_paths("--out", "absent/", [Path("a/x.csv")], ".png") == [Path("absent/x.csv.png")]
    assert output_paths("--out", str(tmp_path), [Path("a/x.csv")], ".png") == [tmp_path / "x.csv.png"]


@pytest.mark.parametrize("name", ["absent/out.csv", "."])
def test_a_place_that_cannot_be_written(tmp_path, name):
    with pytest.raises(InputError, match="--out: cannot write"), open_output("--out", tmp_path / name):
        pass


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    path = tmp_path / "pipe"
    os.mkfifo(path)
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with open_output("--out", path) as out:
            out.write(b"rows")
        assert reader.read() == "rows"
    assert path.is_fifo()
