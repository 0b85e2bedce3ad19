"""The demo's bridge, and what happens to it."""

from pathlib import Path

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.config.http import HttpConfig
from shm_daemon.config.site import Config
from shm_daemon.simulation.bridge import Incidents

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


def demo_config(broker: BrokerConfig, state_dir: Path | None = None, http: HttpConfig | None = None) -> Config:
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
