"""Reads the password and certificates that a configuration names. No message here quotes a secret.

Reads the listener's token. No message here quotes it, or a name that may be the token typed in the wrong place.
"""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from shm_daemon.config.broker import BrokerConfig, TlsConfig
from shm_daemon.config.http import HttpConfig
from shm_daemon.config.values import CREDENTIALS
from shm_daemon.util.errors import InputError

# MQTT's own limit.
MAX_PASSWORD_BYTES = 65535


@dataclass(frozen=True)
class Credentials:
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def load_credentials(broker: BrokerConfig) -> Credentials:
    """Raises InputError with the key and the cause."""
    return Credentials(_password(broker), _context(broker.tls) if broker.tls else None)


def _password(broker: BrokerConfig) -> str | None:
    if broker.password_env:
        key = "password_env"
        # The name is not quoted either, in case it is the password, typed in the wrong place.
        if (secret := os.environb.get(broker.password_env.encode())) is None:
            raise InputError("broker.password_env: the environment has no variable of that name")
    elif broker.password_file:
        key = "password_file"
        with _readable(key, broker.password_file).open("rb") as file:
            secret = file.read(MAX_PASSWORD_BYTES + len(b"\r\n") + 1).rstrip(b"\r\n")
    else:
        return None
    if not 0 < len(secret) <= MAX_PASSWORD_BYTES:
        raise InputError(f"broker.{key}: the password must have 1 to {MAX_PASSWORD_BYTES} bytes")
    try:
        return secret.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"broker.{key}: the password is not UTF-8 text") from None


def _context(tls: TlsConfig) -> ssl.SSLContext:
    authorities = tls.ca_file and _readable("tls.ca_file", tls.ca_file)
    try:
        context = ssl.create_default_context(cafile=authorities)
    except OSError:
        raise InputError(f"broker.tls.ca_file: {authorities} holds no certificate in PEM format") from None
    if tls.cert_file:
        certificate = _readable("tls.cert_file", tls.cert_file)
        key = tls.key_file and _readable("tls.key_file", tls.key_file)
        try:
            context.load_cert_chain(certificate, key, _no_passphrase)
        except OSError as error:
            cause = getattr(error, "reason", None) or "they must be in PEM format"
            raise InputError(f"broker.tls.cert_file: cannot use {certificate} with its key: {cause}") from None
    return context


def _no_passphrase() -> NoReturn:
    """Otherwise OpenSSL would wait for someone to type it."""
    raise InputError("broker.tls.key_file: the key must not be encrypted")


def located(key: str, path: Path) -> Path:
    """The path of a secret, with systemd's folder of credentials in place of its variable."""
    if path.parts[:1] != (CREDENTIALS,):
        return path
    if not (folder := os.environ.get(CREDENTIALS.removeprefix("$"))):
        raise InputError(f"{key}: {CREDENTIALS} is not set; systemd sets it for a unit with LoadCredential=")
    return Path(folder, *path.parts[1:])


def _readable(key: str, path: Path) -> Path:
    path = located(f"broker.{key}", path)
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"broker.{key}: cannot read {path}: {error.strerror}") from None
    return path


# Attempts are not limited, so the token must be too long to guess.
MIN_CHARACTERS = 16
# Far below what a request's header may hold.
MAX_CHARACTERS = 1024


def load_token(http: HttpConfig) -> str | None:
    """Raises InputError with the key and the cause."""
    if http.token_env:
        key, secret = "token_env", os.environb.get(http.token_env.encode())
        if secret is None:
            raise InputError("http.token_env: the environment has no variable of that name")
    elif http.token_file:
        key, secret = "token_file", _read(http.token_file)
    else:
        return None
    if not re.fullmatch(rb"[!-~]{%d,%d}" % (MIN_CHARACTERS, MAX_CHARACTERS), secret.strip()):
        rule = f"{MIN_CHARACTERS} to {MAX_CHARACTERS} ASCII characters with no space"
        raise InputError(f"http.{key}: the token must be {rule}; `openssl rand -hex 24` makes one")
    return secret.strip().decode()


def _read(path: Path) -> bytes:
    try:
        with located("http.token_file", path).open("rb") as file:
            return file.read(2 * MAX_CHARACTERS)
    except OSError as error:
        raise InputError(f"http.token_file: cannot read the file: {error.strerror}") from None
