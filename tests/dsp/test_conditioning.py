import numpy as np
import pytest

from shm_daemon.dsp.conditioning import condition, flat_runs
from shm_daemon.simulation.loads import Loads
from tests.support.cables import errors, rms, simulate, track_all, window_of

TRAFFIC = Loads(4000, seed=5)
CLEAN = simulate(120, TRAFFIC)[0]
RANDOM = np.random.default_rng(3)
IN_RUNS = np.repeat(RANDOM.random(300) < 0.15, 20)
SCATTERED = RANDOM.random(6000) < 0.3
RARE = RANDOM.random(6000) < 0.02


def held(lost):
    return CLEAN[np.maximum.accumulate(np.where(lost, 0, np.arange(len(lost))))]


@pytest.mark.parametrize(
    ("record", "missing", "outliers"),
    [
        (CLEAN, 0, 0),
        (np.where(IN_RUNS, np.nan, CLEAN), IN_RUNS.mean(), 0),
        (np.where(IN_RUNS, 0, CLEAN + 9.81), IN_RUNS.mean(), 0),
        (np.where(IN_RUNS, -9999, CLEAN), IN_RUNS.mean(), 0),
        (held(IN_RUNS), IN_RUNS.mean(), 0),
        (np.where(SCATTERED, np.nan, CLEAN), SCATTERED.mean(), 0),
        (np.where(RARE, np.inf, CLEAN), RARE.mean(), 0),
        (CLEAN + RARE * RANDOM.choice([-1, 1], 6000), 0, RARE.mean()),
        (np.where(RARE, 1e30, CLEAN), 0, RARE.mean()),
        (CLEAN + np.linspace(0, 50, 6000), 0, 0),
    ],
    ids=["clean", "nulls", "zeros", "sentinel", "held", "scattered", "infinite", "spikes", "wild", "drift"],
)
def test_faults_are_counted_and_leave_the_force_alone(record, missing, outliers):
    recording = condition(window_of([record]))
    assert recording.missing_fraction == pytest.approx(missing, abs=0.01)
    assert recording.outlier_fraction == pytest.approx(outliers, abs=0.003)
    tracks = track_all([record], hop_s=20)
    assert {track.quality for track in tracks} == {"good"}
    assert rms(np.concatenate([errors(track, TRAFFIC) for track in tracks])) < 0.005


def test_the_repair_is_far_closer_than_the_mean():
    (channel,) = condition(window_of([np.where(SCATTERED, np.nan, CLEAN)])).channels
    truth = (CLEAN - CLEAN.mean()) / CLEAN.std()
    assert rms((channel.samples - truth)[SCATTERED]) < 0.4


def test_a_coarse_converter_is_not_taken_for_a_dropout():
    counts = np.rint(CLEAN / CLEAN.std())
    assert np.mean(np.diff(counts) == 0) > 0.2
    assert flat_runs(counts).mean() < 0.02
    counts[1000:1100] = 7
    assert flat_runs(counts)[1000:1100].all()


def test_the_input_is_left_unchanged():
    record = np.where(IN_RUNS, np.nan, CLEAN)
    copy = record.copy()
    condition(window_of([record]))
    np.testing.assert_array_equal(record, copy)
