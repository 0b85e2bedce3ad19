"""The ``broker`` section: how to reach the MQTT broker.

It only names where the secrets are, so a configuration can be shown. ``secrets`` reads them.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from shm_daemon.config.values import Boolean, Host, Integer, Location, Port, Section, Text

PLAIN_PORT = 1883
TLS_PORT = 8883


class TlsConfig(Section):
    """The certificates for TLS. ``cert_file`` may hold its key too."""

    ca_file: Location | None = Field(default=None, description="The authorities to trust. Default: the system's.")
    cert_file: Location | None = Field(default=None, description="The client's certificate.")
    key_file: Location | None = Field(default=None, description="The certificate's key, if that is a file apart.")

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        return self


class BrokerConfig(Section):
    """The broker's address, the MQTT session and the login."""

    host: Host = Field(default="127.0.0.1", description="A name or address, with no scheme or port.")
    port: Port = Field(default=PLAIN_PORT, description="1883, or 8883 with tls.")
    client_id: Text | None = Field(
        default=None, description="Must be unique on the broker. Default: shm-daemon-<site>."
    )
    keepalive_s: Annotated[Integer, Field(ge=1, le=65535)] = Field(
        default=30, description="The MQTT keep-alive, in whole seconds."
    )
    protocol: Literal["3.1.1", "5"] = Field(
        default="3.1.1", description="The MQTT version. 5 also reports a denied message."
    )
    persistent_session: Boolean = Field(
        default=True, description="Whether the broker collects samples while the daemon is away."
    )
    username: Text | None = Field(default=None, description="The name to log in with.")
    password_file: Location | None = Field(default=None, description="The file that holds the password.")
    password_env: Text | None = Field(default=None, description="The environment variable that holds the password.")
    tls: TlsConfig | None = Field(default=None, description="Turns TLS on, even with no key under it.")

    @model_validator(mode="before")
    @classmethod
    def _default_to_tls_port(cls, data: object) -> object:
        if isinstance(data, dict) and data.get("tls") is not None:
            return {"port": TLS_PORT, **data}
        return data

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("a password needs a username")
        return self
