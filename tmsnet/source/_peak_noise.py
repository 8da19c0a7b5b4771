"""The noise that is left in an average at one latency."""

import numpy as np

from tmsnet.errors import InsufficientDataError
from tmsnet.source._options import SourceOptions
from tmsnet.source._sensors import cropped, in_window, induced_covariance, second_moment

_NEAR_S = 0.02
_INDEPENDENT_SAMPLES_PER_S = 35.0
_MIN_BASELINE_S = 0.04
_WHITE_SHARE = 0.15  # of ongoing EEG, where the data are too few to show its covariance
_FLOOR = 0.02
_UNSEEN = 1.5  # a short baseline, less its mean, misses much of the slow noise


class PeakNoise:
    """Measured on the trials about their average, or else on a lone average's baseline.

    `samples` are ([trial,] dimension, time). `cortex` is the covariance of an evenly active cortex,
    of unit trace. It stands in for what the data are too few to show.
    """

    def __init__(
        self, samples: np.ndarray, times: np.ndarray, cortex: np.ndarray, options: SourceOptions
    ) -> None:
        self._trials, self._times = samples.reshape(-1, *samples.shape[-2:]), times
        rank, first = len(cortex), self._trials[0]
        self._varies = any(
            np.abs(t - first).max() > 1e-6 * np.abs(first).max() for t in self._trials
        )
        if self._varies:
            span = options.baseline_ms[0], options.response_ms[1]
            measured, count = self._of_trials(in_window(times, span))
        else:
            measured, count = _of_baseline(first, times, options)
        usual = (1 - _WHITE_SHARE) * cortex + _WHITE_SHARE * np.eye(rank) / rank
        self.overall = _mixed(measured, usual, count / (count + rank / 4))

    def at(self, time: float) -> np.ndarray:
        """The covariance at `time` (s). Trials give its level there, and part of its shape."""
        covariance, rank = self.overall, len(self.overall)
        if self._varies:
            apart = np.abs(self._times - time)
            near, count = self._of_trials(apart <= max(_NEAR_S, apart.min()))
            if np.trace(near) > 0:
                covariance = _mixed(near, covariance, count / (count + 3 * rank))
        return covariance + _FLOOR * np.trace(covariance) / rank * np.eye(rank)

    def _of_trials(self, window: np.ndarray) -> tuple[np.ndarray, float]:
        """The covariance of the average, and how many independent samples it rests on."""
        n_trials = len(self._trials)
        each = max(1.0, np.ptp(self._times[window]) * _INDEPENDENT_SAMPLES_PER_S)
        return induced_covariance(cropped(self._trials, window)) / n_trials, (n_trials - 1) * each


def _of_baseline(
    average: np.ndarray, times: np.ndarray, options: SourceOptions
) -> tuple[np.ndarray, float]:
    window = in_window(times, options.baseline_ms)
    seconds = np.ptp(times[window]) if window.any() else 0.0
    if seconds < _MIN_BASELINE_S or np.ptp(average[:, window], axis=1).max() <= 1e-6 * np.ptp(
        average
    ):
        start, stop = options.baseline_ms
        raise InsufficientDataError(
            f"The baseline from {start:g} to {stop:g} ms is missing or flat, so the average's "
            "noise is not known. Give the trials, or change `sources.baseline_ms`."
        )
    return _UNSEEN * second_moment(average[:, window]), seconds * _INDEPENDENT_SAMPLES_PER_S


def _mixed(measured: np.ndarray, other: np.ndarray, share: float) -> np.ndarray:
    """`measured`, with its shape drawn towards that of `other`."""
    return share * measured + (1 - share) * other * np.trace(measured) / np.trace(other)
