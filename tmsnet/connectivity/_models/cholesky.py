"""Many small systems of normal equations at once, one in each lane of a vector register."""

import numba
import numpy as np

from tmsnet._core.compiling import kernel
from tmsnet.connectivity._models.least_squares import RIDGE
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

_TINY = float(np.finfo(float).tiny)
_step = numba.njit(error_model="numpy")


def solve_normal_equations(sums: np.ndarray, n: int, order: int) -> np.ndarray:
    """(subset, target, lag, source) from the (entry, subset) sums of `SubsetFits`."""
    n_past, count = n * order, sums.shape[1]  # a multiple of LANES
    width = whole_tiles(n_past)
    matrix = aligned_zeros((width + whole_tiles(n)) * width)
    fits = np.empty((count, n, n_past))
    _solve(sums, matrix, width, fits)
    return fits.reshape(count, n, order, n)


@kernel()
def _solve(sums: np.ndarray, matrix: np.ndarray, width: int, fits: np.ndarray) -> None:
    """Solve the normal equations of LANES subsets at once, in a `matrix` of whole tiles."""
    count, n, n_past = fits.shape
    height, groups = len(matrix) // width, count // LANES
    for group in range(groups):
        entry = 0
        for i in range(n_past + n):
            row = i if i < n_past else width + i - n_past
            for j in range(min(i + 1, n_past)):
                store(matrix, row * width + j, load(sums, entry * groups + group))
                entry += 1
        for i in range(width):
            power = load(matrix, i * (width + 1)) if i < n_past else splat(1.0)
            store(matrix, i * (width + 1), power + splat(RIDGE) * power + splat(_TINY))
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
                        store(matrix, i * width + j, splat(1.0) / root(value))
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
