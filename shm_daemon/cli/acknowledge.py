"""Mark an open alert of the running daemon as seen."""

import argparse

from shm_daemon.cli.daemon_commands import add_target, tell_daemon


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_target(parser, rule=True)


def execute(args: argparse.Namespace) -> int:
    return tell_daemon(args, "acknowledge", args.rule)
