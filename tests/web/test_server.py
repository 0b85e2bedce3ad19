import asyncio
import base64
import logging
import socket
import threading
from contextlib import ExitStack, suppress

import pytest
from aiohttp import web
from prometheus_client.parser import text_string_to_metric_families
from pydantic import ValidationError

from shm_daemon.config.http import HttpConfig
from shm_daemon.config.secrets import load_token
from shm_daemon.util.errors import InputError
from shm_daemon.web import guards, history
from tests.support.commands import cable
from tests.support.waiting import PATIENCE_S
from tests.support.web import Served, T, reading

TOKEN = "0123456789abcdef-secret"
ODD = 'a"\\n{b="c"} 1'


@pytest.fixture(scope="module")
def served():
    with Served(cable("A"), cable(ODD), cable("old"), cable("new")) as running:
        for name, age_s in (("A", 0), (ODD, 0), ("old", 1e6)):
            running.note(reading(name, T, [4000]), age_s)
        yield running


def closed_by_the_listener(client):
    client.settimeout(PATIENCE_S)
    with suppress(ConnectionResetError):
        return client.recv(1) == b""
    return True


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "bridge.example", "localhost.example"])
def test_a_host_beyond_loopback_needs_a_token(host):
    with pytest.raises(ValidationError, match="give a token_file or token_env"):
        HttpConfig(host=host)
    assert HttpConfig(host=host, token_env="TOKEN").host == host


@pytest.mark.parametrize("secret", [None, "secret", "a long secret with spaces", "secret" * 200])
def test_a_bad_token_is_refused_without_being_quoted(tmp_path, secret):
    if secret:
        (tmp_path / "token").write_text(secret)
    with pytest.raises(InputError, match=r"http\.token_file") as error:
        load_token(HttpConfig(token_file=tmp_path / "token"))
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:1", 200), ("[::1]:1", 200), ("127.0.0.1", 200), ("evil.example", 403), ("127.0.0.1.example", 403)],
)
def test_without_a_token_only_loopback_names_are_served(served, host, status):
    assert served.get("/api/status", headers={"Host": host}).status == status


def test_a_token_guards_all_but_the_health_check_and_is_never_logged(monkeypatch, caplog):
    def status(path, authorization):
        return guarded.get(path, headers={"Authorization": authorization, "Host": "bridge.example"}).status

    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("TOKEN", TOKEN)
    basic = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    with Served(cable("A"), http={"token_env": "TOKEN"}) as guarded:
        for path in (
            "/",
            "/static/main.js",
            "/api/status",
            "/api/history?cable=A",
            "/api/spectrum?cable=A",
            "/metrics",
        ):
            assert {status(path, wrong) for wrong in ("", f"Bearer {TOKEN[:-1]}", "Basic é", "Bearer é", TOKEN)} == {
                401
            }
            assert status(path, f"Bearer {TOKEN}") == status(path, basic) == 200
        assert guarded.get("/").headers["WWW-Authenticate"].startswith("Basic")
        assert status("/healthz", "") == 200
        with socket.create_connection(("127.0.0.1", guarded.port)) as client:
            client.sendall(f"GET / HTTP/1.1\r\nAuthorization : Bearer {TOKEN}\r\n\r\n".encode())
            assert b" 400 " in client.recv(100)
    assert TOKEN not in caplog.text


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("POST", "/api/status", 405),
        ("GET", "/static/../routes.py", 404),
        ("GET", "/api/history", 400),
        ("GET", "/api/spectrum?cable=Z", 404),
        *(("GET", f"/api/history?cable=A&{bad}", 400) for bad in ("seconds=nan", "seconds=0", "end=1e99", "end=x")),
    ],
)
def test_a_bad_request_gets_its_cause(served, method, path, status):
    reply = served.get(path, method=method)
    assert reply.status == status and reply.json["error"]
    assert "default-src 'none'" in reply.headers["Content-Security-Policy"]


@pytest.mark.parametrize(("health", "cause"), [({"connected": False}, "broker"), ({"lag_s": 99.0}, "99 s behind")])
def test_the_health_check_fails_when_the_daemon_cannot_work(health, cause):
    with Served(cable("A")) as ailing:
        assert ailing.get("/healthz").json == {"problems": []}
        ailing.set(**health)
        reply = ailing.get("/healthz")
    assert reply.status == 503 and cause in reply.json["problems"][0]


def test_metrics_have_no_force_that_is_stale_or_unknown(served):
    samples = [
        each for family in text_string_to_metric_families(served.get("/metrics").text) for each in family.samples
    ]
    assert {each.labels["cable"]: each.value for each in samples if each.name == "shm_force_kn"} == {
        "A": 4000,
        ODD: 4000,
    }
    qualities = {
        each.labels["cable"]: each.labels["quality"] for each in samples if each.name == "shm_quality" and each.value
    }
    assert qualities == {"A": "good", ODD: "good", "old": "none", "new": "none"}


def test_the_view_of_a_stale_cable_moves_on_so_that_the_silence_shows(served):
    assert served.get("/api/history", cable="A").json["end"] == T + 0.5
    assert served.get("/api/history", cable="old").json["end"] > T + 9e5


def test_idle_clients_make_room_for_the_next_and_do_not_stay(served, monkeypatch):
    with ExitStack() as stack:
        address = ("127.0.0.1", served.port)
        idle = [stack.enter_context(socket.create_connection(address)) for _ in range(guards.MAX_CONNECTIONS)]
        assert served.get("/api/status").status == 200
        idle[0].settimeout(guards.LIFETIME_S / 2)
        assert idle[0].recv(1) == b""
        monkeypatch.setattr(guards, "LIFETIME_S", 0.0)
        slow = stack.enter_context(socket.create_connection(address))
        slow.sendall(b"GET / HT")
        assert closed_by_the_listener(slow)


def test_a_disk_that_hangs_holds_up_the_history_alone(served, monkeypatch):
    reading_began, disk_is_back = threading.Event(), threading.Event()
    monkeypatch.setattr(history, "read", lambda *_: (reading_began.set(), disk_is_back.wait(PATIENCE_S)))
    client = threading.Thread(target=served.get, args=("/api/history?cable=A",))
    client.start()
    assert reading_began.wait(PATIENCE_S)
    assert served.get("/api/status").status == 200 and client.is_alive()
    disk_is_back.set()
    client.join()


def test_a_limiter_refuses_what_it_cannot_queue_or_finish(monkeypatch):
    async def crowd():
        one = guards.RequestLimiter()
        return await asyncio.gather(
            *(one.run(asyncio.Future) for _ in range(guards.MAX_WAITING + 1)), return_exceptions=True
        )

    monkeypatch.setattr(guards, "TIMEOUT_S", 0.05)
    *late, refused = asyncio.run(crowd())
    assert isinstance(refused, web.HTTPServiceUnavailable) and "too many" in refused.text
    assert {each.text for each in late} == {"the answer took too long"}
