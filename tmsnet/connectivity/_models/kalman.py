"""The Kalman filter for the time-varying autoregressive model of one series (Wilke et al. 2008)."""

import numpy as np

from tmsnet._core.compiling import kernel
from tmsnet.errors import LimitError

_UPDATE = 0.001
_DEFERRED = 4  # updates of the covariance that are gathered into one matrix product
MAX_STATES = 5000  # the filter's covariance has this size squared


def fit_kalman(series: np.ndarray, order: int) -> np.ndarray:
    """Coefficients (time, target, lag, source) of a (node, time) series."""
    n, n_times = series.shape
    if n * n * order > MAX_STATES:
        raise LimitError(
            f"The Kalman filter would track {n * n * order:,} coefficients for {n} ROIs at order "
            f"{order}, past its limit of {MAX_STATES:,}. Use fewer ROIs, a lower "
            "connectivity.order, or connectivity.estimator = 'rls'."
        )
    states = _filter(np.ascontiguousarray(series.T, dtype=float), order)
    return states.reshape(n_times, n, order, n)


_kernel = kernel(fastmath={"contract", "reassoc"})


@_kernel
def _filter(samples: np.ndarray, order: int) -> np.ndarray:
    """With C = I ⊗ φ' and LL' = CPC' + R, the step is x += U'L⁻¹e and P −= U'U for U = L⁻¹CP."""
    n_times, n = samples.shape
    width = n * order
    size = n * width
    states = np.zeros((n_times, size))
    covariance, reduction = np.zeros((size, size)), np.zeros((size, size))
    noise, factor = np.zeros((n, n)), np.zeros((n, n))
    past, error, gain = np.zeros(width), np.zeros(n), np.zeros((n, size))
    pending = np.zeros((_DEFERRED * n, size))
    for a in range(size):
        covariance[a, a] = 1.0
    for i in range(n):
        noise[i, i] = 1.0

    for t in range(1, n_times):
        for lag in range(min(order, t)):
            for j in range(n):
                past[lag * n + j] = samples[t - 1 - lag, j]
        n_pending = (t - 1) % _DEFERRED * n
        _project(covariance, pending, n_pending, past, gain)
        for i in range(n):
            error[i] = samples[t, i]
            for k in range(width):
                error[i] -= states[t - 1, i * width + k] * past[k]
            for j in range(i + 1):
                noise[i, j] += _UPDATE * (error[i] * error[j] - noise[i, j])
                factor[i, j] = noise[i, j]
                for k in range(width):
                    factor[i, j] += gain[i, j * width + k] * past[k]
        _whiten(factor, gain, error)
        for a in range(size):
            states[t, a] = states[t - 1, a]
            covariance[a, a] += _UPDATE
        for i in range(n):
            for a in range(size):
                states[t, a] += gain[i, a] * error[i]
                pending[n_pending + i, a] = gain[i, a]
        if t % _DEFERRED == 0:
            np.dot(pending.T, pending, reduction)
            for a in range(size):
                for b in range(size):
                    covariance[a, b] -= reduction[a, b]
    return states


@_kernel
def _project(
    covariance: np.ndarray, pending: np.ndarray, n_pending: int, past: np.ndarray, gain: np.ndarray
) -> None:
    """Write CP to `gain`, where P is `covariance` less U'U for the pending rows U."""
    n, size = gain.shape
    for i in range(n):
        first = np.uint64(i * len(past))  # unsigned, so no check for negative indices
        for a in range(size):
            gain[i, a] = 0.0
        for k in range(len(past)):
            row, weight = first + np.uint64(k), past[k]
            for a in range(size):
                gain[i, a] += weight * covariance[row, a]
        for update in range(n_pending):
            weight = 0.0
            for k in range(len(past)):
                weight += past[k] * pending[update, first + np.uint64(k)]
            for a in range(size):
                gain[i, a] -= weight * pending[update, a]


@_kernel
def _whiten(factor: np.ndarray, gain: np.ndarray, error: np.ndarray) -> None:
    """Turn `factor`'s lower triangle into its Cholesky factor L; multiply the others by L⁻¹."""
    n, size = gain.shape
    for i in range(n):
        for j in range(i + 1):
            value = factor[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(value) if i == j else value / factor[j, j]
        for j in range(i):
            weight = factor[i, j]
            error[i] -= weight * error[j]
            for a in range(size):
                gain[i, a] -= weight * gain[j, a]
        scale = 1.0 / factor[i, i]
        error[i] *= scale
        for a in range(size):
            gain[i, a] *= scale
