"""Total, evoked and induced power and phase consistency, against MNE and known answers."""

import numpy as np
import pytest
from mne.time_frequency import tfr_array_morlet

from tmsnet.tep._wavelets import Wavelets, clear_cells, power_of, wavelet_power

SFREQ = 200.0
TIMES = np.arange(-200, 201) / SFREQ
FREQS = np.array([5.0, 10, 20, 40])


def test_power_and_phase_consistency_agree_with_mne():
    trials = np.random.default_rng(0).normal(size=(12, 2, len(TIMES))) + np.sin(60 * TIMES)
    trials -= trials.mean(axis=-1, keepdims=True)
    found = wavelet_power(1e-6 * trials, SFREQ, FREQS)

    def theirs(data, output):
        return tfr_array_morlet(data, SFREQ, FREQS, 3.5, output=output, verbose="error")

    # MNE's wavelets have another scale, which a sine of power 1 µV² measures.
    sines = np.sqrt(2) * np.sin(2 * np.pi * FREQS[:, None] * TIMES)
    scale = 1e12 * np.diag(theirs(sines[None], "avg_power")[..., 200])[:, None]
    np.testing.assert_allclose(found.total * scale, theirs(trials, "avg_power"), rtol=1e-3)
    about_average = theirs(trials - trials.mean(axis=0), "avg_power") * 12 / 11
    np.testing.assert_allclose(found.induced * scale, about_average, rtol=1e-3)
    np.testing.assert_allclose(found.ppc, (12 * theirs(trials, "itc") ** 2 - 1) / 11, atol=1e-4)


@pytest.mark.parametrize("n_trials", [5, 50])
def test_no_kind_of_power_leans_with_the_number_of_trials(n_trials):
    phases = np.random.default_rng(1).uniform(0, 2 * np.pi, (n_trials, 5000 // n_trials, 1))
    wave = 2 * np.pi * 20 * TIMES[150:251]
    unlocked = 4 * np.sin(wave + phases)
    found = wavelet_power(2 * np.sin(wave) + unlocked, SFREQ, FREQS[2:3])
    assert [kind[..., 50].mean() for kind in found[:3]] == pytest.approx([10, 2, 8], abs=0.25)
    assert abs(wavelet_power(unlocked, SFREQ, FREQS[2:3]).ppc[..., 50].mean()) < 0.02


def test_the_jackknife_leaves_each_trial_out():
    trials = np.random.default_rng(2).normal(size=(6, len(TIMES)))
    coefficients = Wavelets(len(TIMES), SFREQ, FREQS, 3.5).coefficients(trials)
    without_third = np.array(power_of(coefficients, jackknife=True))[:, 2]
    expected = wavelet_power(np.delete(trials, 2, axis=0), SFREQ, FREQS)
    np.testing.assert_allclose(without_third, expected, atol=1e-5)


def test_what_lies_in_the_filled_window_hardly_reaches_a_clear_cell():
    spike = np.tile(np.isclose(TIMES, 0.01), (2, 1)).astype(float)
    power = wavelet_power(spike, SFREQ, FREQS).total
    clear = clear_cells(TIMES, FREQS, 3.5, (-0.002, 0.01))
    assert 0.01 < (power / power.max(axis=1, keepdims=True))[clear].max() < 0.02
    assert not clear[:, [0, -1]].any()
