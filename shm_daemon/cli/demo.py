"""Show a broker, a simulated bridge and the daemon at work, all on this computer."""

import argparse
import importlib.util
import logging
import shlex
import sys
from typing import TYPE_CHECKING

from shm_daemon.cli.number_types import positive_number

if TYPE_CHECKING:
    import asyncio


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=positive_number, metavar="N", help="stop after N seconds (default: Ctrl-C)")


def execute(args: argparse.Namespace) -> int:
    if importlib.util.find_spec("iotcore") is None:
        command = f"{shlex.quote(sys.executable)} -m pip install 'iotcore>=0.4'"
        print(f"the demo needs its embedded broker: {command}", file=sys.stderr)
        return 1

    from shm_daemon.util.tasks import run_until_stopped

    if not args.verbose:
        # The view tells the story, alerts included.
        logging.getLogger("shm_daemon").setLevel(logging.ERROR)
    return run_until_stopped(lambda stop: _demo(args.seconds, stop))


async def _demo(seconds: float | None, stop: "asyncio.Event") -> int:
    """Run the demo until ``stop``. The slow imports come after the timer is set, so that ``--seconds`` counts them."""
    import asyncio
    import tempfile
    from pathlib import Path

    if seconds is not None:
        asyncio.get_running_loop().call_later(seconds, stop.set)

    from shm_daemon.config.http import HttpConfig
    from shm_daemon.simulation.demo import demo_config, run_demo
    from shm_daemon.simulation.embedded_broker import embedded_broker, free_port

    with embedded_broker(free_port()) as broker, tempfile.TemporaryDirectory(prefix="shm-demo-") as folder:
        await run_demo(demo_config(broker, Path(folder), HttpConfig(port=free_port())), stop)
    return 0
