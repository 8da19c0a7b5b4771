"""Trials at a rate that suits the response, and the time scales that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._models.series import decimate
from tmsnet.errors import InsufficientDataError, SettingsError, WindowError

MIN_TRIALS = 10

_SAMPLES_A_CYCLE = 4  # of the response's fastest waves
_SLOWEST_TOP_HZ = 50.0  # so that the lags of a slow response still resolve a conduction delay
_SLOPE_SHARE = 0.9  # of the power of the response's slope lies below its top frequency
_OVER_NOISE = 4.0  # the power at which a frequency counts as part of the response
_EARLIEST_S, _AFTER_S = -0.8, 0.05  # what is kept before the pulse, and after the window
_CLEAR_OF_PULSE_S = 0.01  # zero-phase filters spread the response back
_LEVEL_S = 0.1  # the stretch of baseline that counts as zero
_MIN_SAMPLES = 8
_SHORTEST_BASELINE_S = 0.1  # from which an average's noise is known
_N_SURROGATE_TRIALS = 100
_TRIALS_AT_ONCE = 50


@dataclass(frozen=True)
class Sampling:
    """The time axis of the analysis."""

    times: np.ndarray
    window: slice
    baseline: slice
    top_hz: float
    """The frequency of the response's fastest waves."""
    highest_hz: float
    """The highest frequency that the samples carry."""
    on_average: bool
    """The trials are one average, plus surrogates of its noise."""

    @property
    def window_times(self) -> np.ndarray:
        return self.times[self.window]

    @property
    def sfreq(self) -> float:
        return round(float((len(self.times) - 1) / np.ptp(self.times)), 3)


def sample_response(
    trials: np.ndarray,
    times: np.ndarray,
    window_ms: tuple[float, float],
    *,
    fill_window: tuple[float, float] | None,
    lowpass: float | None,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Sampling]:
    """(trial, channel, time), cropped and decimated, with a mean of zero before the pulse."""
    if window_ms[0] < 0:
        raise SettingsError("propagation.window_ms must start at or after the pulse.")
    gap = fill_window or (0.0, -np.inf)
    span = max(window_ms[0] / 1e3, gap[1]), window_ms[1] / 1e3
    sfreq = (len(times) - 1) / np.ptp(times)
    highest = min(lowpass or np.inf, sfreq / 2)
    on_average = len(trials) < MIN_TRIALS
    if 1 < len(trials) < MIN_TRIALS:
        warn(
            "links-unreliable",
            f"{len(trials)} trials are fewer than {MIN_TRIALS}, so propagation describes their "
            "average only.",
        )
        trials = trials.mean(axis=0, keepdims=True)

    top = _top_frequency(trials[..., _window(times, span)], sfreq)
    top = max(min(top, highest), _SLOWEST_TOP_HZ)
    step = max(1, int(sfreq / (_SAMPLES_A_CYCLE * top) + 1e-6))
    kept = _between(times, _EARLIEST_S, span[1] + _AFTER_S)
    is_smooth = highest <= 0.4 * sfreq / step
    parts = [
        decimate(block[..., kept], times[kept], step, is_smooth=is_smooth)
        for block in np.split(trials, range(_TRIALS_AT_ONCE, len(trials), _TRIALS_AT_ONCE))
    ]
    trials, times = np.concatenate([part[0] for part in parts]), parts[0][1]

    quiet_until = min(gap[0], 0) - _CLEAR_OF_PULSE_S
    level = trials[..., _between(times, quiet_until - _LEVEL_S, quiet_until)]
    if level.size:
        trials -= level.mean(axis=-1, keepdims=True)
    sampling = Sampling(
        times,
        window=_window(times, span),
        baseline=_between(times, -np.inf, quiet_until),
        top_hz=min(top, sfreq / step / 2),
        highest_hz=min(highest, sfreq / step / 2),
        on_average=on_average,
    )
    return _with_surrogate_noise(trials[0], sampling, rng) if on_average else trials, sampling


def _between(times: np.ndarray, start: float, stop: float) -> slice:
    return slice(*np.searchsorted(times, [start - 1e-6, stop + 1e-6]).tolist())


def _window(times: np.ndarray, span: tuple[float, float]) -> slice:
    window = _between(times, *span)
    if len(times[window]) < _MIN_SAMPLES:
        raise WindowError(
            f"propagation.window_ms holds {len(times[window])} measured samples, and "
            f"{_MIN_SAMPLES} are needed. The data span {1e3 * times[0]:g} to {1e3 * times[-1]:g} "
            "ms: choose a longer window within them."
        )
    return window


def _top_frequency(trials: np.ndarray, sfreq: float) -> float:
    """Judged by the slope, since a late slow wave has far more power than an early sharp one."""

    def power(values: np.ndarray) -> np.ndarray:
        slope = np.diff(values) * signal.get_window(("tukey", 0.1), values.shape[-1] - 1)
        return np.square(np.abs(np.fft.rfft(slope))).sum(axis=0)

    response = power(trials.mean(axis=0))
    if len(trials) > 1:
        noise = sum(power(trial) for trial in trials) / len(trials) - response
        noise /= len(trials) - 1
        response = np.where(response > _OVER_NOISE * noise, response - noise, 0)
    reached = np.searchsorted(response.cumsum(), _SLOPE_SHARE * response.sum())
    return float(np.fft.rfftfreq(trials.shape[-1] - 1, 1 / sfreq)[reached])


def _with_surrogate_noise(
    average: np.ndarray, sampling: Sampling, rng: np.random.Generator
) -> np.ndarray:
    """Trials whose mean is the average, and whose standard error is like its baseline."""
    baseline = average[:, sampling.baseline]
    length = baseline.shape[1]
    if length < _SHORTEST_BASELINE_S * sampling.sfreq or not np.ptp(baseline, axis=1).any():
        raise InsufficientDataError(
            f"An average needs {1e3 * _SHORTEST_BASELINE_S:g} ms of baseline, which shows its "
            "noise. Give single trials, or a longer average."
        )
    # White noise filtered by the baseline has its spectra and its covariance between channels.
    baseline = (baseline - baseline.mean(axis=1, keepdims=True)) / np.sqrt(length)
    white = rng.standard_normal((_N_SURROGATE_TRIALS, 1, average.shape[1] + length - 1))
    noise = signal.fftconvolve(white, baseline[None], "valid", axes=-1)
    return average + np.sqrt(len(noise)) * (noise - noise.mean(axis=0))
