"""The error that stands for a mistake in what the user gave us."""


class InputError(ValueError):
    """Bad arguments, configuration or input. The message names the place and the cause; commands exit with 2."""
