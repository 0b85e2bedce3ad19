"""The demo: its bridge, what happens to it, and the run.

The simulator, the daemon and the view meet only at the broker.
"""

import asyncio
import math
import shlex
import shutil
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import yaml
from rich.live import Live

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.config.http import HttpConfig
from shm_daemon.config.site import Config
from shm_daemon.daemon.root import Daemon
from shm_daemon.mqtt.connection import BrokerError, connect
from shm_daemon.simulation.bridge import Incidents, SimulatedBridge
from shm_daemon.simulation.demo_past import store_past
from shm_daemon.simulation.demo_view import TOPICS, DemoView
from shm_daemon.simulation.publisher import Thermometers, publish_blocks
from shm_daemon.util.logs import log_to_stderr
from shm_daemon.util.tasks import race
from shm_daemon.util.units import DAY_S

# Simulated seconds in a real one: the story fits in a minute, and a small computer keeps up.
SPEED = 5.0
# Simulated seconds that are sent at once at the start, so that the first windows fill quickly.
HEAD_START_S = 70.0
SEED = 1

INCIDENTS = Incidents(
    breaks={"S3": 180.0}, outages={"S2-b": (100.0, 140.0)}, drops={"deck": (2, 210.0)}, losses={"S1": (0.035, 18.0)}
)
# Each day of each cable delays the start. The other cables show what a new installation does.
PAST_DAYS, CABLES_WITH_PAST = 21, ("S1", "S3")

RATE_HZ = 50
# Id, length in m, mass in kg/m, design force in kN, and the low limit as a fraction of that. A broken strand ends
# below S3's. The weather stays above each, and so does the slow loss of S1, which only force_drift sees.
_CABLES = (
    ("S1", 70, 45, 2900, 0.9),
    ("S2", 95, 52, 3500, 0.9),
    ("S3", 120, 60, 4000, 0.96),
    ("S4", 150, 72, 5100, 0.9),
)
_DAMPERS = {"S4": {"position_m": 4.5}}
# As a fraction of the design force. Traffic stays below it.
_HIGH_LIMIT = 1.3
# A real bridge's owner should choose it. The broken strand takes more, and the weather less.
_CHANGE_PERCENT = 5
_DRIFT_PERCENT = 2
# Nine tenths of the mass are steel.
_STEEL_MM2_PER_KG_PER_M = 115
# An example, and no standard's.
_CURVE = {"range_mpa": 160, "slope": 4, "second_slope": 6}
# A stiff deck, whose windows last a minute. The default delay of its alert would take as long as the rest of the story.
_DECK = {
    "id": "deck",
    "modes_hz": (2.6, 4.1, 6.7),
    "sensors": [{"id": f"deck-{place}", "rate_hz": 25} for place in "abc"],
    "alerts": {"mode_shift_percent": 3, "delay_s": 20},
}

# Often enough to look live.
REDRAW_S = 0.25
# Seldom enough to read in a log.
PRINT_S = 2.0
# How often to look whether the daemon is online yet.
ONLINE_POLL_S = 0.05
# The report that is offered covers at least this much of the story, even just before midnight.
REPORTED_S = 3600.0


def demo_config(broker: BrokerConfig, state_dir: Path | None = None, http: HttpConfig | None = None) -> Config:
    """The configuration of the demo's four stays and its deck."""
    cables = [
        {
            "id": name,
            "length_m": length_m,
            "mass_kg_per_m": mass_kg_per_m,
            "design_force_kn": force_kn,
            "damper": _DAMPERS.get(name),
            "sensors": [{"id": f"{name}-{side}", "rate_hz": RATE_HZ} for side in "ab"],
            "temperature": "weather/demo/air",
            "fatigue": {"steel_area_mm2": _STEEL_MM2_PER_KG_PER_M * mass_kg_per_m, **_CURVE},
            "alerts": {
                "force_low_kn": round(low_limit * force_kn),
                "force_high_kn": round(_HIGH_LIMIT * force_kn),
                "force_change_percent": _CHANGE_PERCENT,
                "force_drift_warning_percent": _DRIFT_PERCENT,
            },
        }
        for name, length_m, mass_kg_per_m, force_kn, low_limit in _CABLES
    ]
    return Config.model_validate(
        {
            "site": "demo",
            "broker": broker,
            "state_dir": state_dir,
            "http": http,
            "cables": cables,
            "structures": [_DECK],
        }
    )


async def run_demo(config: Config, stop: asyncio.Event) -> None:
    """Run the bridge, the daemon and the view until ``stop``, or until one of them ends."""
    bridge = SimulatedBridge(config.members, math.floor(time.time()), SEED, INCIDENTS)
    store_past(config, bridge, CABLES_WITH_PAST, PAST_DAYS, SEED)
    print(_offer_report(config, bridge.start), flush=True)
    whose = " and ".join(CABLES_WITH_PAST)
    past = f"The past {PAST_DAYS} days of {whose} are simulated from force levels, not from samples."
    view = DemoView(config, bridge, INCIDENTS, SPEED, [past])
    daemon = asyncio.create_task(Daemon(config).run(stop))
    show = _draw_screen if sys.stdout.isatty() else _print_lines
    try:
        await race(
            stop.wait(), asyncio.wait([daemon]), _listen(config, view), _publish(config, bridge, view), show(view)
        )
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
    async with connect(config.broker, "shm-demo-view", view.receive) as connection:
        await connection.subscribe([f"shm/{config.site}/{part}" for part in TOPICS])
        await connection.watch()


async def _publish(config: Config, bridge: SimulatedBridge, view: DemoView) -> None:
    """Publish the bridge's samples, once the daemon is there to take them."""
    while not view.online:
        await asyncio.sleep(ONLINE_POLL_S)
    thermometers = Thermometers(config, bridge.celsius)
    await publish_blocks(config, thermometers.add_readings(bridge.blocks(HEAD_START_S)), math.inf)
    await publish_blocks(config, thermometers.add_readings(bridge.blocks()), SPEED)


async def _draw_screen(view: DemoView) -> None:
    """Keep the tables up to date on a terminal."""
    with Live(view.screen(), auto_refresh=False) as live:
        log_to_stderr()  # Now that the display has taken the stream over, log lines go above the table.
        try:
            while True:
                live.update(view.screen(), refresh=True)
                await asyncio.sleep(REDRAW_S)
        finally:
            live.stop()
            log_to_stderr()


async def _print_lines(view: DemoView) -> None:
    """Print what is new to a file or pipe, from time to time and once more at the end."""
    while True:
        try:
            await asyncio.sleep(PRINT_S)
        finally:
            for line in view.new_lines():
                print(line, flush=True)
