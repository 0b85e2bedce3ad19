"""Reads the listener's token. No message here quotes it, or a name that may be the token typed in the wrong place."""

import os
import re
from pathlib import Path

from shm_daemon.config.http import HttpConfig
from shm_daemon.errors import InputError
from shm_daemon.service.credentials import located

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
