import pytest

from shm_daemon.config.daemon_address import find_daemon
from shm_daemon.util.errors import InputError

CABLES = "cables:\n  - {id: A, length_m: 120, mass_kg_per_m: 60, sensors: [{id: a, rate_hz: 50}]}\n"
BROKEN = CABLES.replace("}]}", "}")


@pytest.fixture
def find(tmp_path):
    def find(text, encoding="utf-8"):
        (tmp_path / "site.yaml").write_bytes(text.encode(encoding))
        return find_daemon(tmp_path / "site.yaml")

    return find


@pytest.mark.parametrize(
    "text",
    [
        "site: a\nstate_dir: my state\n" + CABLES.replace("length_m", "lenght_m"),
        "site: a\n" + BROKEN + "# state_dir: old\nstate_dir: 'my state'  # here\n",
        "site: a\r\nstate_dir:\r\n\tmy state\r\ncables: \x01",
        'site: a\nbroker: {host: "x}\nstate_dir: my state\n',
        "site: a\n state_dir: my state\n" + CABLES,
        "site: a\nstate_dir: my state\n  broker:\n" + CABLES,
        "site: a\nstate_dri: my state\nstore: {max_mb: 5}\n" + CABLES,
        "site: a\nstate_dir my state\n" + CABLES,
        "site: a\nstate_dir: my state\nstate_dir: my state\n" + CABLES,
        "site: a\nfolder: &f my state\nstate_dir: *f\n" + CABLES,
        '{"site": "a", "state_dir": "my state", "cable": []}',
        '{\n "site": "a",\n "state_dir": "my state",\n "cables": [\n}',
    ],
)
def test_the_state_folder_is_found_beside_a_mistake(find, tmp_path, text):
    found = find(text)
    assert (found.config.site, found.config.state_dir, found.config.members) == ("a", tmp_path / "my state", ())
    assert "site.yaml:" in found.mistakes


def test_the_listener_is_found_in_any_encoding(find):
    found = find("site: a\nhttp:\n  # ours\n\n\tport: 9000\n" + BROKEN, "utf-16")
    assert (found.config.state_dir, found.config.http.port) == (None, 9000)


@pytest.mark.parametrize("lines", ["", "state_dir: a\nstate_dir: b\n", "state_dir: 'a\n", "# state_dir: a\n"])
def test_no_folder_is_guessed(find, lines):
    with pytest.raises(InputError, match=r"(?s)not valid YAML.*cannot be found"):
        find("site: a\n" + lines + BROKEN)
