"""Validate a configuration and list its cables."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.errors import InputError
from shm_daemon.formats.names import printable

if TYPE_CHECKING:
    from shm_daemon.config.cables import CableConfig


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the YAML configuration")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.config.loader import load_config
    from shm_daemon.service.credentials import load_credentials

    config = load_config(args.config)
    cables, sensors = len(config.cables), sum(len(cable.sensors) for cable in config.cables)
    print(
        printable(
            f"{args.config} is valid: site {config.site}, broker {config.broker.host}:{config.broker.port}, "
            f"{cables} cable{'s' * (cables != 1)}, {sensors} sensor{'s' * (sensors != 1)}"
        )
    )
    rows = [("Cable", "Length", "Mass", "Design force", "Sensors", "Limits"), *map(_row, config.cables)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    for warning in config.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    try:
        load_credentials(config.broker)
    except InputError as error:  # Only a warning, since the daemon's user and environment may differ from ours.
        print(printable(f"warning: {error}"), file=sys.stderr)
    return 0


def _row(cable: "CableConfig") -> tuple[str, ...]:
    rates = "/".join(f"{rate:g}" for rate in sorted({sensor.rate_hz for sensor in cable.sensors}))
    limits = (
        ("below {:g} kN", cable.alerts.force_low_kn),
        ("above {:g} kN", cable.alerts.force_high_kn),
        ("change of {:g}%", cable.alerts.force_change_percent),
        ("vibration above {:g} m/s²", cable.alerts.vibration_high_m_s2),
        ("warning below {:g} kN", cable.alerts.force_low_warning_kn),
        ("warning above {:g} kN", cable.alerts.force_high_warning_kn),
        ("warning at a change of {:g}%", cable.alerts.force_change_warning_percent),
        ("warning at vibration above {:g} m/s²", cable.alerts.vibration_high_warning_m_s2),
    )
    return (
        printable(cable.id),
        f"{cable.length_m:g} m",
        f"{cable.mass_kg_per_m:g} kg/m",
        f"{cable.design_force_kn:g} kN" if cable.design_force_kn else "-",
        f"{len(cable.sensors)} at {rates} Hz",
        ", ".join(wording.format(limit) for wording, limit in limits if limit is not None) or "none",
    )
