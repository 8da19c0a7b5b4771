"""The two usual TMS-EEG pipelines, built from MNE and mne-denoise, to compare `auto` with.

Both follow the published order of steps, and label components by TESA's thresholds. They are told
the pulses' times, the bad channels and the mains frequency, which `auto` must find for itself.
"""

import warnings

import mne
import numpy as np
from mne_denoise.sound import SOUND
from mne_denoise.sspsir import SSPSIR
from scipy import signal
from sklearn.exceptions import ConvergenceWarning

from tmsnet.clean._artifacts.ica import label_components, score_components
from tmsnet.clean._pulses.bridge import fill_window


def two_ica_rounds(raw, events, bads, line_freq):
    """One round for the large pulse-locked artifacts, then filters, then one for the rest."""
    epochs = _cut(raw, events, bads)
    _remove(epochs, ["tms-muscle"])
    _filter(epochs, line_freq)
    _remove(epochs, ["tms-muscle", "blink", "lateral-eye", "muscle", "electrode"])
    return _finish(epochs)


def ica_sound_sspsir(raw, events, bads, line_freq):
    """ICA for the eyes only, then SOUND and SSP-SIR at their defaults, then filters."""
    epochs = _cut(raw, events, bads)
    _remove(epochs, ["blink", "lateral-eye"])
    epochs.apply_baseline((-0.1, -0.003)).interpolate_bads()
    epochs = SOUND(n_dipoles=1500, random_state=0).fit_transform(epochs)
    epochs = SSPSIR(n_components=0.9, n_dipoles=1500).fit_transform(epochs)
    _filter(epochs, line_freq)
    return _finish(epochs)


def _cut(raw, events, bads):
    epochs = mne.Epochs(raw, events, tmin=-1, tmax=1, baseline=None, picks="eeg", preload=True)
    epochs.info["bads"] = bads
    fill_window(epochs.get_data(copy=False), epochs.times, (-0.002, 0.01), "linear")
    epochs.apply_baseline((None, None))
    if epochs.info["sfreq"] > 1000:
        epochs.resample(1000, method="polyphase")
    return epochs.set_eeg_reference()


def _remove(epochs, labels):
    names = [name for name in epochs.ch_names if name not in epochs.info["bads"]]
    ica = mne.preprocessing.ICA(min(30, len(names) - 8), max_iter=100, rng=0)
    with warnings.catch_warnings():
        # Gaussian ongoing activity has no independent components to converge on.
        warnings.simplefilter("ignore", ConvergenceWarning)
        ica.fit(epochs, decim=5)
    sources = ica.get_sources(epochs).get_data()
    # The eye rules name Fp1 and Fp2, which may be bad here, so patterns are interpolated first.
    patterns = np.zeros((len(epochs.ch_names), ica.n_components_))
    patterns[np.isin(epochs.ch_names, names)] = ica.get_components()
    patterns = mne.EvokedArray(patterns, epochs.info).interpolate_bads().data
    scores = score_components(patterns, sources, epochs.times, epochs.ch_names)
    if "tms-muscle" not in labels:
        scores["early_ratio"] = 0
    ica.apply(epochs, exclude=np.flatnonzero(np.isin(label_components(scores), labels)).tolist())


def _filter(epochs, line_freq):
    data, sfreq = epochs.get_data(copy=False), epochs.info["sfreq"]
    fill_window(data, epochs.times, (-0.002, 0.012), "cubic")
    band = signal.butter(4, (1, 80), "bandpass", fs=sfreq, output="sos")
    notch = signal.butter(2, (line_freq - 2, line_freq + 2), "bandstop", fs=sfreq, output="sos")
    data[:] = signal.sosfiltfilt(np.r_[band, notch], data, padtype="even", padlen=1000)


def _finish(epochs):
    return epochs.average().interpolate_bads().set_eeg_reference()
