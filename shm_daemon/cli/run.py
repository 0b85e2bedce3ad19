"""Run the daemon: sensor samples in over MQTT, cable force and alerts out."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import asyncio

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the YAML configuration")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.service.tasks import run_until_stopped

    return run_until_stopped(lambda stop: _serve(args.config, stop))


async def _serve(path: Path, stop: "asyncio.Event") -> int:
    """The slow imports are in here so that a signal during start-up is a clean stop too."""
    from shm_daemon.config.loader import load_config
    from shm_daemon.service.daemon import Daemon
    from shm_daemon.service.logs import log_to_stderr

    config = load_config(path)
    log_to_stderr()
    for warning in config.warnings:
        log.warning("%s", warning)
    await Daemon(config).run(stop)
    return 0
