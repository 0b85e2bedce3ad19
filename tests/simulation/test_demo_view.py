import json

from rich.console import Console

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.service.session import Message
from shm_daemon.simulation.bridge import SimulatedBridge
from shm_daemon.simulation.demo_site import INCIDENTS, demo_config
from shm_daemon.simulation.demo_view import DemoView
from shm_daemon.stream.plan import CURRENT_CYCLES


def test_the_table_shows_each_state_and_keeps_text_as_text():
    config = demo_config(BrokerConfig(port=50000))
    bridge = SimulatedBridge(config.cables, 0.0, 1, INCIDENTS)
    view = DemoView(config, bridge, INCIDENTS, speed=5)

    def show(**body):
        view.receive(Message("", json.dumps({"t": 200.0, **body}).encode()))
        console = Console(width=80)
        with console.capture() as captured:
            console.print(view.screen())
        return {line.split()[0]: line for line in captured.get().splitlines() if line.strip()}

    true_kn = bridge.true_force_kn("S3", 200.0 - CURRENT_CYCLES)
    show(cable="S1", quality="none", force_kn=None, frequency_hz=None, missing_fraction=1.0)
    show(cable="S3", quality="good", force_kn=1.01 * true_kn, force_std_kn=9.0, frequency_hz=1.0, missing_fraction=0.0)
    lines = show(cable="S3", rule="force_low", state="firing", message="[/red] 7")
    assert "none" in lines["S1"] and "waiting" in lines["S2"]
    assert all(cell in lines["S3"] for cell in (f"{true_kn:.0f}", "+1.0%", "good", "force_low"))
    assert "[/red] 7" in lines["200"]
    assert "force_low" not in show(cable="S3", rule="force_low", state="resolved", message="")["S3"]
