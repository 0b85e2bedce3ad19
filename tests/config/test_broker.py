import pytest

from shm_daemon.config.loader import load_config
from shm_daemon.util.errors import InputError

CABLES = "site: a\ncables: [{id: S1, length_m: 9, mass_kg_per_m: 9, sensors: [{id: a, rate_hz: 50}]}]\n"


def load(folder, text):
    (folder / "site.yaml").write_text(CABLES + text)
    return load_config(folder / "site.yaml")


def test_paths_start_at_the_file_and_tls_has_its_own_port(tmp_path):
    config = load(tmp_path, "state_dir: state\nbroker: {protocol: 5, persistent_session: False, tls: {ca_file: ca}}")
    broker = config.broker
    assert (config.state_dir, broker.tls.ca_file) == (tmp_path / "state", tmp_path / "ca")
    assert (broker.port, broker.protocol, broker.persistent_session) == (8883, "5", False)
    assert load(tmp_path, "broker:\n  port: 1884\n  tls:\n").broker.port == 1884


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("broker: {username: u, password: hunter2}", "broker.password: a password does not belong in this file"),
        ("broker: {password_file: p}", "needs a username"),
        ("broker: {username: u, password_file: p, password_env: P}", "not both"),
        ("broker: {protocol: 4}", "must be '3.1.1' or '5'"),
        ("broker: {persistent_session: maybe}", "must be true or false"),
        ("broker: {tls: {key_file: k}}", "needs a cert_file"),
        ("store: {max_mb: 0}", "store.max_mb: must be at least 1"),
        ("state_dir: ' '", "state_dir: must be a path"),
        pytest.param("a: [" + "1," * 600_000 + "]", "more than 500,000 keys and values", id="many values"),
    ],
)
def test_a_mistake_is_one_line_that_shows_no_password(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"^[^\n]*:3: [^\n]*{cause}[^\n]*$") as refusal:
        load(tmp_path, text)
    assert "hunter2" not in str(refusal.value)
