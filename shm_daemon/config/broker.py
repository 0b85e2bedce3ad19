"""The keys of the link to the broker. Secrets are named here and read elsewhere, so a configuration can be shown."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from shm_daemon.config.values import Boolean, Host, Integer, Location, Port, Section, Text

PLAIN_PORT = 1883
TLS_PORT = 8883


class TlsConfig(Section):
    """Without ``ca_file``, the system's authorities are trusted. ``cert_file`` may hold its key too."""

    ca_file: Location | None = None
    cert_file: Location | None = None
    key_file: Location | None = None

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        return self


class BrokerConfig(Section):
    host: Host = "127.0.0.1"
    port: Port = PLAIN_PORT
    client_id: Text | None = None
    keepalive_s: Annotated[Integer, Field(ge=1, le=65535)] = 30
    protocol: Literal["3.1.1", "5"] = "3.1.1"
    persistent_session: Boolean = True
    username: Text | None = None
    password_file: Location | None = None
    password_env: Text | None = None
    tls: TlsConfig | None = None

    @model_validator(mode="before")
    @classmethod
    def _usual_port(cls, data: object) -> object:
        return {"port": TLS_PORT, **data} if isinstance(data, dict) and data.get("tls") is not None else data

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("a password needs a username")
        return self
