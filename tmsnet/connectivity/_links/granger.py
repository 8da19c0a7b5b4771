"""Granger causality from lagged covariances, linearised so that a surrogate is one signed sum.

Whatever the mixing, independent sources give lagged covariances R(τ) that are symmetric matrices,
even if their power changes over time. So R = S + D, where the symmetric S may be leakage and the
antisymmetric D needs a lagged dependence. A trial's `steps` are what its D adds to the coefficients
of the model that is fitted to S.
"""

import numpy as np
from scipy.linalg import lapack

from tmsnet.connectivity._models.evoked import variations

_NOISE_FLOOR = 1e-3  # of each series' power; fills the spectrum above the low-pass filter
_LEFTOVER_SD = np.array([0.45, 0.7])  # allowed for in the response's gain, and its shift in samples
_CACHED_VALUES = 200_000  # what a processor keeps at hand
# From this many coefficients on, steps have single precision.
_MANY_COEFFICIENTS = 5000


def leftovers(evoked: np.ndarray | None, trials: np.ndarray) -> np.ndarray:
    """(shape, roi, time): what variation of the (roi, time) response may have left in a trial."""
    return trials[:0] if evoked is None else variations(evoked)[:2] * _LEFTOVER_SD[:, None, None]


def window_taper(width: int, order: int) -> np.ndarray:
    half = (width + order + 1) // 2
    return np.sin(np.pi * np.arange(1, 2 * half + 2) / (2 * half + 2))


def lagged_covariances(segments: np.ndarray, order: int) -> np.ndarray:
    """R(τ) = Σ y_t y_(t−τ)' of each trial, as (trial, τ, roi, roi)."""
    n_trials, n, length = segments.shape
    earlier, out = segments.swapaxes(1, 2).copy(), np.empty((n_trials, order + 1, n, n))
    for lag in range(order + 1):
        np.matmul(segments[..., lag:], earlier[:, : length - lag], out=out[:, lag])
    return out


