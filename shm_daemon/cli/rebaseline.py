"""Accept a cable's force or a structure's modes as the new baseline and reference, as after re-tensioning."""

import argparse

from shm_daemon.cli.daemon_commands import add_target, tell_daemon


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser, rule=False)


def execute(args: argparse.Namespace) -> int:
    return tell_daemon(args, "rebaseline")
