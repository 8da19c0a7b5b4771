"""The test of each link's Granger steps against the same steps with random signs."""

from collections.abc import Sequence

import numpy as np

from tmsnet._core.resampling import Scores, random_signs, score_against_draws

_BATCH_VALUES = 4_000_000  # sets the batches, and so which signs a seed gives


def score_steps(
    steps: np.ndarray, base: np.ndarray, n_surrogates: int, seed: Sequence[int]
) -> tuple[Scores, np.ndarray]:
    """Score the (trial, lag, source, target) steps. One seed gives every window the same signs.

    `base` is the symmetric part's share of the coefficients. The statistic is the gain in a link's
    causality, plus the loss in the opposite link's on reversal. Also returns each trial's (source,
    target) evidence for that direction over the opposite one.
    """
    n_trials, order, n, _ = steps.shape
    cross = np.einsum("nkst,kst->nst", steps, base.astype(steps.dtype))
    net = 2 * (cross - cross.swapaxes(1, 2))
    terms = np.concatenate([net[:, None], steps], axis=1, dtype=np.float32)
    terms[..., np.arange(n), np.arange(n)] = 0

    def statistic(signs: np.ndarray) -> np.ndarray:
        sums = np.tensordot(signs, terms, axes=1)
        size = np.einsum("dkst,dkst->dst", sums[:, 1:], sums[:, 1:])
        return size + size.swapaxes(1, 2) + sums[:, 0]

    scores = score_against_draws(
        statistic(np.ones((1, n_trials), np.float32))[0],
        lambda rng, count: statistic(random_signs(n_trials, count, rng)),
        n_surrogates,
        seed=seed,
        batch=int(np.clip(_BATCH_VALUES // (order * n * n), 20, 1000)),
    )
    return scores, net