def mean_and_asymmetries(segments: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The trials' mean `lagged_covariances` with a noise floor, and each trial's D."""
    n_trials, n, _ = segments.shape
    mean = np.zeros((order + 1, n, n))
    asymmetries = np.empty((n_trials, *mean.shape), _step_type(n, order))
    step = max(1, _CACHED_VALUES // mean.size)
    for block in (slice(first, first + step) for first in range(0, n_trials, step)):
        covariances = lagged_covariances(segments[block], order)
        mean += covariances.sum(axis=0)
        np.subtract(covariances, covariances.swapaxes(2, 3), out=asymmetries[block])
        asymmetries[block] /= 2
    mean[0] += _NOISE_FLOOR * np.diag(np.diag(mean[0]))
    return mean / n_trials, asymmetries


def symmetric(covariances: np.ndarray) -> np.ndarray:
    return (covariances + covariances.swapaxes(-1, -2)) / 2


def antisymmetric(covariances: np.ndarray) -> np.ndarray:
    return (covariances - covariances.swapaxes(-1, -2)) / 2


def discount(steps: np.ndarray, nuisances: np.ndarray) -> np.ndarray:
    """Shrink each link's steps along the nuisances, the more the further those exceed its noise."""
    noise = np.einsum("nkst,nkst->st", steps, steps) / steps.shape[1]
    directions = nuisances.transpose(2, 3, 0, 1)
    overlap = directions @ directions.swapaxes(2, 3)
    overlap += (noise + np.finfo(float).tiny)[..., None, None] * np.eye(len(nuisances))
    weights = np.linalg.solve(overlap, directions).transpose(2, 3, 0, 1)
    along = np.einsum("nkst,jkst->njst", steps, weights.astype(steps.dtype, order="C"))
    return steps - np.einsum("njst,jkst->nkst", along, nuisances.astype(steps.dtype))


class YuleWalker:
    """The autoregressive model of lagged covariances (τ, roi, roi).

    `precision` is the inverse of the covariance of the past, where that is known already.
    """

    def __init__(self, covariances: np.ndarray, precision: np.ndarray | None = None) -> None:
        self.order, self.n = len(covariances) - 1, covariances.shape[1]
        self._covariances, present = covariances, np.hstack(list(covariances[1:]))
        if precision is None:
            precision = _inverse(_block_toeplitz(covariances)[self.n :])
        self._precision = precision
        self.coefficients = present @ self._precision
        self._noise = np.sqrt(np.diag(covariances[0] - self.coefficients @ present.T))
        by_lag = self._precision.reshape(self.order, self.n, self.order, self.n)
        self._whitener = np.linalg.inv(np.linalg.cholesky(np.einsum("ksls->skl", by_lag)))

    def in_reverse(self) -> "YuleWalker":
        """The model of the same series, run backwards."""
        by_lag = self._precision.reshape(self.order, self.n, self.order, self.n)
        precision = by_lag[::-1, :, ::-1].reshape(self._precision.shape)
        return YuleWalker(self._covariances.swapaxes(1, 2), precision)

    def scaled(self, coefficients: np.ndarray) -> np.ndarray:
        """(..., lag, source, target), in units in which a link's squares sum to its causality."""
        stack = coefficients.swapaxes(-1, -2).reshape(-1, self.order, self.n, self.n)
        out = np.empty(stack.shape, stack.dtype)
        np.matmul(self._whitener.astype(out.dtype), stack.swapaxes(1, 2), out=out.swapaxes(1, 2))
        out /= self._noise.astype(out.dtype)
        return out.reshape(*coefficients.shape[:-2], *out.shape[1:])

    def causality(self) -> np.ndarray:
        """The relative rise in a target's prediction error without a source, (source, target)."""
        return np.sum(self.scaled(self.coefficients) ** 2, axis=0)

    def response(self, change: np.ndarray) -> np.ndarray:
        """The first-order change of the coefficients for a change of the covariances."""
        return self._error_filter() @ _block_toeplitz(change) @ self._precision

    def responses(self, asymmetries: np.ndarray) -> np.ndarray:
        """The `response` to each antisymmetric change, (change, τ, roi, roi)."""
        order, n, kind = self.order, self.n, _step_type(self.n, self.order)
        # D(−τ) = −D(τ), so at lag k the error filter E gives Σ (E(k − τ) − E(k + τ)) D(τ).
        taps = np.zeros((2 * order + 1, n, n), kind)  # negative lags index the zeros at the end
        taps[: order + 1] = self._error_filter().reshape(n, -1, n).swapaxes(0, 1)
        k, tau = np.ogrid[1 : order + 1, 1 : order + 1]
        weights = (taps[k - tau] - taps[k + tau]).swapaxes(1, 2).reshape(order * n, -1)
        errors = weights @ asymmetries[:, 1:].reshape(-1, order * n, n).astype(kind, copy=False)
        by_source = errors.reshape(-1, order, n, n).swapaxes(2, 3).reshape(errors.shape)
        return (self._precision.astype(kind) @ by_source).swapaxes(1, 2)

    def _error_filter(self) -> np.ndarray:
        return np.hstack([np.eye(self.n), -self.coefficients])


def _step_type(n: int, order: int) -> np.dtype:
    return np.dtype(np.float32 if order * n * n >= _MANY_COEFFICIENTS else np.float64)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix. Cholesky's way takes a third of the time, where it is positive."""
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return np.linalg.inv(matrix)
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T


def _block_toeplitz(covariances: np.ndarray) -> np.ndarray:
    """The covariance of [y_t, …, y_(t−p)] with [y_(t−1), …, y_(t−p)], from (τ, roi, roi)."""
    n_lags, n, _ = covariances.shape
    strip = np.hstack([*covariances[:0:-1].swapaxes(1, 2), *covariances])
    starts = n * (n_lags - np.arange(n_lags))
    return np.vstack([strip[:, s : s + n * (n_lags - 1)] for s in starts])
