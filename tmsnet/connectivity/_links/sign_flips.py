"""The test of each link's Granger steps against the same steps with random signs.

A surrogate is a signed sum over trials. A few trials have only a few such sums, so those are
tabulated, and a surrogate adds up one entry for each group of trials.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from tmsnet._core.compiling import kernel
from tmsnet._core.max_statistic import Scores, kept_draws, score_against_kept
from tmsnet.connectivity._models.simd import LANES, aligned_zeros, load, splat, store

_GROUP = 5  # trials; the tables of a hundred fit in a processor's first cache
_PAIRS = 2 * LANES  # of ROIs at once, one in each lane of single precision
_CACHED_VALUES = 150_000
_BATCH_VALUES = 4_000_000  # sets the batches, and so which signs a seed gives


class SignFlips:
    """One set of random signs, for the steps of every window."""

    def __init__(
        self, n_trials: int, n: int, order: int, n_surrogates: int, seed: Sequence[int]
    ) -> None:
        def entries(positive: np.ndarray) -> np.ndarray:
            """(surrogate, group): rows of the table."""
            bits = np.pad(positive, ((0, 0), (0, -n_trials % _GROUP)))
            codes = bits.reshape(len(bits), -1, _GROUP) @ 2 ** np.arange(_GROUP)
            return (codes + 2**_GROUP * np.arange(codes.shape[1])).astype(np.uint32)

        pilot, surrogates = kept_draws(
            lambda rng, count: entries(rng.integers(2, size=(count, n_trials))),
            n_surrogates,
            seed=seed,
            batch=int(np.clip(_BATCH_VALUES // (order * n * n), 20, 1000)),
        )
        self._entries = np.vstack([entries(np.ones((1, n_trials), int)), pilot, surrogates])
        self._n_pilot = len(pilot)
        sources, targets = np.triu_indices(n, 1)
        links = np.stack([sources * n + targets, targets * n + sources])
        links = np.pad(links, ((0, 0), (0, -len(sources) % _PAIRS)), mode="edge")
        self._links = links.reshape(2, -1, _PAIRS).swapaxes(0, 1).copy()  # (block, way, pair)

    def scores(self, steps: np.ndarray, base: np.ndarray) -> tuple[Scores, np.ndarray]:
        """Score the (trial, lag, source, target) steps.

        `base` is the symmetric part's share of the coefficients. The statistic is the gain in a
        link's causality, plus the loss in the opposite link's on reversal. Also returns each
        trial's (source, target) evidence for that direction over the opposite one.
        """
        n_trials, order, n, _ = steps.shape
        cross = np.einsum("nkst,kst->nst", steps, base.astype(steps.dtype))
        net = 2 * (cross - cross.swapaxes(1, 2))
        paired = steps.reshape(n_trials * order, -1).take(self._links, axis=1)
        paired = paired.astype(np.float32, copy=False).reshape(n_trials, order, -1, 2, _PAIRS)
        nets = net.reshape(n_trials, -1).take(self._links[:, 0], axis=1).astype(np.float32)

        n_draws, n_groups = self._entries.shape
        table, sizes = (aligned_zeros(rows, np.float32) for rows in (n_groups << _GROUP, n_draws))
        observed, maxima = np.zeros(n * n), np.zeros((n_draws - 1 - self._n_pilot, 1))
        step = max(1, _CACHED_VALUES // (n_draws * 2 * _PAIRS))
        for first in range(0, len(self._links), step):
            links = self._links[first : first + step].ravel()
            values = np.empty((n_draws, len(links)), np.float32)
            _statistics(paired, nets, first, self._entries, table, sizes, values)
            part = score_against_kept(values[0], *np.split(values[1:], [self._n_pilot]))
            observed[links] = part.observed
            np.maximum(maxima, part.maxima, out=maxima)
        return Scores(observed.reshape(n, n), maxima), net


@kernel()
def _statistics(
    steps: np.ndarray,
    nets: np.ndarray,
    first: int,
    entries: np.ndarray,
    table: np.ndarray,
    sizes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out`, (draw, block × way × pair), from the block `first` on.

    `steps` are (trial, lag, block, way, pair), and `nets` (trial, block, pair).
    """
    n_trials, order, n_blocks, _, _ = steps.shape
    count, zero = out.shape[1] // (2 * _PAIRS), splat(table, 0.0)
    for block in range(count):
        for draw in range(len(entries)):
            store(sizes, draw, zero)
        for lag in range(order):
            for way in range(2):
                row = 2 * (lag * n_blocks + first + block) + way
                _tabulate(steps, row, 2 * order * n_blocks, n_trials, table)
                for draw in range(len(entries)):
                    change = _signed_sum(table, entries, draw)
                    store(sizes, draw, load(sizes, draw) + change * change)
        _tabulate(nets, first + block, n_blocks, n_trials, table)
        for draw in range(len(entries)):
            size, net = load(sizes, draw), _signed_sum(table, entries, draw)
            store(out, 2 * (draw * count + block), size + net)
            store(out, 2 * (draw * count + block) + 1, size - net)


_step = numba.njit(error_model="numpy", forceinline=True)


@_step
def _tabulate(values: np.ndarray, row: int, stride: int, n_trials: int, table: np.ndarray) -> None:
    """Each group's sums under all signs. Bit b of an entry's index is set where trial b adds."""
    for trial in range(n_trials):
        start, filled = trial // _GROUP << _GROUP, 1 << trial % _GROUP
        if filled == 1:
            store(table, start, splat(table, 0.0))
        value = load(values, row + trial * stride)
        for entry in range(start, start + filled):
            so_far = load(table, entry)
            store(table, entry, so_far - value)
            store(table, entry + filled, so_far + value)


@_step
def _signed_sum(table: np.ndarray, entries: np.ndarray, draw: int) -> Any:
    total = splat(table, 0.0)
    for group in range(entries.shape[1]):
        total = total + load(table, entries[draw, group])
    return total
