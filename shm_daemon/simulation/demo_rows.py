"""The demo's figures as text: each cable's and mode's latest messages, beside the simulator's truth."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field
from typing import Any

from shm_daemon.simulation.bridge import SimulatedBridge
from shm_daemon.stream.plan import CURRENT_CYCLES

Body = Mapping[str, Any]
"""A decoded message."""


@dataclass(frozen=True)
class Row:
    """``t`` is None before the first result. ``figures`` are those that are known, by their names in a line."""

    name: str
    t: float | None
    quality: str
    alerts: str
    figures: Mapping[str, str] = field(default_factory=dict)


def cable_row(bridge: SimulatedBridge, cable: str, latest: Mapping[str, Body], firing: Set[str]) -> Row:
    """``latest`` has the cable's messages by the last part of their topics."""
    figures: dict[str, str] = {}
    if force := latest.get("force"):
        # The current force is that of a moment just before the window's end.
        lag_s = CURRENT_CYCLES / force["frequency_hz"] if force["frequency_hz"] else 0.0
        true_kn = bridge.true_force_kn(cable, force["t"] - lag_s)
        figures |= {"true": f"{true_kn:.0f}", "lost": f"{force['missing_fraction']:.0%}"}
        if force["force_kn"] is not None:
            figures["estimate"] = f"{force['force_kn']:.0f} ± {force['force_std_kn']:2.0f}"
            figures["error"] = f"{force['force_kn'] / true_kn - 1:+.1%}"
        if force["temperature_c"] is not None:
            figures["temperature"] = f"{force['temperature_c']:.1f} °C"
        if force["compensated_force_kn"] is not None:
            figures["compensated"] = f"{force['compensated_force_kn']:.0f} kN"
        elif force["compensation"] != "active":
            figures["compensated"] = "learning" if force["compensation"] == "learning" else "no reading"
    if (percent := latest.get("trend", {}).get("drift_percent")) is not None:
        figures["drift"] = f"{percent:+.1f}%"
    if totals := latest.get("fatigue"):
        figures["Miner"] = f"{totals['damage']:.1e}" if totals["damage"] else "0"
    t, quality = (force["t"], force["quality"]) if force else (None, "waiting")
    return Row(cable, t, quality, " ".join(sorted(firing)), figures)


def mode_rows(bridge: SimulatedBridge, structure: str, result: Body | None, firing: Set[str]) -> Iterator[Row]:
    """An alert that is no single mode's stands beside each."""
    modes = {mode["mode"]: mode for mode in result["modes"]} if result else {}
    common = {rule for rule in firing if not rule.startswith("mode_shift_")}
    t = result["t"] if result else None
    for number, true_hz in enumerate(bridge.true_modes_hz(structure, t or bridge.start), start=1):
        figures, mode = {"true": f"{true_hz:.3f}"}, modes.get(number)
        if mode and mode["frequency_hz"] is not None:
            figures["estimate"] = f"{mode['frequency_hz']:.3f}"
            figures["error"] = f"{mode['frequency_hz'] / true_hz - 1:+.1%}"
            figures["shift"] = "learning" if mode["shift_percent"] is None else f"{mode['shift_percent']:+.1f}%"
        alerts = " ".join(sorted(common | ({f"mode_shift_{number}"} & set(firing))))
        yield Row(f"{structure} {number}", t, mode["quality"] if mode else "waiting", alerts, figures)
