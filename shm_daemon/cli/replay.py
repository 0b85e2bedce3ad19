"""Publish a recorded file as the samples of one cable's or structure's sensors."""

import argparse
import math
import sys
import time
from pathlib import Path

from shm_daemon.cli.number_types import positive_number
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import printable, suggestion


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the record, in any format that analyze reads")
    parser.add_argument("-c", "--config", required=True, type=Path, metavar="FILE", help="the YAML configuration")
    parser.add_argument("--cable", "--structure", required=True, metavar="ID", help="whose sensors get the columns")
    parser.add_argument("--speed", type=positive_number, default=1.0, metavar="X", help="times real speed (default: 1)")
    parser.add_argument("--rate", type=positive_number, metavar="HZ", help="the sample rate of a file with no times")
    parser.add_argument(
        "--columns", metavar="A,B", help="one column for each sensor, in their order (default: every signal column)"
    )


def execute(args: argparse.Namespace) -> int:
    import asyncio

    from shm_daemon.config.loader import load_config
    from shm_daemon.mqtt.connection import BrokerError
    from shm_daemon.readers.files import open_record
    from shm_daemon.simulation.publisher import check_publishable, check_replayable, publish_blocks, record_blocks

    config = load_config(args.config)
    members = {member.id: member for member in config.members}
    if args.cable not in members:
        kind = "cable or structure" if config.structures else "cable"
        raise InputError(f"{args.config}: there is no {kind} {args.cable!r}; {suggestion(args.cable, members)}")
    member = members[args.cable]
    check_publishable(config, [member])
    record = open_record(args.file, args.rate, None if args.columns is None else args.columns.split(","))
    try:
        check_replayable(record, member)
    except InputError as error:
        raise InputError(f"{args.file}: {error}") from None
    for note in record.notes:
        print(printable(f"note: {note}"), file=sys.stderr)

    start = math.floor(time.time()) if record.start is None else record.start
    try:
        count = asyncio.run(publish_blocks(config, record_blocks(record, member, start), args.speed))
    except BrokerError as error:
        print(printable(str(error)), file=sys.stderr)
        return 1
    print(printable(f"{member.id}: published {record.duration_s:g} s in {count} blocks, from t = {start:.3f}"))
    return 0
