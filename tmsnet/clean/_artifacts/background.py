"""A statistical model of what is not artifact: the ongoing EEG and the evoked response."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, linalg, ndimage, signal

from tmsnet.clean._data.arrays import Window, covariance

_RESPONSE_SIZE = 2.5e-6  # V, the RMS of a usual TEP over channels
_RESPONSE_COURSE = ([0, 0.005, 0.025, 0.25, 0.5, 1], [0, 0.2, 1, 1, 0.3, 0.15])  # s, and its share
_WAVE_WIDTH = 0.17  # of a wave's latency


@dataclass(frozen=True)
class Bins:
    """Time in bins of 1 ms up to 50 ms, which then widen as the signals slow down."""

    averaging: np.ndarray
    """(bin, sample): each bin's mean, less the baseline."""
    times: np.ndarray

    @classmethod
    def around(cls, times: np.ndarray, gap: Window, stop: float) -> "Bins":
        """Bins on both sides of `gap`, up to `stop` seconds."""
        step = times[1] - times[0]
        first, last = np.searchsorted(times, [gap[1] + step / 100, stop])
        after = [first]
        while after[-1] < last:
            now = times[after[-1]]
            width = max(1, round((0.08 * now if now > 0.05 else 0.001) / step))
            after.append(min(after[-1] + width, last))
        before = np.searchsorted(times, gap[0] - np.array([0.1, 0.04, 0.02, 0.01, 0.002]))
        before = np.unique(before)
        spans = [*pairwise(before[1:]), *pairwise(after)]
        averaging = np.zeros((len(spans), len(times)))
        for row, (start, end) in zip(averaging, spans, strict=True):
            row[start:end] = 1 / (end - start)
        centres = averaging @ times
        averaging[:, before[0] : before[-1]] -= 1 / (before[-1] - before[0])
        return cls(averaging, centres)


@dataclass(frozen=True)
class Background:
    """Mixtures of channels that are independent in both the ongoing and the evoked activity."""

    unmixing: np.ndarray
    """(component, channel)."""
    ongoing: np.ndarray
    """(component, bin, bin): the covariance of one trial, as measured before the pulse."""
    evoked: np.ndarray
    """(component, bin, bin): the prior covariance of the brain's response."""


def model_background(
    quiet: np.ndarray, sfreq: float, bins: Bins, head: np.ndarray, ignored: np.ndarray
) -> Background:
    """The background, from (trial, channel, time) ongoing EEG and a head's channel covariance.

    It is blind to the reference, and to the (channel, pattern) columns of `ignored`.
    """
    quiet = signal.detrend(quiet, type="constant")
    n_trials, n_channels, n_times = quiet.shape
    basis = linalg.null_space(np.c_[np.ones(n_channels), ignored].T)
    measured, head, own = (
        basis.T @ covariance(quiet) @ basis,
        basis.T @ head @ basis,
        np.eye(basis.shape[1]),
    )
    level = max(np.trace(measured) / n_channels, 1e-16)
    # A second has about 50 independent samples; with few of them, lean on the head model.
    doubt = 1 / (1 + 50 * n_trials * n_times / sfreq / n_channels)
    noise = (1 - doubt) * measured / level + doubt * head + (1e-4 + 0.02 * doubt) * own
    # The ongoing EEG shows this head's own patterns, and the sphere covers all that it missed.
    brain = _RESPONSE_SIZE**2 * (0.5 * head + 0.5 * noise + 0.005 * own)
    sizes, vectors = linalg.eigh(brain, noise)
    unmixing = (basis @ vectors).T
    ongoing = _ongoing_covariances(unmixing @ quiet[:: -(-n_trials // 40)], bins, 1e-3 * level)
    return Background(unmixing, ongoing, sizes[:, None, None] * _evoked_covariance(bins.times))


def _ongoing_covariances(quiet: np.ndarray, bins: Bins, floor: float) -> np.ndarray:
    """Each component's covariance between bins, from its spectrum."""
    used = np.flatnonzero(bins.averaging.any(axis=0))
    averaging = bins.averaging[:, used[0] : used[-1] + 1]
    n_fft = 2 * fft.next_fast_len(max(averaging.shape[1], quiet.shape[2]))
    taper = signal.windows.tukey(quiet.shape[2], 0.25)
    power = np.mean(np.abs(fft.rfft(quiet * taper, n_fft)) ** 2, axis=0) / (taper @ taper)
    lowest = round(n_fft / quiet.shape[2])
    power[:, :lowest] = power[:, [lowest]]  # removing each trial's mean emptied these
    power = ndimage.uniform_filter1d(power, 1 + 2 * round(lowest * 2 / len(quiet) ** 0.5))
    power = (0.9 * power + 0.1 * power.mean(axis=0) + floor) / n_fft
    power[:, 1:-1] *= 2
    waves = fft.rfft(averaging, n_fft)
    waves = np.c_[waves.real, waves.imag]
    return np.stack([(waves * row) @ waves.T for row in np.c_[power, power]])


def _evoked_covariance(times: np.ndarray) -> np.ndarray:
    """The response builds up over 25 ms, and its waves widen in step with their latency."""
    size = np.interp(times, *_RESPONSE_COURSE, left=0)
    warped = np.log(np.maximum(times, 0) + 0.01)
    apart = np.sqrt(5) * np.abs(warped - warped[:, None]) / _WAVE_WIDTH
    return size * size[:, None] * (1 + apart + apart**2 / 3) * np.exp(-apart)  # Matérn 5/2
