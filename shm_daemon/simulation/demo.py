"""Runs the demo. The simulator, the daemon and the view meet only at the broker."""

import asyncio
import math
import shlex
import shutil
import sys
import time
from datetime import UTC, datetime

import yaml
from rich.live import Live

from shm_daemon.config.site import Config
from shm_daemon.daemon.root import Daemon
from shm_daemon.mqtt.connection import BrokerError, connect
from shm_daemon.simulation.bridge import SimulatedBridge
from shm_daemon.simulation.demo_site import CABLES_WITH_PAST, HEAD_START_S, INCIDENTS, PAST_DAYS, SEED, SPEED
from shm_daemon.simulation.demo_view import TOPICS, DemoView
from shm_daemon.simulation.past import store_past
from shm_daemon.simulation.publisher import publish_blocks
from shm_daemon.simulation.thermometers import Thermometers
from shm_daemon.util.logs import log_to_stderr
from shm_daemon.util.tasks import race
from shm_daemon.util.units import DAY_S

# Often enough to look live.
REDRAW_S = 0.25
# Seldom enough to read in a log.
PRINT_S = 2.0
# How often to look whether the daemon is online yet.
ONLINE_POLL_S = 0.05
# The report that is offered covers at least this much of the story, even just before midnight.
REPORTED_S = 3600.0


async def run_demo(config: Config, stop: asyncio.Event) -> None:
    bridge = SimulatedBridge(config.members, math.floor(time.time()), SEED, INCIDENTS)
    store_past(config, bridge, CABLES_WITH_PAST, PAST_DAYS, SEED)
    print(_offer_report(config, bridge.start), flush=True)
    whose = " and ".join(CABLES_WITH_PAST)
    past = f"The past {PAST_DAYS} days of {whose} are simulated from force levels, not from samples."
    view = DemoView(config, bridge, INCIDENTS, SPEED, [past])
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


def _offer_report(config: Config, start: float) -> str:
    """Put the configuration beside the store, where the other commands can use it, and say how."""
    assert config.state_dir
    path = config.state_dir / "demo.yaml"
    path.write_text(yaml.safe_dump(config.model_dump(mode="json", exclude_defaults=True), sort_keys=False))
    program = ["shm-daemon"] if shutil.which("shm-daemon") else [sys.executable, "-m", "shm_daemon"]
    first, last = (datetime.fromtimestamp(t, UTC).date() for t in (start - PAST_DAYS * DAY_S, start + REPORTED_S))
    return (
        "For a report, in another terminal while this runs:\n"
        f"  {shlex.join([*program, 'report', '-c', str(path)])} \\\n"
        f"    --from {first} --to {last} --out report.html"
    )


async def _listen(config: Config, view: DemoView) -> None:
    async with connect(config.broker, "shm-demo-view", view.receive) as session:
        await session.subscribe([f"shm/{config.site}/{part}" for part in TOPICS])
        await session.watch()


async def _sense(config: Config, bridge: SimulatedBridge, view: DemoView) -> None:
    while not view.online:
        await asyncio.sleep(ONLINE_POLL_S)
    thermometers = Thermometers(config, bridge.celsius)
    await publish_blocks(config, thermometers.among(bridge.blocks(HEAD_START_S)), math.inf)
    await publish_blocks(config, thermometers.among(bridge.blocks()), SPEED)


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
