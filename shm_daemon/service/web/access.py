"""Who may ask, and what a browser may do with the answer."""

import base64
import hashlib
import hmac
import re

from aiohttp import web

from shm_daemon.config.http import is_loopback

HEADERS = {
    # Trusted types with no policy make the browser refuse any text that a script tries to turn into markup.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "shm-daemon",
    "X-Content-Type-Options": "nosniff",
}

_HOST = re.compile(r"(?:\[([^]]+)\]|([^:]+))(?::\d+)?")


def admit(request: web.BaseRequest, token: str | None) -> None:
    """Raises the refusal, if there is one."""
    if token is None:
        # A foreign page can point its own name at loopback, but its requests still carry that name.
        host = _HOST.fullmatch(request.headers.get("Host", ""))
        if not (host and is_loopback(host[1] or host[2])):
            raise web.HTTPForbidden(text="without a token, the host must be localhost or a loopback address")
    elif request.path != "/healthz" and not _same(_offered(request.headers.get("Authorization", "")), token.encode()):
        challenge = {"WWW-Authenticate": 'Basic realm="shm-daemon"'}
        raise web.HTTPUnauthorized(text="give the token, as a bearer token or as the password", headers=challenge)
    if request.method not in ("GET", "HEAD"):
        raise web.HTTPMethodNotAllowed(request.method, ("GET", "HEAD"), text="this listener is read-only")


def _offered(authorization: str) -> bytes:
    """A browser asks its user for a password, so the page needs no login form, cookie or token in its address."""
    scheme, _, value = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2]
        return value.strip().encode() if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""


def _same(offered: bytes, token: bytes) -> bool:
    """Digests have one length, so the time taken does not tell the token's."""
    return hmac.compare_digest(hashlib.sha256(offered).digest(), hashlib.sha256(token).digest())
