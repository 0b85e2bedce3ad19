"""Run the daemon: sensor samples in over MQTT, cable force and alerts out."""

import argparse
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import asyncio


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the YAML configuration")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.service.tasks import run_until_stopped

    return run_until_stopped(lambda stop: _serve(args.config, stop))


async def _serve(path: Path, stop: "asyncio.Event") -> int:
    """The slow imports are in here so that a signal during start-up is handled too."""
    import asyncio

    reload = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload.set)

    from shm_daemon.formats.names import printable
    from shm_daemon.service.lifecycle import Service
    from shm_daemon.service.logs import log_to_stderr
    from shm_daemon.service.store.database import InUseError

    log_to_stderr()
    try:
        await Service(path).run(stop, reload)
    except InUseError as error:
        print(printable(str(error)), file=sys.stderr)
        return 1
    return 0
