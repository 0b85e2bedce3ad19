"""The command line.

``main`` parses the arguments, calls the subcommand, and turns its outcome into an exit status. Each subcommand is the
file of its name, with ``add_arguments(parser)`` and ``execute(args) -> int``, and the first line of its docstring is
its help. Only ``acknowledge``, ``shelve`` and ``rebaseline`` share a file, ``daemon_commands``.

The other files serve the commands: ``cable_options`` and ``store_options`` declare groups of flags, ``number_types``
checks numbers, and ``progress_bar`` is the bar of ``analyze``.

A command imports numpy and other slow packages inside its functions, so that ``--help`` is instant.
"""
