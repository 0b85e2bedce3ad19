"""Validate a configuration and list its cables, or listen to its sensors."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from shm_daemon.cli.number_types import positive_number
from shm_daemon.errors import InputError
from shm_daemon.formats.names import printable

if TYPE_CHECKING:
    import asyncio

    from shm_daemon.config.cables import CableConfig
    from shm_daemon.config.model import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the YAML configuration")
    parser.add_argument(
        "--listen",
        type=positive_number,
        metavar="SECONDS",
        help="listen to the broker, and show what each sensor sends",
    )


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.config.loader import load_config
    from shm_daemon.formats.payloads.routing import Routes
    from shm_daemon.service.credentials import load_credentials
    from shm_daemon.service.web.token import load_token

    config = load_config(args.config)
    Routes(config)  # A format may need a library.
    cables, sensors = len(config.cables), sum(len(cable.sensors) for cable in config.cables)
    print(
        printable(
            f"{args.config} is valid: site {config.site}, broker {config.broker.host}:{config.broker.port}, "
            f"{cables} cable{'s' * (cables != 1)}, {sensors} sensor{'s' * (sensors != 1)}"
        )
    )
    if not args.listen:
        _list_cables(config)
    sys.stdout.flush()
    for warning in config.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    try:
        load_credentials(config.broker)
    except InputError as error:
        if args.listen:
            raise
        # Only a warning, since the daemon's user and environment may differ from ours.
        print(printable(f"warning: {error}"), file=sys.stderr)
    try:
        if config.http:
            load_token(config.http)
    except InputError as error:
        print(printable(f"warning: {error}"), file=sys.stderr)
    return _listen(config, args.listen) if args.listen else 0


def _listen(config: "Config", seconds: float) -> int:
    from rich.console import Console

    from shm_daemon.commissioning.listener import Listener, Recording
    from shm_daemon.commissioning.report import show
    from shm_daemon.commissioning.survey import survey
    from shm_daemon.formats.payloads.routing import Routes
    from shm_daemon.service.session import BrokerError
    from shm_daemon.service.tasks import run_until_stopped

    recordings: list[Recording] = []

    def announce() -> None:
        print(f"listening for {seconds:g} s; Ctrl-C ends it early", file=sys.stderr, flush=True)

    async def record(stop: "asyncio.Event") -> int:
        recordings.append(await Listener(config.site, config.broker, Routes(config), announce).record(seconds, stop))
        return 0

    try:
        run_until_stopped(record)
    except BrokerError as error:
        print(printable(str(error)), file=sys.stderr)
        return 1
    found = survey(config, recordings[0])
    show(found, Console())
    return 0 if all(sensor.samples for sensor in found.sensors) else 1


def _list_cables(config: "Config") -> None:
    rows = [("Cable", "Length", "Mass", "Design force", "Sensors", "Limits"), *map(_row, config.cables)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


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
