"""The keys of the web listener. The token is named here and read elsewhere, so a configuration can be shown."""

import ipaddress
from typing import Self

from pydantic import model_validator

from shm_daemon.config.values import Host, Location, Port, Section, Text


class HttpConfig(Section):
    """The read-only web page, its API and the metrics. A host beyond loopback needs a token."""

    host: Host = "127.0.0.1"
    port: Port = 8080
    token_file: Location | None = None
    token_env: Text | None = None

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token_file and self.token_env:
            raise ValueError("give token_file or token_env, not both")
        if not (self.token_file or self.token_env or is_loopback(self.host)):
            raise ValueError(f"other computers can reach the host {self.host!r}, so give a token_file or token_env")
        return self

    def of_shard(self, number: int) -> Self:
        """Shard 1 has the configured port, and each of the others the next."""
        return self.model_copy(update={"port": self.port + number - 1})

    @property
    def url(self) -> str:
        """Where a client on this computer finds the listener."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}/" if ":" in host else f"http://{host}:{self.port}/"


def is_loopback(host: str) -> bool:
    """No name is looked up: but for ``localhost``, any of them may point elsewhere tomorrow."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
