"""The demo's bridge, and what happens to it."""

from pathlib import Path

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.config.http import HttpConfig
from shm_daemon.config.model import Config
from shm_daemon.simulation.bridge import Incidents

# Simulated seconds in a real one: the story fits in a minute, and a small computer keeps up.
SPEED = 5.0
# Simulated seconds that are sent at once at the start, so that the first windows fill quickly.
HEAD_START_S = 70.0
SEED = 1

INCIDENTS = Incidents(breaks={"S3": 180.0}, outages={"S2-b": (100.0, 140.0)})

RATE_HZ = 50
# Id, length in m, mass in kg/m and design force in kN.
_CABLES = (("S1", 70, 45, 2900), ("S2", 95, 52, 3500), ("S3", 120, 60, 4000), ("S4", 150, 72, 5100))
# As fractions of the design force. Traffic stays below the high limit, and a broken strand ends below the low one.
_LOW_LIMIT, _HIGH_LIMIT = 0.96, 1.3


def demo_config(broker: BrokerConfig, state_dir: Path | None = None, http: HttpConfig | None = None) -> Config:
    cables = [
        {
            "id": name,
            "length_m": length_m,
            "mass_kg_per_m": mass_kg_per_m,
            "design_force_kn": force_kn,
            "sensors": [{"id": f"{name}-{side}", "rate_hz": RATE_HZ} for side in "ab"],
            "alerts": {"force_low_kn": round(_LOW_LIMIT * force_kn), "force_high_kn": round(_HIGH_LIMIT * force_kn)},
        }
        for name, length_m, mass_kg_per_m, force_kn in _CABLES
    ]
    return Config.model_validate(
        {"site": "demo", "broker": broker, "state_dir": state_dir, "http": http, "cables": cables}
    )
