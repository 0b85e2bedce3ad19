"""Bridge cable force and alerts from accelerometers."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from shm_daemon.decomposition.api import decompose
    from shm_daemon.decomposition.result import Component, Decomposition

__version__ = "0.1.0"
__all__ = ["Component", "Decomposition", "__version__", "decompose"]

# Loaded on first use, so that a command which needs neither numpy nor scipy starts without them.
_MODULES = {
    "Component": "shm_daemon.decomposition.result",
    "Decomposition": "shm_daemon.decomposition.result",
    "decompose": "shm_daemon.decomposition.api",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})
