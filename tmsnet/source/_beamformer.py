"""The nulling beamformer, on arrays in the data's subspace.

Covariances are scaled to a mean eigenvalue of 1. An ROI's `modes` (dimension, 3) are the first
three scalp patterns of its lead field, and its source is one mixture of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from tmsnet.source._covariance_model import FLOOR, CovarianceModel, matrix_power
from tmsnet.source._sensors import induced_covariance

_EMPHASIS_LAG_S, _EMPHASIS = 0.004, 0.9
# Stopping early keeps neighbours with like patterns from trading their sources.
_N_STEPS = 40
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
    emphasised = -_EMPHASIS * trials[..., :-lag]
    emphasised += trials[..., lag:]
    return induced_covariance(emphasised)


def normalised(covariance: np.ndarray) -> np.ndarray:
    return covariance * len(covariance) / np.trace(covariance)


def even_activity(gain: np.ndarray) -> np.ndarray:
    """The covariance if all dipoles of a lead field (dimension, vertex, 3) are equally active."""
    flat = gain.reshape(len(gain), -1)
    return normalised(flat @ flat.T)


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
    model = CovarianceModel(covariance, modes, cortex, basis, mixing=np.eye(len(covariance)))
    model.fit(_N_STEPS)
    fields = modes @ matrix_power(model.sources, 0.5)
    contrast = fields.mT @ np.linalg.solve(cortex + FLOOR * np.eye(len(cortex)), fields)
    patterns = (fields @ np.linalg.eigh(contrast)[1][:, :, -1:])[:, :, 0]
    # Adding the model keeps the filter from using errors in a pattern to cancel its own source.
    unwanted = covariance + model.total() + _NULL_DEPTH * patterns.T @ patterns
    unwanted += loading * np.eye(len(covariance))
    return Beams(np.linalg.solve(unwanted, patterns.T).T, patterns)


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
