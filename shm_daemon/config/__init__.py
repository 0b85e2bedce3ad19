"""The configuration: its keys, and the loader that reads them from YAML."""
