"""Mains noise: measuring it, subtracting it, or notching it out."""

import mne
import numpy as np
import pandas as pd
from scipy import interpolate, linalg, ndimage, signal

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet.clean._data.arrays import (
    Recording,
    as_blocks,
    between,
    covariance,
    duplicate,
    from_blocks,
    get_trials,
    good_eeg,
    is_continuous,
    match_names,
    names_of,
    quiet_trials,
    with_trials,
)
from tmsnet.clean._finishing.filters import zero_phase
from tmsnet.clean._options import LineOptions
from tmsnet.clean._records import StepRecord
from tmsnet.errors import SettingsError
from tmsnet.io._internal import is_coil

_HIGHEST_HARMONIC = 320.0  # Hz
_NOTCH_WIDTH = 2.0  # Hz
_BLOCK = 4.0  # s of continuous data fitted at once
_BESIDE = 5.0  # Hz from the line, where the EEG's own power is measured


@one_blas_thread()
def remove_line_noise(
    inst: Recording, options: LineOptions | None = None
) -> tuple[Recording, StepRecord]:
    """Remove mains noise and its harmonics from the EEG channels. Fill the pulses first.

    Parameters
    ----------
    inst
        Continuous data, trials or an average, in V.
    options
        The method, the frequency and the coil's electrode. `method="auto"` subtracts the coil's
        electrode if there is one, and otherwise a reference estimated from the EEG.

    Returns
    -------
    cleaned : mne.io.Raw, mne.Epochs or mne.Evoked
        A copy, which is unchanged if no mains noise was found.
    record : StepRecord
        Its table has each channel's amplitude at the mains frequency: `name, before_uv, after_uv`.

    Raises
    ------
    SettingsError
        If the coil's electrode is not found, or the frequency is too high for the sampling rate.
    InputError
        If the data hold NaN, no good EEG channel or no ongoing EEG.
    """
    options, picks, sfreq = options or LineOptions(), good_eeg(inst.info), inst.info["sfreq"]
    if options.method == "none":
        return duplicate(inst), StepRecord("line-noise", False, "Mains noise was left as it is.")
    coil = coil_channel(inst.info, options)
    method = options.method
    if method == "auto":
        method = "estimate" if coil is None else "reference"
    data, quiet = get_trials(inst, picks), quiet_trials(inst, picks)
    freq = detect_line(quiet, sfreq) if options.freq_hz == "auto" else options.freq_hz
    if freq is None:
        return duplicate(inst), StepRecord("line-noise", False, "No mains noise was found.")
    if freq + 2 * _BESIDE >= sfreq / 2:
        raise SettingsError(f"clean.line.freq_hz is too high for data sampled at {sfreq:g} Hz.")
    harmonics = np.arange(2 * freq, min(_HIGHEST_HARMONIC, sfreq / 2 - 2 * _BESIDE), freq)
    freqs = [freq, *(float(f) for f in harmonics if _stands_out(quiet, sfreq, f))]

    before = line_amplitude(quiet, sfreq, freq)
    reference = get_trials(inst, np.array([coil])) if method == "reference" else None
    if method == "notch":
        notch(data, inst, freqs)
    else:
        _subtract(data, reference, inst, freqs)
    out = with_trials(inst, picks, data)
    table = pd.DataFrame(
        {
            "name": names_of(inst.info, picks),
            "before_uv": 1e6 * before,
            "after_uv": 1e6 * line_amplitude(quiet_trials(out, picks), sfreq, freq),
        }
    )
    worst = table.loc[table["before_uv"].idxmax()]
    how = {"notch": "a zero-phase notch", "estimate": "subtracting an estimate of it"}.get(method)
    how = how or f"regression on the electrode {inst.ch_names[coil]}"
    summary = (
        f"Mains noise at {freq:g} Hz was removed by {how}; on the worst channel it fell from "
        f"{worst['before_uv']:.1f} to {worst['after_uv']:.1f} µV."
    )
    details: CleaningStepDetails = {"method": method, "freq_hz": freq, "harmonics_hz": freqs[1:]}
    return out, StepRecord("line-noise", True, summary, details, table)


