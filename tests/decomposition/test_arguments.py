import re

import numpy as np
import pytest

from shm_daemon import decompose
from shm_daemon.decomposition.arguments import check_signals

TONE = np.cos(np.arange(100.0))


@pytest.mark.parametrize(
    ("name", "value", "quoted"),
    [
        ("signals", np.append(TONE, -np.inf), "-inf at sample 100 of channel 0"),
        ("signals", TONE + 0j, "complex128"),
        ("signals", "record.csv", "'record.csv'"),
        ("signals", None, "None"),
        ("signals", [[1, 2], [3]], "[[1, 2], [3]]"),
        ("signals", [], "(0,)"),
        ("signals", TONE[:31], "got 31"),
        ("signals", np.ones((100, 3)), "(100, 3); pass its transpose"),
        ("signals", np.ones((2, 2, 50)), "(2, 2, 50)"),
        ("signals", TONE * np.nan, "not NaN, got 0"),
        ("signals", np.ones(100), "no channel that varies"),
        ("fs", 0, "got 0"),
        ("fs", np.inf, "got inf"),
        ("fs", np.nan, "got nan"),
        ("fs", "50", "got '50'"),
        ("fs", True, "got True"),
        ("components", 0, "got 0"),
        ("components", 1.5, "got 1.5"),
        ("components", True, "got True"),
        ("components", 26, "got 26"),
        ("initial_frequency", 25, "25 Hz, got 25"),
        ("initial_frequency", -1, "got -1"),
        ("initial_frequency", np.nan, "got nan"),
        ("initial_frequency", 0.1, "got 0.1"),
        ("initial_frequency", [5, 9], "got 2"),
        ("initial_frequency", [], "got 0"),
        ("initial_frequency", np.full(99, 5.0), "got 99"),
        ("initial_frequency", [np.full(99, 5.0)], "got (99,)"),
        ("initial_frequency", "low", "'low'"),
        ("periodic", "yes", "got 'yes'"),
        ("robust", None, "got None"),
    ],
)
def test_an_error_names_the_argument_and_quotes_the_value(name, value, quoted):
    with pytest.raises(ValueError, match=f"(?s)^{name} .*{re.escape(quoted)}"):
        decompose(**{"signals": TONE, "fs": 50, "components": 1, name: value})


def test_a_masked_sample_is_lost():
    np.testing.assert_array_equal(np.isnan(check_signals(np.ma.masked_greater(TONE, 0.9)))[0], TONE > 0.9)
