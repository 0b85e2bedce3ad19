"""The configuration: its keys, and the loader that reads them from YAML.

A file becomes a ``Config`` in these steps, which ``loader.load_config`` runs:

1. ``document`` parses the YAML into plain data, and keeps the line of every key.
2. ``conflicts`` checks keys against each other, such as two sensors on one topic.
3. Pydantic checks each key. The sections are declared in ``site`` (the top level), ``broker``, ``http``, ``members``
   (cables and structures), ``sources`` (topics and thermometers) and ``payload``, from the types in ``values``.
4. ``loader`` words every mistake as ``file:line: key: cause``.

These work on a loaded configuration:

- ``plausibility`` warns of values that are valid but unlikely.
- ``secrets`` reads the password, certificates and token that it names.
- ``shards`` divides a site among several daemons.
- ``topics`` lists where results are published, and ``filters`` matches MQTT topic filters.

``schema`` makes the JSON Schema for editors. ``daemon_address`` finds a running daemon from a file with mistakes.
"""
