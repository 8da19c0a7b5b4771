"""A statistical model of what is not artifact: the ongoing EEG and the evoked response."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import fft, linalg, signal

from tmsnet._core.threads import in_threads
from tmsnet.clean._data.arrays import Window, between

_RESPONSE_SIZE = 2.5e-6  # V, the RMS of a usual TEP over channels
_RESPONSE_COURSE = ([0, 0.005, 0.025, 0.25, 0.5, 1], [0, 0.2, 1, 1, 0.3, 0.15])  # s, and its share
_WAVE_WIDTH = 0.17  # of a wave's latency
_LEARNT_FROM = (0.014, 0.12)  # s, in which the response competes with the artifacts
_LEARNT_WEIGHT = 2.0  # above 1, since a first fit has shrunk the response
_SLOW_WIDTH = 0.8  # of its latency: a wider wave may be what the first fit left of the decays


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


class BackgroundModel:
    """From (trial, channel, time) ongoing EEG and a head's channel covariance.

    It is blind to the reference, and to the (channel, pattern) columns of `ignored`.
    """

    def __init__(
        self, quiet: np.ndarray, sfreq: float, bins: Bins, head: np.ndarray, ignored: np.ndarray
    ) -> None:
        n_trials, n_channels, n_times = quiet.shape
        self._bins = bins
        some = signal.detrend(quiet[:: -(-n_trials // 40)], type="constant")
        self._spectra, self._by_bin = _by_band(some, bins)
        self._basis = basis = linalg.null_space(np.c_[np.ones(n_channels), ignored].T)
        products = sum(np.cov(trial, bias=True) for trial in quiet) / n_trials
        measured, head = basis.T @ products @ basis, basis.T @ head @ basis
        own = np.eye(basis.shape[1])
        self._level = max(np.trace(measured) / n_channels, 1e-16)
        # A second has about 50 independent samples; with few of them, lean on the head model.
        doubt = 1 / (1 + 50 * n_trials * n_times / sfreq / n_channels)
        self._noise = (
            (1 - doubt) * measured / self._level + doubt * head + (1e-4 + 0.02 * doubt) * own
        )
        # The ongoing EEG shows this head's own patterns, and the sphere covers all that it missed.
        self._brain = _RESPONSE_SIZE**2 * (0.5 * head + 0.5 * self._noise + 0.005 * own)
        self.usual = self._background(self._brain)
        """With the prior of a usual response."""

    def following(self, rest: np.ndarray, n_trials: int) -> Background:
        """With a prior that has the size and the scalp patterns of this recording's response.

        `rest` is the (channel, bin) average, less a first fit of its artifacts.
        """
        usual, times = self.usual, self._bins.times
        total = usual.evoked + usual.ongoing / n_trials
        parts = usual.evoked @ np.linalg.solve(total, (usual.unmixing @ rest)[..., None])
        response = np.linalg.solve(usual.unmixing @ self._basis, parts[..., 0])
        warped = np.log(np.maximum(times, 1e-3))
        widths = np.gradient(warped)
        near = (
            np.exp(-0.5 * ((warped - warped[:, None]) / _SLOW_WIDTH) ** 2) * widths * (times > 0.01)
        )
        response -= response @ near.T / (near.sum(axis=1) + 1e-12)
        weights = between(times, *_LEARNT_FROM) * widths
        weights *= _LEARNT_WEIGHT / max(weights.sum(), 1e-9)
        return self._background(self._brain + (response * weights) @ response.T)

    def _background(self, brain: np.ndarray) -> Background:
        sizes, vectors = linalg.eigh(brain, self._noise)
        unmixing = (self._basis @ vectors).T
        power = np.sum(unmixing @ self._spectra * unmixing, axis=2).T
        power = 0.9 * power + 0.1 * power.mean(axis=0) + 1e-3 * self._level
        ongoing = np.tensordot(power, self._by_bin, axes=1)
        evoked = sizes[:, None, None] * _evoked_covariance(self._bins.times)
        return Background(unmixing, ongoing, evoked)


def _by_band(quiet: np.ndarray, bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """In bands that widen with frequency: the (band, channel, channel) spectrum of the ongoing EEG,
    and the (band, bin, bin) covariance that a unit of it gives the bins."""
    used = np.flatnonzero(bins.averaging.any(axis=0))
    averaging = bins.averaging[:, used[0] : used[-1] + 1]
    n_fft = 2 * fft.next_fast_len(max(averaging.shape[1], quiet.shape[2]))
    taper = signal.windows.tukey(quiet.shape[2], 0.25)
    taper /= np.linalg.norm(taper)
    lowest = round(n_fft / quiet.shape[2])
    waves = fft.rfft(averaging, n_fft) * np.sqrt(2 / n_fft)
    waves[:, [0, -1]] /= np.sqrt(2)
    edges, least = [0], 1 + 2 * round(lowest * 2 / len(quiet) ** 0.5)
    while edges[-1] < waves.shape[1]:
        edges.append(min(edges[-1] + max(least, edges[-1] // 10), waves.shape[1]))

    def products(spectra: np.ndarray) -> np.ndarray:
        """The real part of each pair of rows' product, summed within each band."""
        bands = (spectra[:, start:stop].view(float) for start, stop in pairwise(edges))
        return np.array([band @ band.T for band in bands])

    def of_trial(trial: np.ndarray) -> np.ndarray:
        spectra = fft.rfft(trial * taper, n_fft)
        spectra[:, :lowest] = spectra[:, [lowest]]  # removing each trial's mean emptied these
        return products(spectra)

    powers = sum(in_threads(of_trial, list(quiet)))
    return powers / (len(quiet) * np.diff(edges))[:, None, None], products(waves)


def _evoked_covariance(times: np.ndarray) -> np.ndarray:
    """The response builds up over 25 ms, and its waves widen in step with their latency."""
    size = np.interp(times, *_RESPONSE_COURSE, left=0)
    warped = np.log(np.maximum(times, 0) + 0.01)
    apart = np.sqrt(5) * np.abs(warped - warped[:, None]) / _WAVE_WIDTH
    return size * size[:, None] * (1 + apart + apart**2 / 3) * np.exp(-apart)  # Matérn 5/2
