import numpy as np
import pytest

from shm_daemon.analysis import wording
from shm_daemon.analysis.pipeline import Progress
from shm_daemon.analysis.rows import ForceRow
from shm_daemon.analysis.tally import CableTally, Distribution, GapCounter
from shm_daemon.readers.files import Record
from tests.support.signatures import force, no_force


def test_the_median_is_weighted_by_time():
    values = np.random.default_rng(0).normal(4000, 50, 1001)
    distribution = Distribution()
    for value in [*values, np.nan]:
        distribution.add(value, 1.0)
    assert distribution.median == pytest.approx(np.median(values), rel=2e-5)
    assert (distribution.range.min, distribution.range.max) == (values.min(), values.max())
    distribution.add(9000, 2000.0)
    assert distribution.median == pytest.approx(9000, rel=2e-5)


def test_labels_stay_text_and_an_unknown_reason_keeps_its_code():
    tally = CableTally(Record("text", ("a\x1b[2J",), 50.0, 1.78e9, 10.0, lambda: iter(())))
    tally.add(Progress(10, np.zeros((1, 500))))
    tally.add(object())
    tally.add(ForceRow(0, 10, "none", ("some_code",)))
    text = " ".join(wording.lines(tally.summary(), with_alerts=False))
    assert text.isprintable()
    assert "from 2026-05-28 20:26:40" in text
    assert "100% of the time: some_code" in text


@pytest.mark.parametrize("chunks", [1, 4, 7, 100])
def test_gaps_are_counted_across_chunks(chunks):
    samples = np.zeros((2, 100))
    samples[:, :3] = samples[:, 20:55] = samples[:, 99:] = samples[0, 70:80] = np.nan
    gaps = GapCounter(2)
    for chunk in np.array_split(samples, chunks, axis=1):
        gaps.add(chunk)
    assert (gaps.count, gaps.longest, gaps.lost.tolist()) == (3, 35, [49, 39])


def test_a_mean_is_told_and_so_is_a_force_that_is_gone_at_the_end():
    tally = CableTally(Record("text", ("a",), 50.0, None, 2.0, lambda: iter(())), "frequency_hz")
    for item in (no_force("no_modes"), force(averaged_s=120.0), ForceRow(0, 2, "good", (), 4000, 10, 1.08)):
        tally.add(item)
    summary = tally.summary()
    assert (summary.averaged_s.median, summary.averaged_share, summary.findings) == (120, 0.25, None)
    tally.add(no_force("no_modes", "modes_gone"))
    text = " ".join(wording.lines(tally.summary(), with_alerts=False))
    assert "a mean over 120 s" in text
    assert "The record ends with no force. The known peaks have gone" in text
    assert "change frequency_hz only" in text