def coil_channel(info: mne.Info, options: LineOptions) -> int | None:
    """The index of the electrode on the coil, if there is one."""
    names = info["ch_names"]
    if options.reference != "auto":
        return names.index(match_names([options.reference], names, "clean.line.reference")[0])
    found = [
        index for index, name in enumerate(names) if is_coil(name) and name not in info["bads"]
    ]
    if not found and options.method == "reference":
        raise SettingsError("No channel is named as the coil's. Name it in clean.line.reference.")
    return found[0] if found else None


def detect_line(quiet: np.ndarray, sfreq: float) -> float | None:
    """50 or 60 Hz, whichever stands out more in (trial, channel, time) data; None if neither."""
    seen = [f for f in (50.0, 60.0) if f + 2 * _BESIDE < sfreq / 2 and _stands_out(quiet, sfreq, f)]
    return max(seen, key=lambda f: _prominence(quiet, sfreq, f), default=None)


def line_amplitude(quiet: np.ndarray, sfreq: float, freq: float) -> np.ndarray:
    """Each channel's amplitude at `freq`, in volts, as the RMS over trials."""
    return np.sqrt(_power(quiet, sfreq, np.array([freq]))[:, 0])


def _power(quiet: np.ndarray, sfreq: float, freqs: np.ndarray) -> np.ndarray:
    """The squared amplitude by channel and frequency, over at most a second of each trial."""
    quiet = quiet[:, :, -round(sfreq) :]
    taper = signal.windows.hann(quiet.shape[2])
    phase = 2 * np.pi * np.outer(np.arange(len(taper)) / sfreq, freqs)
    waves = np.c_[np.cos(phase), np.sin(phase)] * (2 * taper / taper.sum())[:, None]
    waves -= np.outer(taper, waves.sum(axis=0)) / taper.sum()  # blind to DC offsets
    parts = np.mean((quiet @ waves) ** 2, axis=0)
    return parts[:, : len(freqs)] + parts[:, len(freqs) :]


def _prominence(quiet: np.ndarray, sfreq: float, freq: float) -> float:
    """The power at `freq` over the power beside it, on the more affected channels."""
    step = max(1.0, sfreq / quiet.shape[2])
    power = _power(quiet, sfreq, freq + step * np.array([0, -5, -4, -3, 3, 4, 5]))
    beside = np.sqrt(power[:, 1:4].mean(axis=1) * power[:, 4:].mean(axis=1))
    return float(np.percentile(power[:, 0] / (beside + (0.01e-6) ** 2), 90))


def _stands_out(quiet: np.ndarray, sfreq: float, freq: float) -> bool:
    return _prominence(quiet, sfreq, freq) > 1.5 + 10 / np.sqrt(len(quiet))


def _weights(times: np.ndarray, until: float | None) -> np.ndarray:
    """Smooth weights that leave out the ends of a trial, and the response up to `until`."""
    keep = np.ones(len(times))
    if until is not None:
        keep[between(times, -0.02, min(until, times[-1] / 2))] = 0
    width = max(1, round(0.02 / (times[1] - times[0])))
    keep = ndimage.minimum_filter1d(keep, width, mode="constant")
    return ndimage.uniform_filter1d(keep, width, mode="constant").clip(0)


