"""Granger causality from lagged covariances, linearised so that a surrogate is one signed sum.

Whatever the mixing, independent sources give lagged covariances R(τ) that are symmetric matrices,
even if their power changes over time. So R = S + D, where the symmetric S may be leakage and the
antisymmetric D needs a lagged dependence. A trial's `steps` are what its D adds to the coefficients
of the model that is fitted to S.
"""

from collections.abc import Sequence

import numpy as np

from tmsnet._core.max_statistic import Scores, score_against_draws
from tmsnet.connectivity._models.evoked import variations

_NOISE_FLOOR = 1e-3  # of each series' power; fills the spectrum above the low-pass filter
_LEFTOVER_SD = np.array([0.45, 0.7])  # allowed for in the response's gain, and its shift in samples
_BATCH_VALUES = 4_000_000
_CACHED_VALUES = 50_000  # what a processor keeps at hand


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
    n_trials, _, n, _ = steps.shape
    cross = np.einsum("nkst,kst->nst", steps, base)
    net = 2 * (cross - cross.swapaxes(1, 2)).reshape(n_trials, -1)
    flat_steps = steps.reshape(n_trials, -1).astype(np.float32)
    links = ~np.eye(n, dtype=bool)

    def statistic(signs: np.ndarray) -> np.ndarray:
        """The gain in a link's causality, plus the loss in the opposite link's on reversal."""
        change = (signs.astype(np.float32) @ flat_steps).reshape(len(signs), -1, n, n)
        size = np.einsum("bkst,bkst->bst", change, change)
        return ((signs @ net).reshape(-1, n, n) + size + size.swapaxes(1, 2)) * links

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
    shrink = directions.swapaxes(2, 3) @ np.linalg.solve(overlap, directions)
    return steps - (shrink @ steps.transpose(2, 3, 1, 0)).transpose(3, 2, 0, 1)


class YuleWalker:
    """The autoregressive model of lagged covariances (τ, roi, roi)."""

    def __init__(self, covariances: np.ndarray) -> None:
        self.order, self.n = len(covariances) - 1, covariances.shape[1]
        blocks = _block_toeplitz(covariances)
        present, past = blocks[: self.n], blocks[self.n :]
        self._precision = np.linalg.inv(past)
        self.coefficients = present @ self._precision
        self._noise = np.sqrt(np.diag(covariances[0] - self.coefficients @ present.T))
        by_lag = self._precision.reshape(self.order, self.n, self.order, self.n)
        self._whitener = np.linalg.inv(np.linalg.cholesky(np.einsum("ksls->skl", by_lag)))

    def scaled(self, coefficients: np.ndarray) -> np.ndarray:
        """(..., lag, source, target), in units in which a link's squares sum to its causality."""
        stack = coefficients.reshape(-1, self.n, self.order, self.n)
        out = np.empty((len(stack), self.order, self.n, self.n))
        block = max(1, _CACHED_VALUES // self.coefficients.size)
        for first in range(0, len(stack), block):
            by_source = stack[first : first + block].transpose(3, 2, 0, 1)
            white = self._whitener @ by_source.reshape(self.n, self.order, -1)
            white = white.reshape(by_source.shape) / self._noise
            out[first : first + block] = white.transpose(2, 1, 0, 3)
        return out.reshape(*coefficients.shape[:-2], *out.shape[1:])

    def causality(self) -> np.ndarray:
        """The relative rise in a target's prediction error without a source, (source, target)."""
        return np.sum(self.scaled(self.coefficients) ** 2, axis=0)

    def response(self, changes: np.ndarray) -> np.ndarray:
        """The first-order change of the coefficients for each change of the covariances."""
        error_filter = np.hstack([np.eye(self.n), -self.coefficients])
        block = max(1, _CACHED_VALUES // self._precision.size)
        parts = np.split(changes, range(block, len(changes), block))
        return np.concatenate([error_filter @ _block_toeplitz(p) for p in parts]) @ self._precision


def _block_toeplitz(covariances: np.ndarray) -> np.ndarray:
    """The covariance of [y_t, …, y_(t−p)] with [y_(t−1), …, y_(t−p)], from (..., τ, roi, roi)."""
    *stack, n_lags, n, _ = covariances.shape
    negative = covariances[..., :0:-1, :, :].swapaxes(-1, -2)
    strip = np.concatenate([negative, covariances], axis=-3).swapaxes(-3, -2).reshape(*stack, n, -1)
    starts = n * (n_lags - np.arange(n_lags))
    return np.concatenate([strip[..., s : s + n * (n_lags - 1)] for s in starts], axis=-2)
