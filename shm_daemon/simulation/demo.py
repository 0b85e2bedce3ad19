"""Runs the demo. The simulator, the daemon and the view meet only at the broker."""

import asyncio
import math
import sys
import time

from rich.live import Live

from shm_daemon.config.model import Config
from shm_daemon.service.daemon import Daemon
from shm_daemon.service.logs import log_to_stderr
from shm_daemon.service.session import BrokerError, connect
from shm_daemon.service.tasks import race
from shm_daemon.simulation.bridge import SimulatedBridge
from shm_daemon.simulation.demo_site import HEAD_START_S, INCIDENTS, SEED, SPEED
from shm_daemon.simulation.demo_view import DemoView
from shm_daemon.simulation.publisher import publish_blocks

# Often enough to look live.
REDRAW_S = 0.25
# Seldom enough to read in a log.
PRINT_S = 2.0
# How often to look whether the daemon is online yet.
ONLINE_POLL_S = 0.05


async def run_demo(config: Config, stop: asyncio.Event) -> None:
    bridge = SimulatedBridge(config.cables, math.floor(time.time()), SEED, INCIDENTS)
    view = DemoView(config, bridge, INCIDENTS, SPEED)
    daemon = asyncio.create_task(Daemon(config).run(stop))
    show = _draw if sys.stdout.isatty() else _print
    try:
        await race(stop.wait(), asyncio.wait([daemon]), _listen(config, view), _sense(config, bridge, view), show(view))
    except BrokerError:
        # A signal to the whole process group takes the broker down first.
        if not stop.is_set():
            raise
    finally:
        stop.set()
        await daemon


async def _listen(config: Config, view: DemoView) -> None:
    async with connect(config.broker, "shm-demo-view", view.receive) as session:
        await session.subscribe([f"shm/{config.site}/{part}" for part in ("cables/+/force", "alerts/+/+", "status")])
        await session.watch()


async def _sense(config: Config, bridge: SimulatedBridge, view: DemoView) -> None:
    while not view.online:
        await asyncio.sleep(ONLINE_POLL_S)
    await publish_blocks(config, bridge.blocks(HEAD_START_S), math.inf)
    await publish_blocks(config, bridge.blocks(), SPEED)


async def _draw(view: DemoView) -> None:
    with Live(view.screen(), auto_refresh=False) as live:
        log_to_stderr()  # Now that the display has taken the stream over, log lines go above the table.
        try:
            while True:
                live.update(view.screen(), refresh=True)
                await asyncio.sleep(REDRAW_S)
        finally:
            live.stop()
            log_to_stderr()


async def _print(view: DemoView) -> None:
    while True:
        try:
            await asyncio.sleep(PRINT_S)
        finally:
            for line in view.new_lines():
                print(line, flush=True)
