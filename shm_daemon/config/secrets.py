"""Reads the secrets that a configuration names: the broker's password and certificates, and the web server's token.

No message here quotes a secret, or a variable's name, which may be the secret typed in the wrong place.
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

MAX_PASSWORD_BYTES = 65535  # MQTT's own limit.
MIN_TOKEN_CHARACTERS = 16  # Attempts are not limited, so the token must be too long to guess.
MAX_TOKEN_CHARACTERS = 1024  # Far below what a request's header may hold.


@dataclass(frozen=True)
class Credentials:
    """What a connection to the broker needs besides the configuration."""

    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


@dataclass(frozen=True)
class _Secret:
    """A secret's bytes, and the key that led to them, such as ``http.token_file``."""

    key: str
    content: bytes = field(repr=False)


def load_credentials(broker: BrokerConfig) -> Credentials:
    """Read the broker's password and certificates. Raises InputError with the key and the cause."""
    return Credentials(password=_password(broker), tls=_tls_context(broker.tls) if broker.tls else None)


def load_token(http: HttpConfig) -> str | None:
    """Read the web server's token, if it has one. Raises InputError with the key and the cause."""
    # The path is not quoted, in case it is the token, typed in the wrong place.
    secret = _read_secret(
        "http.token", http.token_env, http.token_file, max_bytes=2 * MAX_TOKEN_CHARACTERS, quote_path=False
    )
    if secret is None:
        return None
    token = secret.content.strip()
    if not re.fullmatch(rb"[!-~]{%d,%d}" % (MIN_TOKEN_CHARACTERS, MAX_TOKEN_CHARACTERS), token):
        rule = f"{MIN_TOKEN_CHARACTERS} to {MAX_TOKEN_CHARACTERS} ASCII characters with no space"
        raise InputError(f"{secret.key}: the token must be {rule}; `openssl rand -hex 24` makes one")
    return token.decode()


def _password(broker: BrokerConfig) -> str | None:
    enough_bytes = MAX_PASSWORD_BYTES + len(b"\r\n") + 1  # To see that a password is too long.
    secret = _read_secret("broker.password", broker.password_env, broker.password_file, max_bytes=enough_bytes)
    if secret is None:
        return None
    if not 0 < len(secret.content) <= MAX_PASSWORD_BYTES:
        raise InputError(f"{secret.key}: the password must have 1 to {MAX_PASSWORD_BYTES} bytes")
    try:
        return secret.content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{secret.key}: the password is not UTF-8 text") from None


def _read_secret(
    name: str, variable: str | None, path: Path | None, *, max_bytes: int, quote_path: bool = True
) -> _Secret | None:
    """Read the secret that the key ``<name>_env`` or ``<name>_file`` leads to. A file's last line end is dropped."""
    if variable:
        key = f"{name}_env"
        content = os.environb.get(variable.encode())
        if content is None:
            raise InputError(f"{key}: the environment has no variable of that name")
        return _Secret(key, content)
    if path:
        key = f"{name}_file"
        return _Secret(key, _read_file(key, path, max_bytes, quote_path=quote_path).rstrip(b"\r\n"))
    return None


def _tls_context(tls: TlsConfig) -> ssl.SSLContext:
    authorities = _readable("broker.tls.ca_file", tls.ca_file) if tls.ca_file else None
    try:
        context = ssl.create_default_context(cafile=authorities)
    except OSError:
        raise InputError(f"broker.tls.ca_file: {authorities} holds no certificate in PEM format") from None
    if tls.cert_file:
        certificate = _readable("broker.tls.cert_file", tls.cert_file)
        key = _readable("broker.tls.key_file", tls.key_file) if tls.key_file else None
        try:
            context.load_cert_chain(certificate, key, _no_passphrase)
        except OSError as error:
            cause = getattr(error, "reason", None) or "they must be in PEM format"
            raise InputError(f"broker.tls.cert_file: cannot use {certificate} with its key: {cause}") from None
    return context


def _no_passphrase() -> NoReturn:
    """Refuse an encrypted key. Otherwise OpenSSL would wait for someone to type its passphrase."""
    raise InputError("broker.tls.key_file: the key must not be encrypted")


def _readable(key: str, path: Path) -> Path:
    """The path to give to OpenSSL, whose own errors do not say which file it could not open."""
    _read_file(key, path, max_bytes=0)
    return _located(key, path)


def _read_file(key: str, path: Path, max_bytes: int, *, quote_path: bool = True) -> bytes:
    path = _located(key, path)
    try:
        with path.open("rb") as file:
            return file.read(max_bytes)
    except OSError as error:
        shown = path if quote_path else "the file"
        raise InputError(f"{key}: cannot read {shown}: {error.strerror}") from None


def _located(key: str, path: Path) -> Path:
    """The path of a secret, with systemd's folder of credentials in place of its variable."""
    if path.parts[:1] != (CREDENTIALS,):
        return path
    if not (folder := os.environ.get(CREDENTIALS.removeprefix("$"))):
        raise InputError(f"{key}: {CREDENTIALS} is not set; systemd sets it for a unit with LoadCredential=")
    return Path(folder, *path.parts[1:])
