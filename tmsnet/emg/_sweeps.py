"""Make one channel's sweeps ready to measure: no offset, hum, artifact tail or wide-band noise."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from tmsnet.emg._artifact import find_artifacts, predict_tail
from tmsnet.emg._mains import predict_background
from tmsnet.emg._options import EmgOptions
from tmsnet.errors import SettingsError, WindowError

_AUTO_LOWPASS_HZ = 1000.0
_LONGEST_FIT_S = 0.2
_EARLIEST_ARTIFACT_S = -0.26  # the conditioning pulse of a long-interval pair
_ARTIFACT_CLEARANCE_S = 0.003
_EARLIEST_BLANK_S = -0.01
_MIN_BASELINE_S = 0.01
_KEPT_AFTER_WINDOW_S = 0.1


@dataclass(frozen=True)
class Sweeps:
    """Prepared (trial, time) sweeps in volts, with time zero at the pulse."""

    data: np.ndarray
    times: np.ndarray
    window: slice
    background: slice | None
    """The samples before any stimulus artifact, if the sweeps have enough of them."""
    noise: np.ndarray
    """Each trial's RMS in the background; NaN without one."""
    artifacts: np.ndarray
    """The times of sharp artifacts before the window."""
    mains_hz: float | None
    n_tails: int


def samples_needed(times: np.ndarray, options: EmgOptions) -> slice:
    """The part of the sweeps that measuring looks at. `times` has its zero at the pulse."""
    start, stop = np.array(options.window_ms) / 1e3
    step = times[1] - times[0] if len(times) > 1 else 0.0
    if start < times[0] - step / 2 or stop > times[-1] + 1.5 * step:
        raise WindowError(
            f"emg.window_ms is {start * 1e3:g} to {stop * 1e3:g} ms, but the sweeps run from "
            f"{times[0] * 1e3:.0f} to {times[-1] * 1e3:.0f} ms. Choose a window inside them."
        )
    earliest = _EARLIEST_ARTIFACT_S - max(_LONGEST_FIT_S, options.background_ms / 1e3)
    return _between(times, earliest, stop + _KEPT_AFTER_WINDOW_S)


def bridge_gaps(data: np.ndarray, times: np.ndarray, options: EmgOptions) -> np.ndarray:
    """Interpolate NaN where nothing is measured: over a blanked pulse, and after the window."""
    start, stop = np.array(options.window_ms) / 1e3
    unused = ((times >= _EARLIEST_BLANK_S) & (times < start - 1e-7)) | (times > stop + 1e-7)
    gaps = np.isnan(data)
    data = data.copy()
    for trial in np.flatnonzero(gaps.any(axis=1) & ~gaps[:, ~unused].any(axis=1)):
        known = ~gaps[trial]
        data[trial] = np.interp(times, times[known], data[trial, known])
    return data


def prepare_sweeps(data: np.ndarray, times: np.ndarray, options: EmgOptions) -> Sweeps:
    window = _between(times, options.window_ms[0] / 1e3, options.window_ms[1] / 1e3)
    if window.stop - window.start < 3:
        raise WindowError("emg.window_ms holds fewer than three samples. Widen it.")
    artifacts = find_artifacts(data, times)
    # A step with no baseline before it is the edge of the sweep; one near the window may be an MEP.
    earliest = max(_EARLIEST_ARTIFACT_S, times[0] + _MIN_BASELINE_S + _ARTIFACT_CLEARANCE_S)
    latest = max(_ARTIFACT_CLEARANCE_S, times[window.start] - 2 * _ARTIFACT_CLEARANCE_S)
    artifacts = artifacts[(artifacts > earliest) & (artifacts < latest)]
    end = artifacts.min(initial=0.0) - _ARTIFACT_CLEARANCE_S
    data = _lowpass(data, 1 / (times[1] - times[0]), options)

    if end - times[0] < _MIN_BASELINE_S:
        data = data - np.median(data, axis=1, keepdims=True)
        return Sweeps(data, times, window, None, np.full(len(data), np.nan), artifacts, None, 0)

    fitted = _between(times, end - _LONGEST_FIT_S, end)
    prediction, mains_hz = predict_background(data, times, fitted, options.mains_hz)
    data = data - prediction
    background = _between(times, end - options.background_ms / 1e3, end)
    noise = data[:, background].std(axis=1)
    tail = predict_tail(data, times, window, noise) if options.remove_tail else np.zeros_like(data)
    n_tails = int(tail.any(axis=1).sum())
    return Sweeps(data - tail, times, window, background, noise, artifacts, mains_hz, n_tails)


def _between(times: np.ndarray, start: float, stop: float) -> slice:
    first, last = np.searchsorted(times, [start - 1e-7, stop + 1e-7])
    return slice(int(first), int(last))


def lowpass_cutoff(sfreq: float, options: EmgOptions) -> float | None:
    if options.lowpass_hz == "auto":
        return _AUTO_LOWPASS_HZ if round(sfreq) > 4 * _AUTO_LOWPASS_HZ else None
    if options.lowpass_hz == "none":
        return None
    if options.lowpass_hz >= round(sfreq) / 2:
        raise SettingsError(f"emg.lowpass_hz must be below half the EMG's rate of {sfreq:.0f} Hz.")
    return options.lowpass_hz


def _lowpass(data: np.ndarray, sfreq: float, options: EmgOptions) -> np.ndarray:
    cutoff = lowpass_cutoff(sfreq, options)
    if cutoff is None:
        return data
    sos = signal.butter(2, cutoff, fs=sfreq, output="sos")
    return signal.sosfiltfilt(sos, data, padtype="even", padlen=min(data.shape[1] - 1, 100))
