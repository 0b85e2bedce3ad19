"""TLS, passwords and sessions against a real mosquitto."""

import asyncio
import signal

import pytest

from shm_daemon.cli.main import main
from shm_daemon.config.broker import BrokerConfig
from shm_daemon.config.secrets import load_credentials
from shm_daemon.model.topics import Message
from shm_daemon.mqtt.connection import BrokerError, connect
from shm_daemon.util.errors import InputError
from tests.support.brokers import LocalBroker
from tests.support.certificates import PASSWORD, USER, issue, needs_tls_tools, secure
from tests.support.commands import cable, write_config
from tests.support.consumer import Consumer
from tests.support.waiting import PATIENCE_S, wait_for

pytestmark = needs_tls_tools
protocols = pytest.mark.parametrize("protocol", ["3.1.1", "5"])


@pytest.fixture
def guarded(tmp_path, monkeypatch):
    """A broker that wants a client certificate and a password. The files are in the working directory."""
    monkeypatch.chdir(tmp_path)
    with LocalBroker(tmp_path, *secure(tmp_path)) as running:
        yield running


def tls(ca="ca", client="client"):
    return {"ca_file": f"{ca}.crt"} | ({"cert_file": f"{client}.crt", "key_file": f"{client}.key"} if client else {})


def login(broker, **keys):
    usual = {"port": broker.config.port, "username": USER, "password_file": "password", "tls": tls()}
    return BrokerConfig.model_validate(usual | keys)


def run(job):
    return asyncio.run(asyncio.wait_for(job, PATIENCE_S))


@protocols
def test_a_persistent_session_over_tls_gets_all_that_was_sent_while_it_was_away(guarded, protocol):
    broker = login(guarded, protocol=protocol)
    sent = [Message("t", bytes([number % 256]) * (1 + 97 * number)) for number in range(300)]
    received = []

    async def job():
        async with connect(broker, "away", persistent=True) as session:
            await session.subscribe(["t"])
        async with connect(broker, "sensor") as session:
            for message in sent:
                await session.publish(message)
            await session.flush()
        async with connect(broker, "away", received.append, persistent=True):
            while len(received) < len(sent):
                await asyncio.sleep(0.01)

    run(job())
    assert received == sent


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"password_file": "ca.crt"}, "refused us: Not authorized"),
        ({"password_file": "ca.crt", "protocol": "5"}, "refused us: Not authorized"),
        ({"tls": tls(ca="stranger")}, "its certificate is not accepted: .*(issuer|self.signed)"),
        ({"tls": tls(client=None) | {"ca_file": None}}, "its certificate is not accepted"),
        ({"host": "localhost"}, "its certificate is not accepted: Hostname mismatch"),
        ({"tls": tls(client=None)}, "does it accept our certificate"),
        ({"tls": tls(client="stranger")}, "does it accept our certificate"),
        ({"tls": None}, "does it expect TLS"),
    ],
)
def test_a_refusal_names_its_cause(guarded, keys, cause):
    async def job():
        async with connect(login(guarded, **keys), "test"):
            pass

    with pytest.raises(BrokerError, match=cause):
        run(job())


def test_mqtt_5_tells_of_a_denied_message(tmp_path, caplog):
    (tmp_path / "rights").write_text("topic readwrite open\n")
    taken = []

    async def job(broker):
        async with connect(broker.config.model_copy(update={"protocol": "5"}), "test") as session:
            for topic in ("closed", "open"):
                await session.publish(Message(topic, b"x"), taken.append)
            await session.flush()

    with LocalBroker(tmp_path, f"acl_file {tmp_path / 'rights'}") as broker:
        run(job(broker))
    assert taken == [False, True]
    assert caplog.messages == ["the broker refuses our message on closed: Not authorized"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"password_file": "absent"}, "password_file: cannot read absent: No such file"),
        ({"password_file": "empty"}, "password_file: the password must have"),
        ({"password_file": "$CREDENTIALS_DIRECTORY/password"}, "CREDENTIALS_DIRECTORY is not set"),
        ({"password_env": "hunter2"}, "password_env: the environment has no variable of that name$"),
        ({"tls": {"ca_file": "a.key"}}, "ca_file: a.key holds no certificate"),
        ({"tls": {"cert_file": "a.crt", "key_file": "b.key"}}, "cert_file: cannot use a.crt .*MISMATCH"),
        ({"tls": {"cert_file": "a.crt"}}, "cert_file: cannot use a.crt"),
    ],
)
def test_a_secret_that_cannot_be_used_is_named_by_its_key(tmp_path, monkeypatch, keys, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    (tmp_path / "empty").write_text("\n")
    issue(tmp_path, "a")
    issue(tmp_path, "b")
    with pytest.raises(InputError, match=cause):
        load_credentials(BrokerConfig.model_validate({"username": USER, **keys}))


def test_the_daemon_logs_a_wrong_password_without_showing_it_and_works_with_the_right_one(
    tmp_path, guarded, start, monkeypatch
):
    def configure(**keys):
        keys = {"username": USER, "protocol": 5, "tls": tls(), **keys}
        return write_config(tmp_path, guarded, cable("C", design_force_kn=4000), login=keys)

    def prepare(client):
        client.tls_set("ca.crt", "client.crt", "client.key")
        client.username_pw_set(USER, PASSWORD)

    path = configure(password_env="SECRET")
    daemon = start("run", "-v", "-c", path, env={"SECRET": "mistyped", "CREDENTIALS_DIRECTORY": str(tmp_path)})
    wait_for(lambda: "refused us: Not authorized" in daemon.stderr, "the cause")
    configure(password_file="$CREDENTIALS_DIRECTORY/password")
    daemon.process.send_signal(signal.SIGHUP)
    with Consumer(guarded, prepare=prepare) as consumer:
        consumer.wait_for_state("online")
        monkeypatch.setenv("SECRET", PASSWORD)
        simulate = start("simulate", "-c", configure(password_env="SECRET"), "--speed", 1000, "--seconds", 90)
        assert simulate.wait() == 0
        assert consumer.wait_for_force("C")["force_kn"] == pytest.approx(4000, rel=0.15)
    (tmp_path / "record.csv").write_text("x,y\n" + "0.1,0.3\n0.2,-0.1\n" * 50)
    assert main(f"replay record.csv -c {path} --cable C --rate 50 --speed 1000".split()) == 0
    assert "mistyped" not in daemon.stderr and "with a space" not in daemon.stderr + simulate.stderr
