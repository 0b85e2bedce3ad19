import json

from rich.console import Console

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.model.topics import Message
from shm_daemon.simulation.bridge import SimulatedBridge
from shm_daemon.simulation.demo import INCIDENTS, demo_config
from shm_daemon.simulation.demo_view import DemoView
from shm_daemon.stream.plan import CURRENT_CYCLES

NO_FORCE = {
    **dict.fromkeys(("force_kn", "frequency_hz", "compensated_force_kn", "temperature_c")),
    **{"quality": "none", "missing_fraction": 1.0, "compensation": "no_temperature"},
}


def test_the_tables_show_each_state_within_the_terminal_and_keep_text_as_text():
    config = demo_config(BrokerConfig(port=50000))
    bridge = SimulatedBridge(config.members, 0.0, 1, INCIDENTS)
    view = DemoView(config, bridge, INCIDENTS, speed=5)

    def show(topic, **body):
        view.receive(Message(f"shm/demo/{topic}", json.dumps({"t": 200.0, **body}).encode()))
        console = Console(width=80)
        with console.capture() as captured:
            console.print(view.screen())
        assert len(captured.get().splitlines()) <= 24
        return {line[:6].strip(): line for line in captured.get().splitlines()}

    def alert(member, rule, state="firing", message=""):
        return show(f"alerts/{member}/{rule}", cable=member, rule=rule, state=state, message=message)

    true_kn = bridge.true_force_kn("S3", 200.0 - CURRENT_CYCLES)
    force = {"force_kn": 1.01 * true_kn, "force_std_kn": 9.0, "frequency_hz": 1.0, "missing_fraction": 0.0}
    warm = {"compensation": "active", "compensated_force_kn": 3777.0, "temperature_c": 21.5}
    show("cables/S1/force", **NO_FORCE)
    show("cables/S3/force", quality="degraded", **force, **warm)
    show("cables/S3/trend", drift_percent=-2.5)
    show("cables/S3/fatigue", damage=1.5e-8)
    seen = {"mode": 2, "quality": "good", "frequency_hz": 3.9, "shift_percent": -5.0}
    show("structures/deck/modes", modes=[{"mode": 1, "quality": "none", "frequency_hz": None}, seen])
    alert("deck", "mode_shift_2", message="a long message " * 20)
    lines = alert("S3", "force_drift", message="[/red] 7")
    assert "none" in lines["S1"] and "no reading" in lines["S1"] and "waiting" in lines["S2"]
    cells = (f"{true_kn:.0f}", "+1.0%", "3777 kN", "-2.5%", "1.5e-08", "degraded", "force_drift")
    assert all(cell in lines["S3"] for cell in cells)
    assert "21.5 °C" in lines["Bridge"] and "[/red] 7" in lines["200 s"]
    assert all(cell in lines["deck 2"] for cell in ("3.900", "-5.0%", "mode_shift_2"))
    assert lines["deck 1"].split()[3:] == ["none"] and lines["deck 3"].split()[3:] == ["waiting"]
    assert max(map(len, view.new_lines())) <= 80
    assert "force_drift" not in alert("S3", "force_drift", "resolved")["S3"]
