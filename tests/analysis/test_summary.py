import numpy as np
import pytest

from shm_daemon.analysis.rows import Row
from shm_daemon.analysis.summary import Spread, Summary
from shm_daemon.formats.files import Record


def test_the_median_is_weighted_by_time():
    values = np.random.default_rng(0).normal(4000, 50, 1001)
    spread = Spread()
    for value in [*values, np.nan]:
        spread.add(value, 1.0)
    assert spread.median == pytest.approx(np.median(values), rel=2e-5)
    assert (spread.low, spread.high) == (values.min(), values.max())
    spread.add(9000, 2000.0)
    assert spread.median == pytest.approx(9000, rel=2e-5)


def test_labels_stay_text_and_an_unknown_reason_keeps_its_code():
    summary = Summary(Record("text", ("a\x1b[2J",), 50.0, 1.78e9, 10.0, lambda: iter(())))
    summary.add(Row(0, 10, "none", ("some_code",)))
    text = " ".join(summary.lines(with_alerts=False))
    assert text.isprintable()
    assert "from 2026-05-28 20:26:40" in text
    assert "100% of the time: some_code" in text
