"""Throw-away certificates and passwords, and the mosquitto settings that demand them."""

import shutil
import subprocess

import pytest

from tests.support.brokers import MOSQUITTO

USER, PASSWORD = "daemon", "pässword with a space"

needs_tls_tools = pytest.mark.skipif(
    not (MOSQUITTO and shutil.which("mosquitto_passwd") and shutil.which("openssl")),
    reason="mosquitto or openssl is not installed",
)


def issue(folder, name, *options):
    key = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", f"{name}.key")
    command = ("openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.crt", *options)
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def secure(folder):
    """Make ca, server, client and stranger (.crt and .key) and the file password. Returns the broker's settings."""
    for authority in ("ca", "stranger"):
        issue(folder, authority, "-addext", "keyUsage=keyCertSign,digitalSignature")
    signed = ("-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE")
    issue(folder, "server", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    issue(folder, "client", *signed)
    (folder / "password").write_text(f"{PASSWORD}\n", encoding="utf-8")
    subprocess.run(["mosquitto_passwd", "-c", "-b", folder / "logins", USER, PASSWORD], check=True)
    files = {"cafile": "ca.crt", "certfile": "server.crt", "keyfile": "server.key", "password_file": "logins"}
    return [*(f"{key} {folder / name}" for key, name in files.items()), "require_certificate true"]
