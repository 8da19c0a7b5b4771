"""The nulling beamformer, on arrays in the data's subspace."""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

# Nulling may raise an ROI's output variance by at most this factor over a filter without nulls.
MAX_INFLATION = 100.0


def loaded_inverse(covariance: np.ndarray, loading: float) -> np.ndarray:
    """The inverse of a covariance scaled to a mean eigenvalue of 1, with `loading` added."""
    size = len(covariance)
    return np.linalg.inv(covariance * size / np.trace(covariance) + loading * np.eye(size))


def fit_pattern(gain: np.ndarray, precision: np.ndarray, background: np.ndarray) -> np.ndarray:
    """The scalp pattern, among an ROI's first three, whose power stands out most.

    `gain` is (dimension, vertex, 3). `precision` is the inverse covariance of the data, and
    `background` that of an evenly active cortex. Power alone would favour the smoothest pattern,
    which collects most from the rest of the brain.
    """
    flat = gain.reshape(len(gain), -1)
    values, vectors = np.linalg.eigh(flat @ flat.T)
    leading = vectors[:, -3:][:, values[-3:] > 1e-10 * values[-1]]
    mixtures = eigh(leading.T @ precision @ leading, leading.T @ background @ leading)[1]
    return leading @ mixtures[:, 0]


def nulling_weights(patterns: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights (roi, dimension) that pass each pattern and block the others, and the ridge used.

    If the patterns are nearly dependent, exact nulls would amplify noise without bound. The
    smallest ridge that keeps within `MAX_INFLATION` then softens them.
    """
    matched = patterns @ precision
    scale = np.sqrt(np.sum(matched * patterns, axis=1))[:, None]
    values, vectors = np.linalg.eigh(matched @ patterns.T / (scale * scale.T))
    values = np.maximum(values, 0)

    def excess(log_ridge: float) -> float:
        inverse = 1 / (values + np.exp(log_ridge))
        own_gain = vectors**2 @ (values * inverse)
        variance = vectors**2 @ (values * inverse**2) / own_gain**2
        return float(np.log(variance.max() / MAX_INFLATION))

    ridge = 0.0
    if values[0] <= 0 or (vectors**2 @ (1 / values)).max() > MAX_INFLATION:
        least = np.log(1e-6)
        ridge = float(np.exp(least if excess(least) <= 0 else brentq(excess, least, np.log(1e3))))
    weights = (vectors / (values + ridge)) @ vectors.T @ (matched / scale)
    return weights / np.sum(weights * patterns, axis=1, keepdims=True), ridge
