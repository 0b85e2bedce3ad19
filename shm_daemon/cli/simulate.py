"""Publish simulated samples for every sensor and thermometer of a configuration."""

import argparse
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.cli.number_types import positive_number, whole_number
from shm_daemon.util.text import printable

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
    from shm_daemon.util.tasks import run_until_stopped

    return run_until_stopped(lambda stop: _simulate(args, stop))


async def _simulate(args: argparse.Namespace, stop: "asyncio.Event") -> int:
    from shm_daemon.config.loader import load_config
    from shm_daemon.mqtt.connection import BrokerError
    from shm_daemon.simulation.bridge import SimulatedBridge, resting_force_kn
    from shm_daemon.simulation.publisher import Thermometers, check_publishable, publish_blocks
    from shm_daemon.util.tasks import race

    config = load_config(args.config)
    check_publishable(config, config.members)
    bridge = SimulatedBridge(config.members, math.floor(time.time()), args.seed)
    thermometers = Thermometers(config, bridge.celsius)
    for note in thermometers.notes:
        print(printable(f"note: {note}"), file=sys.stderr)
    for cable in config.cables:
        loads = "traffic and weather" if cable.temperature else "traffic"
        print(printable(f"{cable.id}: {resting_force_kn(cable):.6g} kN at rest, plus {loads}"))
    for structure in config.structures:
        modes = ", ".join(f"{hz:.4g}" for hz in bridge.true_modes_hz(structure.id, bridge.start))
        print(printable(f"{structure.id}: modes at {modes} Hz"))
    for topic in thermometers.topics:
        print(printable(f"{topic}: {bridge.celsius(bridge.start):.1f} °C at the start"))
    sys.stdout.flush()
    blocks = thermometers.add_readings(bridge.blocks(args.seconds or math.inf))
    try:
        await race(stop.wait(), publish_blocks(config, blocks, args.speed))
    except BrokerError as error:
        print(printable(str(error)), file=sys.stderr)
        return 1
    return 0
