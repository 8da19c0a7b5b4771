"""Delays of a fraction of a sample between trials."""

import mne
import numpy as np
import pandas as pd
from scipy import fft, signal

from tmsnet.clean._data.arrays import (
    get_trials,
    good_eeg,
    require_pulse_locked,
    with_trials,
)
from tmsnet.clean._data.reader import Reader
from tmsnet.clean._pulses.detection import Pulses, search_channels
from tmsnet.clean._records import StepRecord

_LEAST_MATCH = 0.9  # below this correlation the artifact is aliased, and its phase says nothing


def realign_trials(epochs: mne.BaseEpochs) -> tuple[mne.BaseEpochs, StepRecord]:
    """Shift each trial by a fraction of a sample, so that the pulse artifacts coincide.

    The shift is a phase ramp, which rings around a pulse that was sampled too slowly.
    `clean_recording` avoids that by shifting after it has filled the pulse.

    Parameters
    ----------
    epochs
        Trials in V, with the pulse artifact still at time 0.

    Returns
    -------
    realigned : mne.Epochs
        A copy with the good EEG channels shifted.
    record : StepRecord
        If delays could be measured, its table has each trial's `delay_ms` after the median trial.

    Raises
    ------
    InputError
        If the data are not single trials, do not span the pulse, hold NaN or have no good EEG
        channel.
    """
    require_pulse_locked(epochs, "Realigning", trials=True)
    picks = good_eeg(epochs.info)
    data = get_trials(epochs, picks)
    delays = _estimate_delays(data, int(np.argmin(np.abs(epochs.times))), epochs.info["sfreq"])
    n_times = data.shape[2]
    omega = 2 * np.pi * fft.rfftfreq(2 * n_times)
    for trial, delay in zip(data, delays, strict=True):
        spectrum = fft.rfft(np.c_[trial, trial[:, ::-1]])  # mirrored, so that the ends meet
        trial[:] = fft.irfft(spectrum * np.exp(1j * omega * delay))[:, :n_times]
    return with_trials(epochs, picks, data), describe_delays(delays, epochs.info["sfreq"])


def measure_delays(reader: Reader, pulses: Pulses) -> np.ndarray:
    """The delay of each trial in samples, or 0 for a trial without an artifact."""
    delays, shown = np.zeros(len(pulses.samples)), pulses.trials["has_artifact"].to_numpy()
    if shown.sum() > 1:
        reach, picks = _reach(reader.sfreq), search_channels(reader.info)
        near = [reader.around(picks, zero, -reach, reach) for zero in pulses.samples[shown]]
        delays[shown] = _estimate_delays(np.stack(near), reach, reader.sfreq)
    return delays


def _reach(sfreq: float) -> int:
    """The samples on each side of the pulse that are compared."""
    return max(6, round(0.003 * sfreq))


def _estimate_delays(data: np.ndarray, zero: int, sfreq: float) -> np.ndarray:
    """How many samples each trial's artifact comes after the usual one.

    Newton's method finds the phase ramp that best matches a trial's spectrum to the mean's.
    """
    reach = _reach(sfreq)
    slopes = np.nan_to_num(np.diff(data[:, :, max(zero - reach, 0) : zero + reach + 1]))
    n_fft = 2 * slopes.shape[2]
    spectra = fft.rfft(slopes * signal.windows.tukey(slopes.shape[2], 0.5), n_fft)[:, :, :-1]
    omega = 2 * np.pi * fft.rfftfreq(n_fft)[:-1]
    spectra *= np.cos(omega / 2)  # aliasing spoils the phase near the Nyquist frequency
    delays = np.zeros(len(data))
    grid = np.arange(-3, 3.01, 0.25)
    for _ in range(2):
        template = np.mean(spectra * np.exp(1j * np.outer(delays, omega))[:, None], axis=0)
        cross = np.einsum("kcf,cf->kf", spectra, template.conj())
        delays = grid[np.argmax((cross @ np.exp(1j * np.outer(omega, grid))).real, axis=1)]
        for _ in range(4):
            turned = cross * np.exp(1j * np.outer(delays, omega))
            curvature = np.maximum(turned.real @ omega**2, 1e-300)
            delays -= np.clip(turned.imag @ omega, -curvature / 4, curvature / 4) / curvature
    size = np.linalg.norm(spectra, axis=(1, 2)) * np.linalg.norm(template)
    matched = turned.real.sum(axis=1) > _LEAST_MATCH * size
    if matched.mean() < 0.8:
        return np.zeros(len(data))
    return np.where(matched, delays - np.median(delays[matched]), 0.0)


def describe_delays(delays: np.ndarray, sfreq: float) -> StepRecord:
    """The record of a realignment by `delays` samples."""
    delays_ms = 1e3 * delays / sfreq
    largest = float(np.abs(delays_ms).max())
    if np.abs(delays).max() < 0.05:
        return StepRecord("realign", False, "No delay between trials could be measured.")
    summary = f"Trials were realigned on the pulse artifact, by up to {largest:.2g} ms."
    table = pd.DataFrame({"delay_ms": delays_ms})
    return StepRecord("realign", True, summary, {"largest_delay_ms": largest}, table)
