"""The ``shm-daemon`` command: picks a subcommand and turns its outcome into an exit status."""

import argparse
import importlib
import io
import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial

from shm_daemon import __version__
from shm_daemon.cli import daemon_commands
from shm_daemon.util.errors import InputError

# Those with a file of their own, in the order of the help. The commands to a running daemon follow them.
COMMANDS = (
    "run",
    "demo",
    "init",
    "check",
    "schema",
    "analyze",
    "simulate",
    "replay",
    "status",
    "export",
    "report",
)

EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # What shells report for a program that Ctrl-C ended.

# Our arrays are small and the cores are shared among cables, so a thread pool in BLAS only gets in the way.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

log = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    for name in _THREAD_LIMITS:
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An id in another script must not fail an ASCII terminal.
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    logging.basicConfig(stream=sys.stderr, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("shm_daemon").setLevel(logging.DEBUG if args.verbose else logging.INFO)
    try:
        status: int = args.execute(args)
        sys.stdout.flush()
    except InputError as error:
        print(error, file=sys.stderr)
        return EXIT_BAD_INPUT
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader left, as `head` does. Without this, Python would complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_FAILURE
    except Exception as error:
        log.debug("the command failed", exc_info=True)
        hint = "" if args.verbose else " (--verbose shows where)"
        print(f"shm-daemon {args.command} failed: {type(error).__name__}: {error}{hint}", file=sys.stderr)
        return EXIT_FAILURE
    return status


def _parser() -> argparse.ArgumentParser:
    # Abbreviated flags are off, since a flag added later could change what an abbreviation means.
    parser = argparse.ArgumentParser(
        prog="shm-daemon", description="Bridge cable force and alerts from accelerometers.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    parser.add_argument("-v", "--verbose", action="store_true", help="log details to standard error")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"shm_daemon.cli.{name}")
        summary = (module.__doc__ or "").strip().partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        _set_up(command, module.add_arguments, module.execute)
    for name, summary in daemon_commands.SUMMARIES.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        _set_up(command, partial(daemon_commands.add_arguments, command=name), daemon_commands.execute)
    return parser


def _set_up(
    command: argparse.ArgumentParser,
    add_arguments: Callable[[argparse.ArgumentParser], None],
    execute: Callable[[argparse.Namespace], int],
) -> None:
    command.register("action", None, _StoreOnce)
    add_arguments(command)
    # With no default of its own, so that a --verbose before the subcommand stands.
    command.add_argument(
        "-v", "--verbose", action="store_true", default=argparse.SUPPRESS, help="log details to standard error"
    )
    command.set_defaults(execute=execute)


class _StoreOnce(argparse.Action):
    """The action of an option that takes one value. It warns of a second, where argparse's own would say nothing."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, values: object, option: str | None = None
    ) -> None:
        given = vars(namespace).setdefault("_given", {})
        if given.setdefault(self.dest, values) != values:
            print(f"warning: {option} takes one value and is given twice; the last one counts", file=sys.stderr)
        setattr(namespace, self.dest, values)
