"""The engine of every permutation, sign-flip and surrogate test.

`draw_count` says how many draws a test makes, and `p_values` holds scores against them. Between:

- An arrangement is one relabelling of the observations. `sign_flips`, `splits` and `shuffles` list
  them, the observed one first, and `rearranged` gives a statistic under each.
- Where cells differ in scale, or draws are too large to list, `score_against_draws` makes the draws
  batch by batch and keeps only their maxima.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Self

import numpy as np

from tmsnet._core.sizes import check_limit
from tmsnet._core.threads import in_threads, thread_map
from tmsnet.errors import SettingsError
from tmsnet.limits import MAX_SURROGATES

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

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """One test over all `parts`, such as windows or conditions, on a new first axis."""
        arrays = {name: np.stack([vars(part)[name] for part in parts]) for name in vars(parts[0])}
        return cls(**arrays | {"maxima": arrays["maxima"].max(axis=0)})


def draw_count(asked: int, alpha: float, *, spare: bool = False, most: int = MAX_SURROGATES) -> int:
    """As many draws as were asked for, or more if no p-value could otherwise reach `alpha`.

    With `spare`, enough to reach it even if one draw is as extreme as the data.
    """
    if not 0 < alpha < 1:
        raise SettingsError(f"alpha must lie between 0 and 1, not {alpha:g}.")
    count = asked
    if spare or asked < 1 or 1 / (asked + 1) > alpha:
        count = max(asked, math.ceil((2 if spare else 1) / alpha))
    check_limit(count, most, f"permutations or surrogates for alpha = {alpha:g}")
    return count


def random_signs(n: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, n): each 1 or -1."""
    return rng.choice(np.array([-1, 1], np.float32), (count, n))


def sign_flips(n: int, n_permutations: int, rng: np.random.Generator) -> np.ndarray:
    """Signs for `n` differences: every distinct set if there are few, else random ones."""
    if 2 ** (n - 1) <= n_permutations + 1:
        signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=n - 1)])
    else:
        signs = np.vstack([np.ones(n), random_signs(n, n_permutations, rng)])
    return signs.astype(np.float32)


def splits(n_first: int, n: int, n_permutations: int, rng: np.random.Generator) -> np.ndarray:
    """Membership (1 or 0) of the first of two groups: every split if few, else random ones."""
    observed = (np.arange(n) < n_first).astype(np.float32)
    if math.comb(n, n_first) > n_permutations + 1:
        return np.vstack([observed, rng.permuted(np.tile(observed, (n_permutations, 1)), axis=1)])
    chosen = np.array(list(itertools.combinations(range(n), n_first)))
    members = np.zeros((len(chosen), n), np.float32)
    np.put_along_axis(members, chosen, 1, axis=1)
    return members


def shuffles(
    values: np.ndarray, strata: np.ndarray, n_permutations: int, rng: np.random.Generator
) -> np.ndarray:
    """`values`, then copies shuffled within each stratum."""
    shuffled = np.tile(values.astype(np.float32), (n_permutations + 1, 1))
    for stratum in np.unique(strata):
        shuffled[1:, strata == stratum] = rng.permuted(shuffled[1:, strata == stratum], axis=1)
    return shuffled


def rearranged(
    statistic: Callable[[np.ndarray], np.ndarray], arrangements: np.ndarray, batch: int
) -> np.ndarray:
    """(arrangement, ...): `statistic` of them all. It gets `batch` at a time, in threads."""
    batches = np.split(arrangements, range(batch, len(arrangements), batch))
    return np.concatenate(thread_map(statistic, batches))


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
    n_pilot = min(_PILOT, n_draws)
    pilot = _batches(draw, _sums, n_pilot, batch, [*seed, 0], None)
    centre, weight = _scale(sum(pilot, np.zeros(1)) / n_pilot)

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


def p_values(scores: np.ndarray, maxima: np.ndarray, tie: float = _TIE) -> np.ndarray:
    """The share of draws, the observed data among them, whose maximum reaches each score.

    `maxima` are of the draws alone. One that falls short by no more than `tie` counts.
    """
    return (1 + reaching(maxima, scores, tie)) / (1 + len(maxima))


def reaching(maxima: np.ndarray, scores: np.ndarray, tie: float = _TIE) -> np.ndarray:
    """For each score, how many of `maxima` are at least as large."""
    return len(maxima) - np.searchsorted(np.sort(maxima), scores - tie)


def joint_p_values(
    scores: Scores, families: Sequence[slice], shares: Sequence[float]
) -> np.ndarray:
    """P-values corrected over several families, by each draw's smallest weighted family p-value.

    One maximum over all cells would let a family with heavy tails drown the others.
    """
    best = [scores.observed[..., family].max() for family in families]
    maxima = np.vstack([best, scores.maxima])
    smallest = np.min([reaching(m, m) / s for m, s in zip(maxima.T, shares, strict=True)], axis=0)
    p = np.ones(scores.observed.shape)
    for family, column, share in zip(families, scores.maxima.T, shares, strict=True):
        rank = (1 + reaching(column, scores.observed[..., family])) / share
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
    """For each sample, the index of the closest of the sorted `tested` ones."""
    return np.searchsorted((tested[1:] + tested[:-1]) / 2, samples)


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
