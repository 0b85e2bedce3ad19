import os
from contextlib import ExitStack
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

# The tests run side by side, and a thread pool in each one's BLAS would only slow them all.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("tests.support")

from tests.support.brokers import KIND, LocalBroker  # noqa: E402
from tests.support.commands import Command  # noqa: E402
from tests.support.consumer import Consumer  # noqa: E402


def pytest_report_header():
    return f"broker: {KIND}"


@pytest.fixture(scope="session")
def records():
    """The folder of reference records, which is not part of the repository."""
    folder = Path(os.environ.get("SHM_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "simulated").is_dir():
        pytest.skip(f"no reference records in {folder}; set SHM_TEST_DATA")
    return folder


@pytest.fixture
def broker(tmp_path):
    """A running broker of this test's own."""
    with LocalBroker(tmp_path) as running:
        yield running


@pytest.fixture
def consumer(broker):
    """A client that collects all that the daemon publishes."""
    with Consumer(broker) as connected:
        yield connected


@pytest.fixture
def start(tmp_path):
    """Starts ``shm-daemon`` with the given arguments, and ends it after the test."""
    with ExitStack() as commands:
        yield lambda *arguments, **options: commands.enter_context(Command(tmp_path, *arguments, **options))
