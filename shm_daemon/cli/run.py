"""Run the daemon: sensor samples in over MQTT, forces, modes and alerts out."""

import argparse
import re
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import asyncio

# Far beyond any site's need. To find its cables, each daemon computes a hash for each shard and cable.
MAX_SHARDS = 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the YAML configuration")
    parser.add_argument(
        "--shard", type=_shard, metavar="K/N", help="be number K of N daemons that share the cables, such as 1/2"
    )


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.util.tasks import run_until_stopped

    return run_until_stopped(lambda stop: _serve(args.config, args.shard, stop))


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text, re.ASCII)
    if not (match and 1 <= int(match[1]) <= int(match[2]) <= MAX_SHARDS):
        raise argparse.ArgumentTypeError(f"must be K/N with K from 1 to N and N up to {MAX_SHARDS}, not {text!r}")
    return int(match[1]), int(match[2])


async def _serve(path: Path, shard: tuple[int, int] | None, stop: "asyncio.Event") -> int:
    """Run the daemon until ``stop``. The slow imports are in here, so that a signal during start-up is handled too."""
    import asyncio

    reload = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload.set)

    from shm_daemon.config.shards import Shard
    from shm_daemon.daemon.service import Service
    from shm_daemon.store.database import InUseError
    from shm_daemon.util.logs import log_to_stderr
    from shm_daemon.util.text import printable

    log_to_stderr()
    try:
        await Service(path, Shard(*shard) if shard else None).run(stop, reload)
    except InUseError as error:
        print(printable(str(error)), file=sys.stderr)
        return 1
    return 0
