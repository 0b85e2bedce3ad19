from pathlib import Path

from shm_daemon.cli.main import main

MINIMAL = (Path(__file__).parents[2] / "config/minimal.yaml").read_text()


def check(tmp_path, capsys, text):
    (tmp_path / "c.yaml").write_text(text)
    return main(["check", "-c", str(tmp_path / "c.yaml")]), *capsys.readouterr()


def test_lists_the_cables(tmp_path, capsys):
    status, out, err = check(tmp_path, capsys, MINIMAL.replace("id: S12\n", "id: '[red]S12'\n"))
    assert (status, err) == (0, "")
    assert "1 cable, 1 sensor" in out
    assert out.splitlines()[-1].split() == ["[red]S12", "120", "m", "60", "kg/m", "-", "1", "at", "50", "Hz", "none"]


def test_says_that_nothing_listens(tmp_path, capsys):
    status, _, err = check(tmp_path, capsys, MINIMAL + "http: {port: 8080}\n")
    assert status == 0


def test_mistakes_go_to_standard_error(tmp_path, capsys):
    status, out, err = check(tmp_path, capsys, MINIMAL + "brocker: {}\n")
    assert (status, out) == (2, "")
    assert "did you mean 'broker'?" in err
