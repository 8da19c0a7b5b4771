"""Granger causality from lagged covariances, linearised so that a surrogate is one signed sum.

Whatever the mixing, independent sources give lagged covariances R(τ) that are symmetric matrices,
even if their power changes over time. So R = S + D, where the symmetric S may be leakage and the
antisymmetric D needs a lagged dependence. A trial's `steps` are what its D adds to the coefficients
of the model that is fitted to S.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from tmsnet._core.max_statistic import Scores, score_against_draws
from tmsnet.connectivity._models.evoked import variations

_NOISE_FLOOR = 1e-3  # of each series' power; fills the spectrum above the low-pass filter
_LEFTOVER_SD = np.array([0.45, 0.7])  # allowed for in the response's gain, and its shift in samples
_BATCH_VALUES = 4_000_000
_CACHED_VALUES = 50_000  # what a processor keeps at hand
_LINKS_AT_ONCE = 256
# From this many coefficients on, steps have single precision. Flipping signs is exact in either.
_MANY_COEFFICIENTS = 5000


def leftovers(evoked: np.ndarray | None, trials: np.ndarray) -> np.ndarray:
    """(shape, roi, time): what variation of the (roi, time) response may have left in a trial."""
    return trials[:0] if evoked is None else variations(evoked)[:2] * _LEFTOVER_SD[:, None, None]


def window_taper(width: int, order: int) -> np.ndarray:
    half = (width + order + 1) // 2
    return np.sin(np.pi * np.arange(1, 2 * half + 2) / (2 * half + 2))


def lagged_covariances(segments: np.ndarray, order: int) -> np.ndarray:
    """R(τ) = Σ y_t y_(t−τ)' of each trial, as (trial, τ, roi, roi)."""
    length = segments.shape[-1]
    earlier = segments.swapaxes(1, 2)
    return np.stack(
        [segments[..., lag:] @ earlier[:, : length - lag] for lag in range(order + 1)], axis=1
    )


def mean_covariances(covariances: np.ndarray) -> np.ndarray:
    """The mean over trials, with a noise floor."""
    mean = covariances.mean(axis=0)
    mean[0] += _NOISE_FLOOR * np.diag(np.diag(mean[0]))
    return mean


def symmetric(covariances: np.ndarray) -> np.ndarray:
    return (covariances + covariances.swapaxes(-1, -2)) / 2


def antisymmetric(covariances: np.ndarray) -> np.ndarray:
    return (covariances - covariances.swapaxes(-1, -2)) / 2


def sign_flip_scores(
    steps: np.ndarray, base: np.ndarray, n_surrogates: int, seed: Sequence[int]
) -> tuple[Scores, np.ndarray]:
    """Score the (trial, lag, source, target) steps against the same steps with random signs.

    `base` is the symmetric part's share of the coefficients. The same seed flips the same trials.
    Also returns each trial's (source, target) evidence for that direction over the opposite one.
    """
    n_trials, order, n, _ = steps.shape
    cross = np.einsum("nkst,kst->nst", steps, base.astype(steps.dtype))
    net = 2 * (cross - cross.swapaxes(1, 2)).reshape(n_trials, -1)
    by_link = steps.reshape(n_trials, order, -1)
    blocks = [
        by_link[..., first : first + _LINKS_AT_ONCE].astype(np.float32).reshape(n_trials, -1)
        for first in range(0, n * n, _LINKS_AT_ONCE)
    ]
    links = ~np.eye(n, dtype=bool)

    def statistic(signs: np.ndarray) -> np.ndarray:
        """The gain in a link's causality, plus the loss in the opposite link's on reversal."""
        signs = signs.astype(np.float32)
        changes = ((signs @ block).reshape(len(signs), order, -1) for block in blocks)
        size = np.hstack([np.einsum("bkl,bkl->bl", each, each) for each in changes])
        total, size = (signs @ net).reshape(-1, n, n), size.reshape(-1, n, n)
        total += size
        total += size.swapaxes(1, 2)
        total *= links
        return total

    scores = score_against_draws(
        statistic(np.ones((1, n_trials)))[0],
        lambda rng, count: statistic(2.0 * rng.integers(2, size=(count, n_trials)) - 1),
        n_surrogates,
        seed=seed,
        batch=int(np.clip(_BATCH_VALUES // base.size, 20, 1000)),
    )
    return scores, net.reshape(n_trials, n, n)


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
    """The autoregressive model of lagged covariances (τ, roi, roi)."""

    def __init__(self, covariances: np.ndarray) -> None:
        self.order, self.n = len(covariances) - 1, covariances.shape[1]
        blocks = _block_toeplitz(covariances)
        present, past = blocks[: self.n], blocks[self.n :]
        self._precision = _inverse(past)
        self.coefficients = present @ self._precision
        self._noise = np.sqrt(np.diag(covariances[0] - self.coefficients @ present.T))
        by_lag = self._precision.reshape(self.order, self.n, self.order, self.n)
        self._whitener = np.linalg.inv(np.linalg.cholesky(np.einsum("ksls->skl", by_lag)))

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

    def response(self, changes: np.ndarray) -> np.ndarray:
        """The first-order change of the coefficients for each change of the covariances."""
        kind = np.float32 if self.coefficients.size >= _MANY_COEFFICIENTS else float
        error_filter = np.hstack([np.eye(self.n), -self.coefficients]).astype(kind)
        precision = self._precision.astype(kind)
        # Stored with the targets last, as `scaled` reads them.
        out = np.empty((len(changes), self.order * self.n, self.n), kind)
        block = max(1, _CACHED_VALUES // precision.size)
        for first in range(0, len(changes), block):
            errors = error_filter @ _block_toeplitz(changes[first : first + block].astype(kind))
            np.matmul(precision.T, errors.swapaxes(1, 2), out=out[first : first + block])
        return out.swapaxes(1, 2)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix. Cholesky's way takes a third of the time, where it is positive."""
    factor, failed = lapack.dpotrf(matrix)
    if failed:
        return np.linalg.inv(matrix)
    upper = lapack.dpotri(factor, overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T


def _block_toeplitz(covariances: np.ndarray) -> np.ndarray:
    """The covariance of [y_t, …, y_(t−p)] with [y_(t−1), …, y_(t−p)], from (..., τ, roi, roi)."""
    *stack, n_lags, n, _ = covariances.shape
    negative = covariances[..., :0:-1, :, :].swapaxes(-1, -2)
    strip = np.concatenate([negative, covariances], axis=-3).swapaxes(-3, -2).reshape(*stack, n, -1)
    starts = n * (n_lags - np.arange(n_lags))
    return np.concatenate([strip[..., s : s + n * (n_lags - 1)] for s in starts], axis=-2)
