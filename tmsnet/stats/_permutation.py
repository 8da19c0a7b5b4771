"""Permutation tests over nodes and times, corrected by the largest statistic or cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from tmsnet._core.resampling import p_values, reaching, rearranged

CLUSTER_FORMING_P = 0.05
_BATCH_CELLS = 2_000_000
_TIE = 1e-4  # statistics are single precision; values this close count as equal


@dataclass(frozen=True)
class Statistic:
    """A t-like map for any arrangement."""

    compute: Callable[[np.ndarray], np.ndarray]
    """From (arrangement, observation) to (arrangement, node * time)."""
    shape: tuple[int, int]
    df: float
    threshold: float | None = None
    """At which cells form clusters, if the map is not of t."""


@dataclass(frozen=True)
class PermutedMap:
    """An observed map and the null distribution that it is judged against."""

    t: np.ndarray
    """(node, time)."""
    evidence: np.ndarray
    """(node, time): each cell's |t|, or the mass of its cluster."""
    maxima: np.ndarray
    """The largest evidence under each arrangement, the observed one first."""

    def p_values(self) -> np.ndarray:
        """For each cell, corrected over this map."""
        return p_values(self.evidence * (1 - _TIE), self.maxima[1:], tie=0)


def permute(
    statistic: Statistic,
    arrangements: np.ndarray,
    *,
    cluster: bool,
    adjacency: sparse.sparray | None = None,
) -> PermutedMap:
    """Find the null distribution of a map's largest |t| or largest cluster mass."""
    threshold = statistic.threshold or stats.t.isf(CLUSTER_FORMING_P / 2, max(statistic.df, 1))
    step = max(1, _BATCH_CELLS // int(np.prod(statistic.shape)))

    def evidence(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = statistic.compute(chosen).reshape(-1, *statistic.shape)
        size = np.abs(t)
        if cluster:
            cells, labels = _label(t, size > threshold, adjacency)
            masses = np.bincount(labels, weights=size.ravel()[cells])[labels]
            size = np.zeros(t.shape, np.float32)
            size.ravel()[cells] = masses
        return t, size

    t, size = evidence(arrangements[:step])
    maxima = size.max(axis=(1, 2))
    if len(arrangements) > step:
        rest = rearranged(
            lambda some: evidence(some)[1].max(axis=(1, 2)), arrangements[step:], step
        )
        maxima = np.concatenate([maxima, rest])
    return PermutedMap(t[0].astype(float), size[0].astype(float), maxima.astype(float))


def joint_p_values(maps: Sequence[PermutedMap]) -> list[np.ndarray]:
    """P-values corrected over several maps that were permuted with the same arrangements.

    This is Westfall and Young's step-down minimum-p method, with a map as the step.
    """
    null_scores = [_score(item, item.maxima) for item in maps]
    remaining = sorted(range(len(maps)), key=lambda index: -null_scores[index][0])
    found, floor = {}, 0.0
    while remaining:
        best = np.max([null_scores[index] for index in remaining], axis=0)
        index = remaining.pop(0)
        scores = _score(maps[index], maps[index].evidence * (1 - _TIE))
        p = np.maximum(reaching(best, scores, tie=0) / len(best), maps[index].p_values())
        found[index] = np.maximum(p, floor)
        floor = found[index].min()
    return [found[index] for index in range(len(maps))]


def regions(
    t: np.ndarray, mask: np.ndarray, adjacency: sparse.sparray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The (nodes, times) indices of each connected part of `mask` in which `t` has one sign."""
    cells, labels = _label(t[None], mask[None], adjacency)
    for label in np.unique(labels):
        yield np.divmod(cells[labels == label], t.shape[1])


def _score(item: PermutedMap, values: np.ndarray) -> np.ndarray:
    """Evidence on a scale common to all maps: its rank, then how far out in the tail it lies.

    Each map has an arrangement of the first rank. If those tied, a small study could never be
    significant, however large its effect.
    """
    middle, upper = np.quantile(item.maxima, [0.5, 0.9])
    spread = (upper - middle) or item.maxima.mean() or 1.0
    return np.arctan((values - middle) / spread) / np.pi - reaching(item.maxima, values, tie=0)


def _label(
    t: np.ndarray, mask: np.ndarray, adjacency: sparse.sparray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the masked cells of (map, node, time), and the cluster of each.

    All maps are labelled in one pass: runs in time first, then runs at neighbouring nodes joined.
    """
    _, n_nodes, n_times = t.shape
    cells = np.flatnonzero(mask)
    positive = t.ravel()[cells] > 0
    starts = cells % n_times == 0
    starts[:1] = True
    starts[1:] |= (np.diff(cells) > 1) | (positive[1:] != positive[:-1])
    runs = np.cumsum(starts) - 1
    if adjacency is None or not len(cells):
        return cells, runs

    # Two runs overlap if and only if one holds the other's first time, so only those are tried.
    signed_run = np.zeros(t.size, np.int32)
    signed_run[cells] = np.where(positive, runs + 1, -runs - 1)
    first = cells[starts]
    nodes = first // n_times % n_nodes
    neighbours = sparse.csr_array(adjacency)[nodes]
    own = np.repeat(np.arange(len(first)), np.diff(neighbours.indptr))
    other = signed_run[first[own] + (neighbours.indices - nodes[own]) * n_times]
    joined = np.where(positive[starts][own], other > 0, other < 0)
    graph = sparse.coo_array(
        (np.ones(joined.sum(), bool), (own[joined], np.abs(other[joined]) - 1)),
        shape=(len(first), len(first)),
    )
    return cells, connected_components(graph, directed=False)[1][runs]
