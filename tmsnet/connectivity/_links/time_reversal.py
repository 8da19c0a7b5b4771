"""The time-reversal test.

Whatever the mixing, independent sources give lagged covariances R(τ) that are symmetric matrices,
even if their power changes over time. Reversing time transposes R(τ). So R = S + D, where the
symmetric S may be leakage and the antisymmetric D needs a lagged dependence; reversing a trial
flips the sign of its D.

The statistic is the Granger causality that D adds to the model fitted to S. The coefficients are
linearised in D, which makes a surrogate one signed sum over trials instead of a new fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tmsnet._core.max_statistic import Scores, score_against_draws
from tmsnet._core.progress import track
from tmsnet.connectivity._models.evoked import autocorrelation, variations, whitened

_NOISE_FLOOR = 1e-3  # of each series' power; fills the spectrum above the low-pass filter
_LEFTOVER_SD = np.array([0.45, 0.7])  # allowed for in the response's gain, and its shift in samples
_DIRECTION_Z = 3.0  # the evidence needed for a link's direction alone
_DOMINANCE = 2.5  # a link's Granger causality over that of the opposite direction
_BATCH_VALUES = 4_000_000


@dataclass(frozen=True)
class ReversalScores(Scores):
    """With what the scores were made of."""

    profiles: np.ndarray
    """(time, lag, source, target): what the asymmetry adds to each link's scaled coefficients."""


def reversal_scores(
    trials: np.ndarray,
    evoked: np.ndarray | None,
    measured: np.ndarray,
    at: np.ndarray,
    *,
    order: int,
    width: int,
    n_surrogates: int,
    seed: Sequence[int],
) -> ReversalScores:
    """Scores (time, source, target) in tapered windows around the samples `at`.

    `trials` are free of their average. Asymmetry of the shape that variation of the (roi, time)
    response `evoked` would leave behind is discounted.
    """
    shapes = trials[:0] if evoked is None else variations(evoked)[:2] * _LEFTOVER_SD[:, None, None]
    white = whitened(np.concatenate([trials, shapes]), autocorrelation(trials)) * measured
    half = (width + order + 1) // 2
    taper = np.sin(np.pi * np.arange(1, 2 * half + 2) / (2 * half + 2))
    padded = np.pad(white, ((0, 0), (0, 0), (half, half)))
    windows = []
    for centre in track(at, "Testing links"):
        segments = padded[..., centre : centre + len(taper)] * taper
        covariances, nuisances = np.split(_lagged_covariances(segments, order), [len(trials)])
        windows.append(_window_scores(covariances, nuisances, n_surrogates, seed))
    return ReversalScores(
        observed=np.stack([window.observed for window in windows]),
        maxima=np.max([window.maxima for window in windows], axis=0),
        profiles=np.stack([window.profiles for window in windows]),
    )


def _lagged_covariances(segments: np.ndarray, order: int) -> np.ndarray:
    """R(τ) = Σ y_t y_(t−τ)' of each trial, as (trial, τ, roi, roi)."""
    length = segments.shape[-1]
    earlier = segments.swapaxes(1, 2)
    return np.stack(
        [segments[..., lag:] @ earlier[:, : length - lag] for lag in range(order + 1)], axis=1
    )


def _window_scores(
    covariances: np.ndarray, nuisances: np.ndarray, n_surrogates: int, seed: Sequence[int]
) -> ReversalScores:
    """The same seed reverses the same trials in every window."""
    n_trials, _, n, _ = covariances.shape
    forward = covariances.mean(axis=0)
    forward[0] += _NOISE_FLOOR * np.diag(np.diag(forward[0]))
    backward = forward.swapaxes(1, 2)
    model = _YuleWalker((forward + backward) / 2)
    base = model.scaled(model.coefficients)
    both = np.concatenate([covariances / n_trials, nuisances])
    steps = model.scaled(model.response((both - both.swapaxes(2, 3)) / 2))
    steps = _discount(*np.split(steps, [n_trials]))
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
    # Links of unclear direction are withheld, which cannot raise the test's level.
    clear = (net.sum(axis=0) > _DIRECTION_Z * np.linalg.norm(net, axis=0)).reshape(n, n)
    observed = np.where(clear & _has_direction(forward), scores.observed, -np.inf)
    return ReversalScores(observed, scores.maxima, steps.sum(axis=0))


def _discount(steps: np.ndarray, nuisances: np.ndarray) -> np.ndarray:
    """Shrink each link's steps along the nuisances, the more the further those exceed its noise."""
    noise = np.einsum("nkst,nkst->st", steps, steps) / steps.shape[1]
    directions = nuisances.transpose(2, 3, 0, 1)
    overlap = directions @ directions.swapaxes(2, 3)
    overlap += (noise + np.finfo(float).tiny)[..., None, None] * np.eye(len(nuisances))
    shrink = directions.swapaxes(2, 3) @ np.linalg.solve(overlap, directions)
    return steps - (shrink @ steps.transpose(2, 3, 1, 0)).transpose(3, 2, 0, 1)


def _has_direction(covariances: np.ndarray) -> np.ndarray:
    """Where exact fits to the data and to their reverse agree on a link's direction."""
    forward = _YuleWalker(covariances).causality()
    gain = forward - _YuleWalker(covariances.swapaxes(1, 2)).causality()
    return (gain > np.maximum(gain.T, 0)) & (forward > _DOMINANCE * forward.T)


class _YuleWalker:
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
        by_source = coefficients.reshape(-1, self.order, self.n).T
        white = (self._whitener @ by_source).reshape(self.n, self.order, -1, self.n) / self._noise
        return white.transpose(2, 1, 0, 3).reshape(*coefficients.shape[:-2], -1, self.n, self.n)

    def causality(self) -> np.ndarray:
        """The relative rise in a target's prediction error without a source, (source, target)."""
        return np.sum(self.scaled(self.coefficients) ** 2, axis=0)

    def response(self, changes: np.ndarray) -> np.ndarray:
        """The first-order change of the coefficients for each change of the covariances."""
        error_filter = np.hstack([np.eye(self.n), -self.coefficients])
        block = max(1, _BATCH_VALUES // self._precision.size)
        parts = np.split(changes, range(block, len(changes), block))
        return np.concatenate([error_filter @ _block_toeplitz(p) for p in parts]) @ self._precision


def _block_toeplitz(covariances: np.ndarray) -> np.ndarray:
    """The covariance of [y_t, …, y_(t−p)] with [y_(t−1), …, y_(t−p)], from (..., τ, roi, roi)."""
    *stack, n_lags, n, _ = covariances.shape
    negative = covariances[..., :0:-1, :, :].swapaxes(-1, -2)
    strip = np.concatenate([negative, covariances], axis=-3).swapaxes(-3, -2).reshape(*stack, n, -1)
    starts = n * (n_lags - np.arange(n_lags))
    return np.concatenate([strip[..., s : s + n * (n_lags - 1)] for s in starts], axis=-2)
