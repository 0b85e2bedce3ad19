"""Write a configuration from a cable schedule."""

import argparse
import re
import sys
from pathlib import Path

from shm_daemon.cli.number_types import positive_number
from shm_daemon.util.errors import InputError
from shm_daemon.util.text import counted, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("schedule", type=Path, metavar="SCHEDULE", help="CSV or xlsx, with a row for each cable")
    add("--out", type=Path, metavar="FILE.yaml", help="a new file for the configuration (default: standard output)")
    add("--site", metavar="ID", help="the site's id in the topics (default: from the schedule's name)")
    add("--rate", type=positive_number, metavar="HZ", help="the sensors' sample rate, where the schedule gives none")


def execute(args: argparse.Namespace) -> int:
    from shm_daemon.config.document import MAX_FILE_BYTES
    from shm_daemon.readers.schedule.cables import read_schedule
    from shm_daemon.readers.schedule.template import render_config

    site = _site_id(args.site, args.schedule)
    schedule = read_schedule(args.schedule, args.rate)
    content = render_config(schedule, args.schedule.name, site).encode()
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{args.schedule}: {len(schedule.cables):,} cables are too many for one configuration")
    if args.out:
        _write_new(args.out, content)
    else:
        sys.stdout.buffer.write(content)  # A configuration is UTF-8, whatever the terminal is.
    for note in schedule.notes:
        print(printable(f"note: {note}"), file=sys.stderr)
    if args.out:
        cables = counted(len(schedule.cables), "cable")
        print(printable(f"wrote {cables} of site {site} to {args.out}; set the broker there"))
    return 0


def _site_id(given: str | None, schedule: Path) -> str:
    """The id that ``--site`` gives, or one made of the words in the schedule's name."""
    from pydantic import TypeAdapter, ValidationError

    from shm_daemon.config.values import MAX_ID_CHARACTERS, Identifier

    site = given
    if site is None:
        site = "-".join(re.findall(r"\w+", schedule.stem.lower()))[:MAX_ID_CHARACTERS] or "bridge"
    try:
        TypeAdapter(Identifier).validate_python(site)
    except ValidationError as error:
        raise InputError(f"--site: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None
    return site


def _write_new(path: Path, content: bytes) -> None:
    """Write a file that does not exist yet. One that does is never touched."""
    try:
        file = path.open("xb")
    except FileExistsError:
        raise InputError(f"--out: {path} exists and is left as it is; remove it, or choose another name") from None
    except OSError as error:
        raise InputError(f"--out: cannot write {path}: {error.strerror}") from None
    try:
        with file:
            file.write(content)
    except BaseException:
        path.unlink()  # Half a list of cables would be a valid configuration.
        raise
