"""Removal of the evoked response from trials.

A wave that reaches one ROI before another predicts it, with or without a link. Subtracting the
average is not enough when the response changes size or latency from trial to trial.
"""

import numpy as np

_SPATIAL_LOADING = 0.01


def residuals(trials: np.ndarray) -> np.ndarray:
    """One fewer trials, free of the average and still uncorrelated (a Householder reflection).

    Plain differences from the average are correlated, the more so in a small condition, which
    would bias tests that exchange trials.
    """
    root = np.sqrt(len(trials))
    return trials[:-1] - (root * trials.mean(axis=0) + trials[-1]) / (root + 1)


def variations(average: np.ndarray) -> np.ndarray:
    """How a (roi, time) response changes with its size, and to second order with its latency."""
    slope = np.gradient(average, axis=1)
    return np.stack([average, slope, np.gradient(slope, axis=1)])


def remove_variations(trials: np.ndarray) -> np.ndarray:
    """Fit each trial's own size and latency of the average, over all ROIs, and subtract the fit."""
    average = trials.mean(axis=0)
    ongoing, shapes = trials - average, variations(average)
    pole = autocorrelation(ongoing)
    white, white_shapes = whitened(ongoing, pole), whitened(shapes, pole)
    covariance = np.tensordot(white, white, axes=((0, 2), (0, 2))) / white[:, 0].size
    covariance += _SPATIAL_LOADING * np.diag(np.diag(covariance))
    weights = np.linalg.solve(covariance, white_shapes).reshape(len(shapes), -1)
    overlap = weights @ white_shapes.reshape(len(shapes), -1).T
    # A prior of one (the whole response, or a sample's shift) stops the fit of a vanishing average.
    amounts = (
        white.reshape(len(trials), -1) @ weights.T @ np.linalg.inv(overlap + np.eye(len(shapes)))
    )
    return trials - np.tensordot(amounts, shapes, axes=1)


def zero_lag_covariance(trials: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Of what each sample adds to the last, which a delayed link barely correlates."""
    white = whitened(trials, autocorrelation(trials))[..., measured]
    return np.tensordot(white, white, axes=((0, 2), (0, 2)))


def autocorrelation(trials: np.ndarray) -> float:
    """The correlation of neighbouring samples, over all trials and ROIs."""
    return float(np.sum(trials[..., 1:] * trials[..., :-1]) / np.sum(trials**2))


def whitened(series: np.ndarray, pole: float) -> np.ndarray:
    """The series without a first-order autocorrelation of `pole`."""
    first = np.sqrt(1 - pole**2) * series[..., :1]
    return np.concatenate([first, series[..., 1:] - pole * series[..., :-1]], axis=-1)
