"""Least-squares fits to thousands of subsets of the same trials, as permutation tests need."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from tmsnet._core.threads import thread_map
from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._models.least_squares import lagged, solve_moments

_LANES = 8  # the compiled solver takes subsets in multiples of this
_KEPT_VALUES = 40_000_000
_BATCH_VALUES = 1_000_000
_BLOCK_VALUES = 4_000_000


def draws_at_once(size: int) -> int:
    """For moments of `size` rows. It sets the batches, and so which draws a seed gives."""
    return int(np.clip(_BATCH_VALUES // size**2 // 4 * 4, 16, 100))


class SubsetFits:
    """Fits in several windows. A subset's moments are the sum of its trials', which are kept.

    Each window is (trial, node, time) data, and the samples that are predicted.
    """

    def __init__(self, windows: list[tuple[np.ndarray, np.ndarray]], order: int) -> None:
        self._designs = [lagged(trials, order, rows).swapaxes(0, 1) for trials, rows in windows]
        n_trials, self._n, _ = windows[0][0].shape
        self._order, self._solver = order, compiled_solver()
        self._entries = np.ravel_multi_index(_needed(self._n, order), [self._n * (order + 1)] * 2)
        n_kept = _KEPT_VALUES // (n_trials * len(self._entries))
        self._kept = thread_map(self._products, self._designs[:n_kept])
        self._totals = [products.sum(axis=0) for products in self._kept]

    def fit(self, members: np.ndarray, *, and_rest: bool = False) -> Iterator[np.ndarray]:
        """Each window's (subset, target, lag, source). `members` is (subset, trial), 0 or 1.

        With `and_rest`, the fits to the trials that each subset leaves out come after them.
        """
        count = len(members)
        padded = np.pad(members.astype(float), ((0, -count % _LANES), (0, 0)), mode="edge").T
        for window in range(len(self._designs)):
            sums, totals = self._sums(window, padded)
            fits = self._solve(sums)[:count]
            if and_rest:
                rest = self._solve(np.subtract(totals[:, None], sums, out=sums))
                fits = np.concatenate([fits, rest[:count]])
            yield fits

    def _solve(self, sums: np.ndarray) -> np.ndarray:
        fits = self._solver(sums, self._n, self._order)
        # Rounding can leave dependent series without a Cholesky factor.
        failed = ~np.isfinite(fits).all(axis=(1, 2, 3))
        if failed.any():
            fits[failed] = _solve_in_numpy(sums[:, failed], self._n, self._order)
        return fits

    def _products(self, design: np.ndarray) -> np.ndarray:
        """(trial, entry)."""
        products = np.empty((len(design), len(self._entries)))
        for row, trial in zip(products, design, strict=True):
            row[:] = (trial.T @ trial).ravel()[self._entries]
        return products

    def _sums(self, window: int, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(entry, subset), and the sums of all trials. What was not kept is made in blocks."""
        if window < len(self._kept):
            return self._kept[window].T @ members, self._totals[window]
        design, size = self._designs[window], len(self._entries)
        block = max(1, _BLOCK_VALUES // size)
        sums, totals = np.zeros((size, members.shape[1])), np.zeros(size)
        for first in range(0, len(design), block):
            products = self._products(design[first : first + block])
            sums += products.T @ members[first : first + block]
            totals += products.sum(axis=0)
        return sums, totals


def _needed(n: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries of the moments that a fit reads: the past's lower triangle, then the targets."""
    rows, columns = np.tril_indices(n * (order + 1), m=n * order)
    return (rows + n) % (n * (order + 1)), columns + n


def _solve_in_numpy(sums: np.ndarray, n: int, order: int) -> np.ndarray:
    """The twin of `cholesky.solve_normal_equations`."""
    rows, columns = _needed(n, order)
    moments = np.zeros((sums.shape[1], n * (order + 1), n * (order + 1)))
    moments[:, rows, columns] = moments[:, columns, rows] = sums.T
    return solve_moments(moments, n)


@cache
def compiled_solver() -> Callable[[np.ndarray, int, int], np.ndarray]:
    """The vector kernel, or its twin: it rests on interfaces of numba and LLVM that can change."""
    try:
        from tmsnet.connectivity._models.cholesky import solve_normal_equations

        solve_normal_equations(np.ones((2, _LANES)), 1, 1)
    except Exception as error:  # noqa: BLE001  # neither library has one class for its failures
        warn(
            "housekeeping",
            "A kernel could not be compiled (%s: %s), so the tests of links use NumPy, which is "
            "slower.",
            type(error).__name__,
            str(error).strip().partition("\n")[0],
        )
        return _solve_in_numpy
    return solve_normal_equations
