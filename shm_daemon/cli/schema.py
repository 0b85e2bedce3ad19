"""Print the configuration's JSON Schema, for editors."""

import argparse
import json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.config.schema import json_schema

    print(json.dumps(json_schema(), indent=2))
    return 0
