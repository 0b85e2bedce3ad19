"""The keys of the web listener."""

from shm_daemon.config.section import Section
from shm_daemon.config.values import Host, Port


class HttpConfig(Section):
    host: Host = "127.0.0.1"
    port: Port = 8080
