"""Least-squares fits to thousands of subsets of the same trials, as permutation tests need."""

from collections.abc import Iterator

import numba
import numpy as np

from tmsnet._core.compiling import kernel
from tmsnet._core.threads import thread_map
from tmsnet.connectivity._models.least_squares import RIDGE, lagged, moments, solve_moments
from tmsnet.connectivity._models.simd import (
    LANES,
    TILE,
    aligned_zeros,
    load,
    root,
    splat,
    store,
    subtract_products,
    whole_tiles,
)

_KEPT_VALUES = 40_000_000
_BATCH_VALUES = 1_000_000
_BLOCK_VALUES = 4_000_000
_TINY = float(np.finfo(float).tiny)


def draws_at_once(size: int) -> int:
    """For moments of `size` rows. A draw has two fits, and together they fill the lanes."""
    return int(np.clip(_BATCH_VALUES // size**2 // 4 * 4, 16, 100))


class SubsetFits:
    """Fits in several windows. A subset's moments are the sum of its trials', which are kept.

    Each window is (trial, node, time) data, and the samples that are predicted.
    """

    def __init__(self, windows: list[tuple[np.ndarray, np.ndarray]], order: int) -> None:
        self._designs = [lagged(trials, order, rows).swapaxes(0, 1) for trials, rows in windows]
        n_trials, self._n, _ = windows[0][0].shape
        n, n_past = self._n, self._n * order
        # The normal equations: the lower triangle of the past, and below it a row for each target.
        rows, columns = np.tril_indices(n_past + n, m=n_past)
        self._order, self._width = order, whole_tiles(n_past)
        self._places = (rows + (rows >= n_past) * (self._width - n_past)) * self._width + columns
        self._entries = (rows + n) % (n_past + n) * (n_past + n) + columns + n
        n_kept = _KEPT_VALUES // (n_trials * len(rows))
        self._kept = thread_map(self._products, self._designs[:n_kept])
        self._totals = [products.sum(axis=0) for products in self._kept]

    def fit(self, members: np.ndarray, *, and_rest: bool = False) -> Iterator[np.ndarray]:
        """Each window's (subset, target, lag, source). `members` is (subset, trial), 0 or 1.

        With `and_rest`, the fits to the trials that each subset leaves out come after them.
        """
        summed = len(members)
        members = np.concatenate([members, 1 - members]) if and_rest else members
        count = len(members)
        padded = np.pad(members.astype(float), ((0, -count % LANES), (0, 0)), mode="edge").T
        for window, design in enumerate(self._designs):
            if window >= len(self._kept):
                sums = self._sums(design, padded)
            elif and_rest:
                sums = np.empty((len(self._entries), padded.shape[1]))
                _with_rest(self._kept[window].T @ padded[:, :summed], self._totals[window], sums)
            else:
                sums = self._kept[window].T @ padded
            fits = np.empty((padded.shape[1], self._n, self._order * self._n))
            matrix = aligned_zeros((self._width + whole_tiles(self._n)) * self._width)
            _solve(sums.reshape(-1, LANES), self._places, matrix, self._width, fits)
            fits = fits[:count].reshape(count, self._n, self._order, self._n)
            # Rounding can leave dependent series without a Cholesky factor.
            for subset in np.flatnonzero(~np.isfinite(fits).all(axis=(1, 2, 3))):
                fits[subset] = solve_moments(moments(design[members[subset] > 0]), self._n)
            yield fits

    def _products(self, design: np.ndarray) -> np.ndarray:
        """(trial, entry)."""
        products = np.empty((len(design), len(self._entries)))
        for row, trial in zip(products, design, strict=True):
            row[:] = (trial.T @ trial).ravel()[self._entries]
        return products

    def _sums(self, design: np.ndarray, members: np.ndarray) -> np.ndarray:
        """(entry, subset), from a block of trials at a time."""
        block = max(1, _BLOCK_VALUES // len(self._entries))
        sums = np.zeros((len(self._entries), members.shape[1]))
        for first in range(0, len(design), block):
            sums += self._products(design[first : first + block]).T @ members[first : first + block]
        return sums


@kernel()
def _with_rest(sums: np.ndarray, totals: np.ndarray, out: np.ndarray) -> None:
    """The (entry, subset) sums, then what each leaves of the total, then totals to fill `out`."""
    count = sums.shape[1]
    for entry in range(len(sums)):
        for subset in range(count):
            out[entry, subset] = sums[entry, subset]
            out[entry, count + subset] = totals[entry] - sums[entry, subset]
        for spare in range(2 * count, out.shape[1]):
            out[entry, spare] = totals[entry]


_step = numba.njit(error_model="numpy")


@kernel()
def _solve(
    sums: np.ndarray, places: np.ndarray, matrix: np.ndarray, width: int, fits: np.ndarray
) -> None:
    """Solve the normal equations of LANES subsets at once, in a `matrix` of whole tiles."""
    count, n, n_past = fits.shape
    height, groups = len(matrix) // width, count // LANES
    for group in range(groups):
        for entry in range(len(places)):
            store(matrix, places[entry], load(sums, entry * groups + group))
        for i in range(width):
            power = load(matrix, i * (width + 1)) if i < n_past else splat(matrix, 1.0)
            store(
                matrix, i * (width + 1), power + splat(matrix, RIDGE) * power + splat(matrix, _TINY)
            )
        _factorise(matrix, width, height)
        _substitute_back(matrix, width, height)
        for lane in range(LANES):
            for target in range(n):
                for j in range(n_past):
                    fits[group * LANES + lane, target, j] = matrix[
                        (width + target) * width + j, lane
                    ]


@_step
def _factorise(matrix: np.ndarray, width: int, height: int) -> None:
    """Cholesky's factor, with reciprocals on its diagonal. It also solves the rows below."""
    for top in range(0, height, TILE):
        for left in range(0, min(top + TILE, width), TILE):
            corner = top * width + left
            subtract_products(
                matrix, corner, width, top * width, width, left * width, width, 1, left
            )
            for j in range(left, left + TILE):
                for i in range(max(top, j), top + TILE):
                    value = load(matrix, i * width + j)
                    for k in range(left, j):
                        value = value - load(matrix, i * width + k) * load(matrix, j * width + k)
                    if i == j:
                        store(matrix, i * width + j, splat(matrix, 1.0) / root(value))
                    else:
                        store(matrix, i * width + j, value * load(matrix, j * (width + 1)))


@_step
def _substitute_back(matrix: np.ndarray, width: int, height: int) -> None:
    for top in range(width, height, TILE):
        for left in range(width - TILE, -1, -TILE):
            corner, right = top * width + left, left + TILE
            below = right * width + left
            subtract_products(
                matrix, corner, width, corner + TILE, width, below, 1, width, width - right
            )
            for j in range(right - 1, left - 1, -1):
                for i in range(top, top + TILE):
                    value = load(matrix, i * width + j)
                    for k in range(j + 1, right):
                        value = value - load(matrix, i * width + k) * load(matrix, k * width + j)
                    store(matrix, i * width + j, value * load(matrix, j * (width + 1)))
