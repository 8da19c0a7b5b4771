"""When a response begins and peaks, and how sure that is."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import find_peaks

# Of a response's own peak. The first significant sample would move with size and noise.
ONSET_SHARE = 0.4
_LEAST_FIRST_WAVE = 0.2  # of the peak
_CLEAR_OF_NOISE = 4.0  # standard errors
_UPSAMPLING = 4
_BLUR = 0.25  # samples: the SD by which filtering and interpolation move an onset
_DRAWS_AT_ONCE = 100


class Threshold(NamedTuple):
    """An onset is when a response first has `share` of its peak before `until`, in s."""

    until: np.ndarray | float = np.inf
    share: np.ndarray | float = ONSET_SHARE


def onsets_and_peaks(
    averages: np.ndarray, times: np.ndarray, threshold: Threshold | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """In s, of responses (..., axis, time)."""
    until, share = (np.expand_dims(part, -1) for part in threshold or Threshold())
    fine = averages.reshape(-1, len(times)) @ _upsampler(len(times)).astype(averages.dtype)
    size = np.linalg.norm(fine.reshape(*averages.shape[:-1], fine.shape[1]), axis=-2)
    early = np.linspace(times[0], times[-1], fine.shape[1]) <= until
    over = size - share * (size * early).max(axis=-1, keepdims=True)
    first = np.argmax(over >= 0, axis=-1, keepdims=True)
    after, before = (np.take_along_axis(over, np.maximum(first - i, 0), -1)[..., 0] for i in (0, 1))
    crossing = first[..., 0] - np.divide(
        after, after - before, np.zeros_like(after), where=before < 0
    )
    step = (times[1] - times[0]) / _UPSAMPLING
    return times[0] + step * crossing.astype(float), times[0] + step * size.argmax(axis=-1)


@lru_cache(maxsize=4)
def _upsampler(n_times: int) -> np.ndarray:
    fine = np.arange(_UPSAMPLING * (n_times - 1) + 1) / _UPSAMPLING
    return CubicSpline(np.arange(n_times), np.eye(n_times), axis=1)(fine)


def first_wave_ends(trials: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For responses (trial, response, axis, time): when a small first wave ends, or the last time.

    A late wave can be several times the first, which would then lie under the onset's threshold.
    The first counts if it is clear of the noise and larger than every other response, so that it
    is not their leakage.
    """
    sizes = np.linalg.norm(trials.mean(axis=0), axis=1)
    noise = np.sqrt(trials.var(axis=0).sum(axis=1) / len(trials))
    ends = np.full(len(sizes), times[-1])
    for i, size in enumerate(sizes):
        main = int(np.argmax(size >= ONSET_SHARE * size.max()))
        least = np.maximum(_LEAST_FIRST_WAVE * size.max(), _CLEAR_OF_NOISE * noise[i])
        waves = find_peaks(size[:main], height=np.maximum(least, sizes.max(axis=0))[:main])[0]
        if len(waves):
            ends[i] = times[waves[-1] + size[waves[-1] : main].argmin()]
    return ends


def resampled_onsets(
    trials: np.ndarray,
    times: np.ndarray,
    threshold: Threshold,
    leakage: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """(draw, response) from trials (trial, response, axis, time).

    Each draw is a bootstrap sample, in which every response also leaks into the others.
    """
    n, n_responses, n_axes, n_times = trials.shape
    flat, n_series = trials.reshape(n, -1), n_responses * n_axes
    others = np.kron(leakage * (1 - np.eye(n_responses)), np.ones((n_axes, n_axes)))
    others[np.arange(n_series) % n_axes > 0] = 0
    onsets = []
    for first in range(0, count, _DRAWS_AT_ONCE):
        size = min(_DRAWS_AT_ONCE, count - first)
        weights = rng.multinomial(n, np.full(n, 1 / n), size) / n
        averages = (weights @ flat).reshape(size, n_series, n_times)
        averages += others * rng.standard_normal((size, n_series, n_series)) @ averages
        onsets.append(
            onsets_and_peaks(averages.reshape(size, *trials.shape[1:]), times, threshold)[0]
        )
    blur = _BLUR * (times[1] - times[0]) * rng.standard_normal((count, n_responses))
    return np.concatenate(onsets) + blur
