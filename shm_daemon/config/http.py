"""The ``http`` section: where the web server listens.

It only names where the token is, so a configuration can be shown. ``secrets`` reads it.
"""

import ipaddress
from typing import Self

from pydantic import Field, model_validator

from shm_daemon.config.values import Host, Location, Port, Section, Text


class HttpConfig(Section):
    """The address of the read-only web page, its API and the metrics. A host beyond loopback needs a token."""

    host: Host = Field(default="127.0.0.1", description="The address to listen on. One beyond loopback needs a token.")
    port: Port = Field(default=8080, description="The port to listen on.")
    token_file: Location | None = Field(default=None, description="The file that holds the access token.")
    token_env: Text | None = Field(default=None, description="The environment variable that holds the access token.")

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token_file and self.token_env:
            raise ValueError("give token_file or token_env, not both")
        if not (self.token_file or self.token_env or is_loopback(self.host)):
            raise ValueError(f"other computers can reach the host {self.host!r}, so give a token_file or token_env")
        return self

    def of_shard(self, number: int) -> Self:
        """The section for one shard: shard 1 has the configured port, and each of the others the next."""
        return self.model_copy(update={"port": self.port + number - 1})

    @property
    def url(self) -> str:
        """Where a client on this computer finds the listener."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"http://[{host}]:{self.port}/" if ":" in host else f"http://{host}:{self.port}/"


def is_loopback(host: str) -> bool:
    """Whether only this computer can reach ``host``.

    No name is looked up, since any but ``localhost`` may point elsewhere tomorrow.
    """
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