class _Envelope:
    """Fits a sinusoid whose amplitude and phase change slowly, to weighted samples."""

    def __init__(self, times: np.ndarray, weights: np.ndarray, spacing: float | None) -> None:
        span = times[-1] - times[0]
        self.times, self.weights = times, weights
        self.shapes = np.ones((len(times), 1))
        if spacing is not None:
            degree = 2 if span > 2 * spacing else 1
            knots = np.linspace(times[0], times[-1], max(2, round(span / spacing) + 1))
            knots = np.pad(knots, degree, mode="edge")
            self.shapes = interpolate.BSpline.design_matrix(times, knots, degree).toarray()

    def waves(self, freq: float) -> np.ndarray:
        """The complex (time, shape) waves that `fit` gives the amplitudes of."""
        return self.shapes * np.exp(2j * np.pi * freq * self.times)[:, None]

    def fit(self, data: np.ndarray, freq: float) -> np.ndarray:
        """Complex amplitudes (trial, channel, shape). Differencing keeps slow waves out."""
        waves = self.waves(freq)
        design = np.diff(np.c_[waves.real, -waves.imag], axis=0)
        weighted = design * self.weights[1:, None]
        solver = weighted @ np.linalg.pinv(design.T @ weighted, 1e-6)
        parts = data @ -np.diff(solver, axis=0, prepend=0, append=0)
        return parts[..., : waves.shape[1]] + 1j * parts[..., waves.shape[1] :]

    def subtract(self, data: np.ndarray, amplitudes: np.ndarray, freq: float) -> None:
        """Take the waves with these amplitudes from `data`, in place."""
        waves = self.waves(freq)
        basis = np.c_[waves.real, -waves.imag].T
        for trial, amplitude in zip(data, amplitudes, strict=True):
            trial -= np.c_[amplitude.real, amplitude.imag] @ basis


def _subtract(
    data: np.ndarray, reference: np.ndarray | None, inst: Recording, freqs: list[float]
) -> None:
    continuous, blocks, times = is_continuous(inst), data, inst.times
    if continuous:
        length = round(_BLOCK * inst.info["sfreq"])
        blocks = as_blocks(data[0], length)
        reference = None if reference is None else as_blocks(reference[0], length)
        times = times[: blocks.shape[2]]
    for freq in freqs:
        if reference is None:
            _subtract_estimate(blocks, times, freq, _weights(times, None if continuous else 0.15))
        else:
            _subtract_reference(blocks, reference, times, freq, continuous)
    if continuous:
        data[0] = from_blocks(blocks, data.shape[2])


def _subtract_estimate(
    data: np.ndarray, times: np.ndarray, freq: float, weights: np.ndarray
) -> None:
    """Subtract the mixtures of channels that have far more power at the line than beside it."""
    envelope = _Envelope(times, weights, 0.6)
    line = envelope.fit(data, freq)
    if line.shape[0] * line.shape[2] >= 2 * line.shape[1]:
        beside = np.concatenate([envelope.fit(data, freq + s * _BESIDE) for s in (-1, 1)])
        noise = covariance(beside)
        noise += (0.05 * np.trace(noise).real / len(noise) + 1e-20) * np.eye(len(noise))
        ratios, filters = linalg.eigh(covariance(line), noise)
        kept = filters[:, ratios > 4]
        line = noise @ kept @ kept.conj().T @ line
    envelope.subtract(data, line, freq)


def _subtract_reference(
    data: np.ndarray, reference: np.ndarray, times: np.ndarray, freq: float, continuous: bool
) -> None:
    """Regress each channel on the reference and its quadrature, with one gain for all trials."""
    envelope = _Envelope(times, _weights(times, None if continuous else 0.03), 0.15)
    amplitudes = envelope.fit(reference, freq)
    carriers = np.diff(amplitudes[:, 0] @ envelope.waves(freq).T)
    weights = _weights(times, None if continuous else 0.4)[1:]
    products = np.zeros(data.shape[1], complex)
    for trial, carrier in zip(data, carriers, strict=True):
        products += np.diff(trial) @ (weights * carrier.conj())
    gains = 2 * products / max(np.sum(weights * np.abs(carriers) ** 2), 1e-300)
    envelope.subtract(data, gains[:, None] * amplitudes, freq)


def notch(data: np.ndarray, inst: Recording, freqs: list[float]) -> None:
    sfreq = inst.info["sfreq"]
    for freq in freqs:
        if not is_continuous(inst):
            # Taking out the steady part first keeps the filter from ringing at a trial's ends.
            steady = _Envelope(inst.times, _weights(inst.times, 0.15), None)
            steady.subtract(data, steady.fit(data, freq), freq)
        sections = signal.tf2sos(*signal.iirnotch(freq, freq / _NOTCH_WIDTH, fs=sfreq))
        zero_phase(data, sections, "odd", round(sfreq))
