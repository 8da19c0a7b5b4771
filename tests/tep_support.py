"""Simulated sensor data with a known answer, for the tests and benchmarks of tmsnet.tep."""

from functools import cache

import mne
import numpy as np

CHANNELS = ["Fz", "FC3", "FC1", "FC2", "C5", "C3", "C1", "Cz", "C4", "CP5", "CP3", "CP1", "FC5"]
CHANNELS += ["Pz", "P4", "Oz"]
WAVES = {"P30": 30, "N45": 45, "P60": 60, "N100": 100, "P180": 180, "N280": 280}


@cache
def _info(n_channels, sfreq):
    return mne.create_info(CHANNELS[:n_channels], sfreq, "eeg")


def as_evoked(data_uv, sfreq, tmin):
    return mne.EvokedArray(data_uv * 1e-6, _info(len(data_uv), sfreq), tmin, verbose="error")


def as_epochs(data_uv, sfreq, tmin):
    info = _info(data_uv.shape[1], sfreq)
    return mne.EpochsArray(data_uv * 1e-6, info, tmin=tmin, verbose="error")


def background(rng, shape, sfreq, *, exponent=1.0, alpha=1.0):
    """EEG-like noise of unit RMS over (..., channel, time): 1/f power, a 10 Hz rhythm, a 45 Hz
    low-pass and correlated channels. It is cut from a longer series, so it has slow offsets."""
    n = 2 * shape[-1]
    freqs = np.fft.rfftfreq(n, 1 / sfreq)
    power = np.maximum(freqs, 0.5) ** -exponent
    power += alpha * 0.5 * np.exp(-((freqs - 10) ** 2) / 2)
    power /= 1 + (freqs / 45) ** 8
    white = rng.standard_normal((*shape[:-1], n))
    gain = np.sqrt(power / power.mean(axis=-1, keepdims=True))
    noise = np.fft.irfft(np.fft.rfft(white) * gain, n)[..., : shape[-1]]
    return (noise + np.roll(noise, 1, axis=-2) + np.roll(noise, 2, axis=-2)) / np.sqrt(3)


def tep(rng, times, latencies_ms):
    """A wave of about 3 µV for each name, with that name's polarity at Cz."""
    data = np.zeros((len(CHANNELS), len(times)))
    for name, latency in latencies_ms.items():
        pattern = rng.standard_normal(len(CHANNELS))
        pattern[CHANNELS.index("Cz")] = 1.5 if name.startswith("P") else -1.5
        pattern = 3 * (pattern - pattern.mean()) / pattern.std()
        data += np.outer(pattern, np.exp(-(((times * 1e3 - latency) / (0.1 * latency)) ** 2) / 2))
    return data


def flagged_trials(rng, q, *, n_trials=1000, artifact_power=10.0, rate=0.85):
    """The published check: in 30-70 ms, signal power 1, noise 6 and artifact 10 µV².

    Returns the epochs, a classifier's flags, the signal in volts and that window's mask.
    """
    times = np.arange(-50, 75) / 1e3
    window = (times >= 0.03) & (times < 0.07)
    signal = np.sqrt(2) * np.sin(2 * np.pi * 25 * times) * (times >= 0)
    artifact = np.sqrt(2 * artifact_power) * np.sin(2 * np.pi * 100 * times) * window
    present = rng.random(n_trials) < q
    flags = present ^ (rng.random(n_trials) > rate)
    noise = np.sqrt(6) * rng.standard_normal((n_trials, len(times)))
    data = signal + np.outer(present, artifact) + noise
    return as_epochs(data[:, None], 1000.0, -0.05), flags, signal * 1e-6, window
