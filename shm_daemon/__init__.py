"""Bridge cable force and alerts from accelerometers."""

__version__ = "0.1.0"
