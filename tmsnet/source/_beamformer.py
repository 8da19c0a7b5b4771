"""The nulling beamformer, on arrays in the data's subspace.

Covariances are scaled to a mean eigenvalue of 1. An ROI's `modes` (dimension, 3) are the first
three scalp patterns of its lead field, and its source is one mixture of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from ._sensors import induced_covariance

_EMPHASIS_LAG_S, _EMPHASIS = 0.004, 0.9
_N_ITERATIONS = 40
# A weighted null treats an ROI's source as this many times more powerful than it is.
_NULL_DEPTH = 10.0
# Exact nulls may raise an ROI's output variance by at most this factor.
_MAX_INFLATION = 100.0


@dataclass(frozen=True)
class Beams:
    weights: np.ndarray
    """(roi, dimension), of any scale."""
    patterns: np.ndarray
    """(roi, dimension), of any scale."""
    ridge: float = 0.0
    """Above zero if exact nulls had to be softened."""


def emphasised_covariance(trials: np.ndarray, sfreq: float) -> np.ndarray:
    """The covariance about the average, with the spectrum roughly flattened.

    Slow activity would otherwise decide the filter, and in it linked sources look like one.
    """
    lag = max(1, round(_EMPHASIS_LAG_S * sfreq))
    return induced_covariance(trials[..., lag:] - _EMPHASIS * trials[..., :-lag])


def normalised(covariance: np.ndarray) -> np.ndarray:
    return covariance * len(covariance) / np.trace(covariance)


def leading_modes(gain: np.ndarray) -> np.ndarray:
    """The modes of a lead field (dimension, vertex, 3), each as large as its share of it."""
    flat = gain.reshape(len(gain), -1)
    values, vectors = np.linalg.eigh(flat @ flat.T)
    return vectors[:, -3:] * np.sqrt(np.maximum(values[-3:] / values.sum(), 1e-12))


def weighted_nulls(
    covariance: np.ndarray, modes: np.ndarray, cortex: np.ndarray, basis: np.ndarray, loading: float
) -> Beams:
    """Filters that cancel each other ROI in proportion to how active it is.

    An exact null on a silent ROI gains nothing, and under a slightly wrong head model it moves an
    active neighbour's signal into the silent ROI's series. `cortex` is the covariance of an evenly
    active cortex, and `basis` is (channel, dimension).
    """
    floor = loading * np.eye(len(covariance))
    sources, model = _fit_model(covariance + 2 * floor, modes, cortex, basis)
    powers, mixtures = np.linalg.eigh(sources)
    patterns = (modes @ mixtures[:, :, -1:])[:, :, 0]
    nulls = _NULL_DEPTH * (patterns.T * powers[:, -1]) @ patterns
    # Adding the model keeps the filter from using errors in a pattern to cancel its own source.
    return Beams(np.linalg.solve(covariance + floor + model + nulls, patterns.T).T, patterns)


def _fit_model(
    covariance: np.ndarray, modes: np.ndarray, cortex: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Explain the covariance as ROI sources, an evenly active cortex and each channel's noise.

    Maximises the Gaussian likelihood by multiplicative updates, as in sparse Bayesian learning.
    Returns each ROI's covariance over its modes, (roi, 3, 3), and the whole model's covariance.
    """
    sources = np.tile(np.eye(3), (len(modes), 1, 1))
    level, noise = 0.5, np.full(len(basis), 0.1)

    def assemble() -> np.ndarray:
        in_rois = np.tensordot(modes @ sources, modes, axes=([0, 2], [0, 2]))
        return in_rois + level * cortex + (basis.T * noise) @ basis

    for _ in range(_N_ITERATIONS):
        expected = np.linalg.inv(assemble())
        seen = expected @ covariance @ expected
        scale = modes.mT @ expected @ modes
        root, inverse_root = _power(scale, 0.5), _power(scale, -0.5)
        posterior = sources @ modes.mT @ seen @ modes @ sources
        sources = inverse_root @ _power(root @ posterior @ root, 0.5) @ inverse_root
        level *= np.sqrt(np.sum(seen * cortex) / np.sum(expected * cortex))
        by_channel = [np.sum(basis @ m * basis, axis=1) + 1e-12 for m in (seen, expected)]
        noise *= np.sqrt(by_channel[0] / by_channel[1])
    return sources, assemble()


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[:, -1:])
    return (vectors * values[:, None] ** exponent) @ vectors.mT


def exact_nulls(
    covariance: np.ndarray, modes: np.ndarray, cortex: np.ndarray, loading: float
) -> Beams:
    """Filters of least variance that pass one ROI's pattern and block those of all the others.

    Each pattern is the one whose power stands out most over `cortex`. Power alone would favour the
    smoothest pattern, which collects most from the rest of the brain.
    """
    floor = loading * np.eye(len(covariance))
    precision, background = np.linalg.inv(covariance + floor), np.linalg.inv(cortex + floor)
    patterns = np.array(
        [m @ eigh(m.T @ precision @ m, m.T @ background @ m)[1][:, 0] for m in modes]
    )
    patterns /= np.sqrt(np.sum(patterns @ precision * patterns, axis=1, keepdims=True))
    overlap = patterns @ precision @ patterns.T
    ridge = _least_ridge(overlap)
    weights = np.linalg.solve(overlap + ridge * np.eye(len(modes)), patterns @ precision)
    return Beams(weights, patterns, ridge)


def _least_ridge(overlap: np.ndarray) -> float:
    """Nearly dependent patterns would amplify noise without bound. This ridge prevents that."""
    values, vectors = np.linalg.eigh(overlap)
    if values[0] > 0 and (vectors**2 @ (1 / values)).max() <= _MAX_INFLATION:
        return 0.0
    values = np.maximum(values, 0)

    def excess(log_ridge: float) -> float:
        inverse = 1 / (values + np.exp(log_ridge))
        own_gain = vectors**2 @ (values * inverse)
        variance = vectors**2 @ (values * inverse**2) / own_gain**2
        return float(np.log(variance.max() / _MAX_INFLATION))

    least, most = np.log(1e-6), np.log(1e3)
    return float(np.exp(least if excess(least) <= 0 else brentq(excess, least, most)))
