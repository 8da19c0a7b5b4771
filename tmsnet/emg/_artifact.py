"""The stimulus artifact in EMG sweeps: when it comes, and the tail that it leaves."""

import itertools

import numpy as np
from scipy import ndimage

_SPIKE_RATIO = 6.0
_SPIKE_SURROUND_S = 0.03
_MIN_SPIKE_TRIALS = 4
_MIN_SPIKE_SHARE = 0.08

_TAIL_START_S = 0.004
_TAIL_CLEARANCE_S = 0.003  # an MEP can begin a little before the window that holds its peaks
_TIME_CONSTANTS_S = np.geomspace(0.001, 0.5, 60)
_MIN_TAIL_SD = 4.0
_MIN_TAIL_EFFECT = 5e-6


def find_artifacts(sweeps: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The times at which many of the (trial, time) sweeps have a brief, sharp step.

    Muscle activity is as sharp, but it lasts, and does not fall on the same sample in many trials.
    """
    sfreq = 1 / (times[1] - times[0])
    stride = max(1, round(sfreq / 3000))
    steps = np.abs(np.diff(sweeps[:, ::stride]))
    size = round(_SPIKE_SURROUND_S * sfreq / stride)
    surround = np.array([ndimage.percentile_filter(row, 75, size) for row in steps])
    spikes = steps > _SPIKE_RATIO * np.maximum(surround, 1e-6)
    needed = min(len(sweeps), max(_MIN_SPIKE_TRIALS, _MIN_SPIKE_SHARE * len(sweeps)))
    return times[::stride][:-1][spikes.sum(axis=0) >= needed]


def predict_tail(
    sweeps: np.ndarray, times: np.ndarray, window: slice, noise: np.ndarray
) -> np.ndarray:
    """Each sweep's decaying tail, fitted between the artifact and the MEP; zero if it has none.

    All trials share the time constants, which one short stretch of a single sweep cannot fix.
    """
    tail = np.zeros_like(sweeps)
    after = times >= _TAIL_START_S
    stretch = after & (times <= times[window.start] - _TAIL_CLEARANCE_S)
    if stretch.sum() < 4:
        return tail
    early = sweeps[:, stretch]
    has_tail = np.abs(early.mean(axis=1)) > _MIN_TAIL_SD * noise
    if not has_tail.any():
        return tail

    # Each trial counts alike, so one with a burst of muscle activity cannot set the shape.
    pooled = np.mean(
        early[has_tail]
        / np.abs(early[has_tail]).mean(axis=1, keepdims=True)
        * np.sign(early[has_tail].mean(axis=1, keepdims=True)),
        axis=0,
    )
    shape = np.zeros_like(times)
    shape[after] = _extend_decay(pooled, times[after] - _TAIL_START_S)
    size = early @ shape[stretch] / (shape[stretch] @ shape[stretch])
    tail = size[:, None] * shape
    misfit = (early - tail[:, stretch]).std(axis=1)
    fits = misfit < np.maximum(2 * noise, 0.1 * np.abs(early).mean(axis=1))
    matters = np.ptp(tail[:, window], axis=1) > _MIN_TAIL_EFFECT
    return tail * (has_tail & fits & matters)[:, None]


def _extend_decay(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Fit the first of `times` with one exponential, or two if far better, and give it for all."""
    decays = np.exp(-times / _TIME_CONSTANTS_S[:, None])

    def best(n_terms: int, step: int) -> tuple[float, np.ndarray]:
        choices = np.array(list(itertools.combinations(range(0, len(decays), step), n_terms)))
        bases = decays[:, : len(values)][choices]
        sizes = values @ np.linalg.pinv(bases)
        misfit = np.square(values - np.einsum("ck,ckt->ct", sizes, bases)).sum(axis=1)
        # Two large terms that cancel can fit anything here and then swing far in the window.
        misfit[np.abs(sizes).sum(axis=1) > 3 * np.abs(values).max()] = np.inf
        chosen = np.argmin(misfit)
        return misfit[chosen], sizes[chosen] @ decays[choices[chosen]]

    (single_misfit, single), (double_misfit, double) = best(1, 1), best(2, 2)
    return double if len(values) > 6 and double_misfit < single_misfit / 5 else single
