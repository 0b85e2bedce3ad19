"""Publish simulated samples for every sensor of a configuration."""

import argparse
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.cli.number_types import positive_number, whole_number
from shm_daemon.formats.names import printable

if TYPE_CHECKING:
    import asyncio


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the YAML configuration")
    parser.add_argument("--speed", type=positive_number, default=1.0, metavar="X", help="times real speed (default: 1)")
    parser.add_argument(
        "--seconds", type=positive_number, metavar="N", help="stop after N simulated seconds (default: Ctrl-C)"
    )
    parser.add_argument("--seed", type=whole_number, default=0, metavar="N", help="chooses the samples (default: 0)")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.service.tasks import run_until_stopped

    return run_until_stopped(lambda stop: _simulate(args, stop))


async def _simulate(args: argparse.Namespace, stop: "asyncio.Event") -> int:
    from shm_daemon.config.loader import load_config
    from shm_daemon.service.session import BrokerError
    from shm_daemon.service.tasks import race
    from shm_daemon.simulation.bridge import SimulatedBridge, resting_force_kn
    from shm_daemon.simulation.publisher import check_publishable, publish_blocks

    config = load_config(args.config)
    check_publishable(config, config.cables)
    bridge = SimulatedBridge(config.cables, math.floor(time.time()), args.seed)
    for cable in config.cables:
        print(printable(f"{cable.id}: {resting_force_kn(cable):.6g} kN at rest, plus traffic"), flush=True)
    try:
        await race(stop.wait(), publish_blocks(config, bridge.blocks(args.seconds or math.inf), args.speed))
    except BrokerError as error:
        print(printable(str(error)), file=sys.stderr)
        return 1
    return 0
