import numpy as np
import pytest

from tests.support.cables import simulate, track_all


def swing(times, hz, size_kn):
    return size_kn * np.sin(2 * np.pi * hz * times)


def middles(force):
    """Return the times and forces in the middle of each window, and the windows' usual bandwidth."""
    tracks = track_all(simulate(180, force), hop_s=20)
    times = [track.times[0] + np.arange(20, 40, 0.25) for track in tracks]
    forces = [np.interp(at, track.times, track.force_kn) for at, track in zip(times, tracks, strict=True)]
    return np.concatenate(times), np.concatenate(forces), np.median([track.bandwidth_hz for track in tracks])


@pytest.mark.parametrize("hz", [0.02, 0.1])
def test_a_small_swing_at_the_bandwidth_shows_at_about_70_percent(hz):
    times, plain, bandwidth_hz = middles(lambda t: 4000 + swing(t, hz, 120))

    def gain(probe_hz):
        # The noise is the same in both records, so it cancels.
        _, probed, _ = middles(lambda t: 4000 + swing(t, hz, 120) + swing(t, probe_hz, 4))
        probe = swing(times, probe_hz, 4)
        return (probed - plain) @ probe / (probe @ probe)

    assert bandwidth_hz > hz
    assert 0.55 < gain(bandwidth_hz) < 0.9
    assert gain(2 * bandwidth_hz) < 0.3
