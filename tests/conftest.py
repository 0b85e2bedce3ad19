import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def records():
    """The folder of reference records, which is not part of the repository."""
    folder = Path(os.environ.get("SHM_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "simulated").is_dir():
        pytest.skip(f"no reference records in {folder}; set SHM_TEST_DATA")
    return folder
