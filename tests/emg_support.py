"""Simulated EMG with a known answer, for the tests and benchmarks of tmsnet.emg."""

import mne
import numpy as np
import pandas as pd


def mep_wave(times, latency_ms):
    """One cycle of a sine over 12 ms, tapered, with a peak-to-peak amplitude of 1."""

    def shape(phase):
        return np.sin(2 * np.pi * phase) * np.sqrt(np.sin(np.pi * phase).clip(0))

    phase = np.clip((times * 1e3 - latency_ms) / 12, 0, 1)
    return shape(phase) / np.ptp(shape(np.linspace(0, 1, 2001)))


def sweeps_uv(rng, times, amplitudes, *, latency_ms=22.0, noise=2.0, mains=None, tail=()):
    """(trial, time) sweeps with an offset and a stimulus spike.

    `mains` is (Hz, µV), with a third and a fifth harmonic. `tail` lists (µV, time constant in ms).
    """
    n = len(amplitudes)
    data = np.outer(amplitudes, mep_wave(times, latency_ms)) + rng.normal(0, 3000, (n, 1))
    data += rng.normal(0, noise, data.shape)
    data[:, np.argmin(np.abs(times))] += 2000
    if mains:
        phase = 2 * np.pi * (mains[0] * times + rng.random((n, 1)))
        data += mains[1] * (np.sin(phase) + 0.2 * np.sin(3 * phase) + 0.1 * np.sin(5 * phase))
    gain = rng.uniform(0.5, 1.5, (n, 1))
    for size, tau_ms in tail:
        data += gain * size * np.exp(-times.clip(0) * 1e3 / tau_ms) * (times > 0)
    return data


def sweep_times(sfreq, tmin=-0.25, tmax=0.15):
    return np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1) / sfreq


def emg_epochs(times, **channels_uv):
    info = mne.create_info(list(channels_uv), round(1 / (times[1] - times[0])), "emg")
    data = np.stack(list(channels_uv.values()), axis=1) * 1e-6
    return mne.EpochsArray(data, info, tmin=times[0], verbose="error")


def two_recordings(rng, onsets, *, eeg_lacks=(), emg_lacks=(), drift=1e-4, jitter=0.003):
    """The EEG's and the EMG's tables of one session, on different clocks. `pulse` is the truth."""

    def table(times, lacks):
        pulses = np.delete(np.arange(len(times)), list(lacks))
        return pd.DataFrame(
            {"trial": np.arange(len(pulses)), "onset_s": times[pulses], "pulse": pulses}
        )

    other = onsets * (1 + drift) + rng.uniform(-100, 100) + rng.normal(0, jitter, len(onsets))
    return table(onsets, eeg_lacks), table(other, emg_lacks)
