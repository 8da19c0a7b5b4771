"""Randomisation tests corrected by the maximum statistic, without storing the draws."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from tmsnet._core.threads import in_threads

Draw = Callable[[np.random.Generator, int], np.ndarray]
"""Gives that many statistics under the null hypothesis, stacked on a new first axis."""

_PILOT = 200
_TIE = 1e-4  # scores that differ by less are one value, rounded in two ways


@dataclass(frozen=True)
class Scores:
    """Observed statistics, and each draw's largest, in null standard deviations."""

    observed: np.ndarray
    maxima: np.ndarray
    """(draw, family)"""


def score_against_draws(
    observed: np.ndarray,
    draw: Draw,
    n_draws: int,
    *,
    seed: Sequence[int],
    batch: int,
    two_sided: bool = False,
    families: Sequence[slice] = (slice(None),),
    give_up_at: float | None = None,
    description: str | None = None,
) -> Scores:
    """Score every cell against its own null distribution, and collect the draws' maxima.

    Separate pilot draws give each cell's mean and spread, so no draw has to be kept. `families`
    divide the last axis. Drawing stops once no p-value can end at or below `give_up_at`.
    """
    centre, weight = _pilot(draw, min(_PILOT, n_draws), batch, seed)

    def score(values: np.ndarray) -> np.ndarray:
        return np.abs(values * weight) if two_sided else (values - centre) * weight

    def largest(values: np.ndarray) -> np.ndarray:
        scores = score(values)
        return np.column_stack([scores[..., f].reshape(len(values), -1).max(1) for f in families])

    best = largest(observed[None])
    maxima = np.empty((0, len(families)))
    with closing(_batches(draw, largest, n_draws, batch, [*seed, 1], description)) as parts:
        for part in parts:
            maxima = np.concatenate([maxima, part])
            if give_up_at and np.all((maxima >= best).sum(axis=0) > give_up_at * (n_draws + 1)):
                break
    return Scores(score(observed), maxima)


def kept_draws(
    draw: Draw, n_draws: int, *, seed: Sequence[int], batch: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pilot draws and the others, as `score_against_draws` would make them."""
    pilot, others = (
        np.concatenate(list(_batches(draw, np.asarray, count, batch, [*seed, stage], None)))
        for stage, count in enumerate([min(_PILOT, n_draws), n_draws])
    )
    return pilot, others


def score_against_kept(observed: np.ndarray, pilot: np.ndarray, draws: np.ndarray) -> Scores:
    """One-sided scores of one family, from (draw, cell) statistics and in their precision."""
    centre, weight = (each.astype(draws.dtype) for each in _scale(_sums(pilot) / len(pilot)))
    scores = draws - centre
    scores *= weight
    return Scores((observed - centre) * weight, scores.max(axis=1, keepdims=True))


def p_values(scores: np.ndarray, maxima: np.ndarray) -> np.ndarray:
    """The share of draws, the observed data among them, whose maximum reaches each score."""
    return (1 + _reaching(maxima, scores)) / (1 + len(maxima))


def joint_p_values(
    scores: Scores, families: Sequence[slice], shares: Sequence[float]
) -> np.ndarray:
    """P-values corrected over several families, by each draw's smallest weighted family p-value.

    One maximum over all cells would let a family with heavy tails drown the others.
    """
    best = [scores.observed[..., family].max() for family in families]
    maxima = np.vstack([best, scores.maxima])
    smallest = np.min([_reaching(m, m) / s for m, s in zip(maxima.T, shares, strict=True)], axis=0)
    p = np.ones(scores.observed.shape)
    for family, column, share in zip(families, scores.maxima.T, shares, strict=True):
        rank = (1 + _reaching(column, scores.observed[..., family])) / share
        p[..., family] = p_values(-rank, -smallest[1:])
    return p


def runs(mask: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each unbroken run of True in a (time, cell) mask, as its cell and times."""
    changes = np.diff(mask.T.astype(np.int8), prepend=0, append=0)
    for (cell, start), (_, stop) in zip(
        np.argwhere(changes > 0), np.argwhere(changes < 0), strict=True
    ):
        yield int(cell), slice(start, stop)


def nearest(tested: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For each sample, the index of the closest tested one."""
    return np.searchsorted((tested[1:] + tested[:-1]) / 2, samples)


def _reaching(maxima: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return len(maxima) - np.searchsorted(np.sort(maxima), scores - _TIE)


def _pilot(
    draw: Draw, count: int, batch: int, seed: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    parts = _batches(draw, _sums, count, batch, [*seed, 0], None)
    return _scale(sum(parts, np.zeros(1)) / count)


def _sums(values: np.ndarray) -> np.ndarray:
    return np.stack([values.sum(0, dtype=float), np.square(values, dtype=float).sum(0)])


def _scale(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean, and one over its standard deviation (zero if it does not vary)."""
    mean, square = moments
    variance = square - mean**2
    varies = variance > 1e-12 * square
    return mean, varies / np.sqrt(np.where(varies, variance, 1))


def _batches(
    draw: Draw,
    summarise: Callable[[np.ndarray], np.ndarray],
    count: int,
    batch: int,
    seed: Sequence[int],
    description: str | None,
) -> Generator[np.ndarray, None, None]:
    """A summary of each batch. Batches have their own seeds, so threads do not change results."""

    def run(first: int) -> np.ndarray:
        return summarise(draw(np.random.default_rng([*seed, first]), min(batch, count - first)))

    return in_threads(run, range(0, count, batch), description)
