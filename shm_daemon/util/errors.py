"""The error for a mistake in what the user gave us, and the import of optional libraries, which raises it."""

import importlib
import shlex
import sys
from types import ModuleType

# What pip calls each module's library.
_LIBRARIES = {
    "distributed": "dask[distributed]",
    "google.protobuf": "protobuf",
    "matplotlib": "matplotlib",
    "nptdms": "npTDMS",
    "openpyxl": "openpyxl",
    "pyuff": "pyuff",
}


class InputError(ValueError):
    """Bad arguments, configuration or input. The message names the place and the cause; commands exit with 2."""


def require(module: str, job: str) -> ModuleType:
    """Import ``module``, or raise InputError with the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        command = shlex.join([sys.executable, "-m", "pip", "install", _LIBRARIES[module]])
        raise InputError(f"{job} needs a library that is not installed: {command}") from None
