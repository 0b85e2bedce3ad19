import numpy as np

from shm_daemon.decomposition.envelopes import cut_envelopes, cutoff


def test_the_cutoff_has_unit_gain_and_closes_at_its_edge():
    np.testing.assert_allclose(cutoff(np.array([0, -2, 3, -4, 9.0]), flat=2, edge=4), [1, 1, 0.5, 0, 0], atol=1e-15)


def test_each_carrier_gets_its_own_envelope():
    angle = 2 * np.pi * np.arange(256) / 256
    envelopes = np.array([1 + 0.5 * np.cos(2 * angle), 2j + np.exp(1j * angle)])
    centres = np.array([20, 40])
    signal = (envelopes * np.exp(1j * centres[:, None] * angle)).real.sum(axis=0)
    found = cut_envelopes(np.fft.rfft(signal[None], norm="forward"), centres, flat=4, edge=8, points=32)
    np.testing.assert_allclose(found[0], envelopes[:, ::8], atol=1e-12)


def test_a_band_takes_nothing_from_zero_frequency_or_past_the_last_bin():
    spectrum = np.zeros((1, 17), dtype=complex)
    spectrum[0, [0, 16]] = 1
    low, high = cut_envelopes(spectrum, np.array([2, 15]), flat=4, edge=6, points=16)[0]
    assert not low.any()
    np.testing.assert_allclose(np.abs(high), 2)
