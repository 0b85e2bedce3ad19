import numpy as np
import pytest

from shm_daemon.dsp.sample_stats import measure
from shm_daemon.model.blocks import Block


def level(samples):
    return measure(Block("a", 0.0, 50.0, samples), 0.0, len(samples) / 50)


def test_the_rms_leaves_out_offset_spikes_and_losses():
    samples = 9.81 + np.random.default_rng(0).normal(0, 0.1, 2000)
    samples[::50], samples[700:800] = 12.0, np.nan
    assert level(samples).rms == pytest.approx(0.1, rel=0.05)


def test_too_few_samples_have_no_level():
    assert level(np.r_[np.ones(5), np.full(100, np.nan)]) is None


@pytest.mark.parametrize("counts", [0.5, 2, 5, 20, 100])
@pytest.mark.parametrize("wave", ["noise", "sine"])
def test_a_coarse_converter_is_not_clipping(counts, wave):
    rng = np.random.default_rng(1)
    for phase in range(50):
        shape = rng.normal(size=250) if wave == "noise" else np.sin(0.41 * np.arange(250) + phase)
        assert level(np.round(counts * shape + rng.uniform())).clipped == 0


@pytest.mark.parametrize("rails", [(-1.5, 1.5), (-9, 1.5)])
def test_samples_on_a_rail_are_counted(rails):
    samples = np.random.default_rng(2).normal(size=500)
    assert level(np.clip(samples, *rails)).clipped == np.mean((samples < rails[0]) | (samples > rails[1]))
