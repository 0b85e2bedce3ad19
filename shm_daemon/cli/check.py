"""Validate a configuration and list what it watches, or listen to its sensors."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.cli.number_types import positive_number
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import printable

if TYPE_CHECKING:
    import asyncio

    from shm_daemon.config.site import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the YAML configuration")
    parser.add_argument(
        "--listen",
        type=positive_number,
        metavar="SECONDS",
        help="listen to the broker, and show what each sensor and thermometer sends",
    )


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.commissioning.inventory import counts, tables
    from shm_daemon.config.loader import load_config
    from shm_daemon.readers.payloads.routing import TopicRoutes

    config = load_config(args.config)
    TopicRoutes(config)  # Raises InputError if a payload's format needs a library that is missing.
    broker = f"{config.broker.host}:{config.broker.port}"
    print(printable(f"{args.config} is valid: site {config.site}, broker {broker}, {counts(config)}"))
    if not args.listen:
        print("\n\n".join(tables(config)))
    sys.stdout.flush()
    _print_warnings(config)
    _check_secrets(config, needs_broker=bool(args.listen))
    return _listen(config, args.listen) if args.listen else 0


def _print_warnings(config: "Config") -> None:
    from shm_daemon.config.plausibility import missing_limits
    from shm_daemon.config.site import kind_of

    for warning in config.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    for member in config.members:
        if missing := missing_limits(member):
            print(printable(f"warning: {kind_of(member)} {member.id}: {missing}"), file=sys.stderr)


def _check_secrets(config: "Config", needs_broker: bool) -> None:
    """A secret that this command does not need only gets a warning: the daemon's user and environment may differ."""
    from shm_daemon.config.secrets import load_credentials, load_token

    try:
        load_credentials(config.broker)
    except InputError as error:
        if needs_broker:
            raise
        print(printable(f"warning: {error}"), file=sys.stderr)
    try:
        if config.http:
            load_token(config.http)
    except InputError as error:
        print(printable(f"warning: {error}"), file=sys.stderr)


def _listen(config: "Config", seconds: float) -> int:
    """Record, and show the survey. Returns 0 only if every sensor and thermometer was heard."""
    from rich.console import Console

    from shm_daemon.commissioning.display import show
    from shm_daemon.commissioning.listener import Listener, Recording
    from shm_daemon.commissioning.survey import survey
    from shm_daemon.mqtt.connection import BrokerError
    from shm_daemon.readers.payloads.routing import TopicRoutes
    from shm_daemon.util.tasks import run_until_stopped

    recordings: list[Recording] = []

    def announce() -> None:
        print(f"listening for {seconds:g} s; Ctrl-C ends it early", file=sys.stderr, flush=True)

    async def record(stop: "asyncio.Event") -> int:
        listener = Listener(config.site, config.broker, TopicRoutes(config), on_listening=announce)
        recordings.append(await listener.record(seconds, stop))
        return 0

    try:
        run_until_stopped(record)
    except BrokerError as error:
        print(printable(str(error)), file=sys.stderr)
        return 1
    found = survey(config, recordings[0])
    show(found, Console())
    return 0 if found.all_heard else 1
