"""The directed transfer function and partial directed coherence of given coefficients.

Coefficients are (model, target, lag, source) throughout the package, and results are
(model, band, source, target). A band is a half-open range of indices into the frequencies.
"""

from itertools import pairwise
from typing import Any

import numba
import numpy as np

from tmsnet._core.compiling import kernel
from tmsnet._core.threads import thread_count, thread_map
from tmsnet.connectivity._models.simd import (
    TILE,
    aligned_zeros,
    load,
    splat,
    store,
    subtract_products,
    whole_tiles,
)

# For the squared size of entries over their pivot. Below it, elimination keeps about 11 digits.
_MAX_GROWTH = 1e9
_MAX_SINGLE_GROWTH = 1e5  # and about 5 in single precision
_OPERATIONS_WORTH_A_THREAD = 4e6
_WORTH_TILES = 12  # nodes


def each_frequency(n_freqs: int) -> np.ndarray:
    """Bands of one frequency each, which give the whole spectrum."""
    return np.column_stack([np.arange(n_freqs), np.arange(n_freqs) + 1])


def band_dtf(
    coefficients: np.ndarray, cycles: np.ndarray, bands: np.ndarray, *, single: bool = False
) -> np.ndarray:
    """The DTF averaged in each band. `cycles` are the frequencies over the sampling rate.

    `single` precision gives about five digits, in half the time.
    """
    coefficients = np.ascontiguousarray(coefficients, dtype=float)
    bands = np.ascontiguousarray(bands, dtype=np.intp)
    n_models, n, order, _ = coefficients.shape
    phases = _phases(order, cycles)
    cosines, sines = phases.real.copy(), phases.imag.copy()
    values, growth = np.empty((n_models, len(bands), n, n)), np.empty(n_models)
    size = whole_tiles(n) if n >= _WORTH_TILES else n

    def fill(part: slice) -> None:
        # Beside the matrix, `_clear_columns` needs a tile's height of rows twice over.
        rows = 2 * size * (size + 2 * TILE) + 2 * TILE * TILE, n * n * order, len(bands) * n * n
        room = [aligned_zeros(count, np.float32 if single else np.float64) for count in rows]
        _dtf_kernel(
            coefficients[part], cosines, sines, bands, size, *room, values[part], growth[part]
        )

    large = n_models * len(cycles) * n**3 > _OPERATIONS_WORTH_A_THREAD
    limits = np.linspace(0, n_models, (thread_count() if large else 1) + 1).astype(int)
    thread_map(fill, [slice(*pair) for pair in pairwise(limits)])
    if single and (unsafe := ~(growth < _MAX_SINGLE_GROWTH)).any():
        values[unsafe] = band_dtf(coefficients[unsafe], cycles, bands)
    elif not single:
        for model in np.flatnonzero(~(growth < _MAX_GROWTH)):
            transfer = np.linalg.pinv(_inverse_transfer(coefficients[model], phases))
            values[model] = _band_shares(transfer, bands, over=2)
    return values


def band_pdc(coefficients: np.ndarray, cycles: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """The squared PDC averaged in each band: each source's values sum to one over targets."""
    phases = _phases(coefficients.shape[2], cycles)
    return np.stack(
        [_band_shares(_inverse_transfer(model, phases), bands, over=1) for model in coefficients]
    )


MEASURES = {"dtf": band_dtf, "pdc": band_pdc}


def _phases(order: int, cycles: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(1, order + 1), cycles))


def _inverse_transfer(model: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """I − Σ A_k exp(−2πifk), as (freq, target, source)."""
    return np.eye(len(model)) - np.tensordot(phases, model, axes=(0, 1))


def _band_shares(matrices: np.ndarray, bands: np.ndarray, *, over: int) -> np.ndarray:
    power = matrices.real**2 + matrices.imag**2
    shares = power / np.maximum(power.sum(axis=over, keepdims=True), np.finfo(float).tiny)
    return np.stack([shares[start:stop].mean(axis=0).T for start, stop in bands])


# The kernels treat several models at once, one a lane. Entry (i, j) of their complex matrices has
# its real parts in row 2(i size + j) of `matrix`, and its imaginary parts in the next. A `size`
# above the number of nodes adds nodes without links.
_step = numba.njit(error_model="numpy", forceinline=True)


@kernel()
def _dtf_kernel(
    coefficients: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
    bands: np.ndarray,
    size: int,
    matrix: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    values: np.ndarray,
    growths: np.ndarray,
) -> None:
    (n_models, n, order, _), lanes = coefficients.shape, matrix.shape[1]
    for first in range(0, n_models, lanes):
        for i in range(n):
            for lane in range(lanes):
                model = min(first + lane, n_models - 1)
                for lag in range(order):
                    for j in range(n):
                        weights[(i * n + j) * order + lag, lane] = coefficients[model, i, lag, j]
        growth = splat(matrix, 0.0)
        for row in range(len(sums)):
            store(sums, row, growth)
        for f in range(cosines.shape[1]):
            _assemble(weights, cosines, sines, f, n, matrix, size)
            growth = growth + _invert(matrix, size)
            for band in range(len(bands)):
                if bands[band, 0] <= f < bands[band, 1]:
                    _add_shares(matrix, size, n, sums, band * n * n)
        store(matrix, 0, growth)
        for lane in range(min(lanes, n_models - first)):
            growths[first + lane] = matrix[0, lane]
            for band in range(len(bands)):
                scale = 1 / (bands[band, 1] - bands[band, 0])
                for i in range(n):
                    for j in range(n):
                        values[first + lane, band, j, i] = (
                            scale * sums[(band * n + i) * n + j, lane]
                        )


@_step
def _assemble(
    weights: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
    f: int,
    n: int,
    matrix: np.ndarray,
    size: int,
) -> None:
    """Write the inverse transfer matrices at frequency `f`."""
    order = len(cosines)
    for i in range(size):
        for j in range(size):
            real, imag = splat(matrix, 1.0 if i == j else 0.0), splat(matrix, 0.0)
            if i < n and j < n:
                for lag in range(order):
                    weight = load(weights, (i * n + j) * order + lag)
                    real = real - weight * splat(matrix, cosines[lag, f])
                    imag = imag - weight * splat(matrix, sines[lag, f])
            store(matrix, 2 * (i * size + j), real)
            store(matrix, 2 * (i * size + j) + 1, imag)


@_step
def _invert(matrix: np.ndarray, n: int) -> Any:
    """Gauss–Jordan inversion in place, without pivoting; of a large matrix, a tile at a time.

    Returns the summed squares of the entries that a pivoting method could have chosen, each over
    the pivot's. It is large, or NaN, if a pivot was small.
    """
    growth, step = splat(matrix, 0.0), TILE if n >= _WORTH_TILES else n
    for first in range(0, n, step):
        growth = growth + _eliminate(matrix, n, first, first + step)
        if step < n:
            growth = growth + _clear_columns(matrix, n, first)
    return growth


@_step
def _eliminate(matrix: np.ndarray, n: int, first: int, stop: int) -> Any:
    """The pivots from `first` up to `stop`, within their own rows."""
    zero, one = splat(matrix, 0.0), splat(matrix, 1.0)
    growth = zero
    for k in range(first, stop):
        pivot_row = 2 * k * n
        a, b = load(matrix, pivot_row + 2 * k), load(matrix, pivot_row + 2 * k + 1)
        scale = one / (a * a + b * b)
        c, d = a * scale, b * scale
        store(matrix, pivot_row + 2 * k, one)
        store(matrix, pivot_row + 2 * k + 1, zero)
        for at in range(pivot_row, pivot_row + 2 * n, 2):
            a, b = load(matrix, at), load(matrix, at + 1)
            store(matrix, at, a * c + b * d)
            store(matrix, at + 1, b * c - a * d)
        for i in range(first, stop):
            if i == k:
                continue
            row = 2 * i * n
            c, d = load(matrix, row + 2 * k), load(matrix, row + 2 * k + 1)
            growth = growth + (c * c + d * d) * scale
            store(matrix, row + 2 * k, zero)
            store(matrix, row + 2 * k + 1, zero)
            for j in range(n):
                a, b = load(matrix, pivot_row + 2 * j), load(matrix, pivot_row + 2 * j + 1)
                store(matrix, row + 2 * j, load(matrix, row + 2 * j) - a * c + b * d)
                store(matrix, row + 2 * j + 1, load(matrix, row + 2 * j + 1) - a * d - b * c)
    return growth


@_step
def _clear_columns(matrix: np.ndarray, n: int, first: int) -> Any:
    """Apply a tile of finished pivot rows to all other rows, as a real matrix product."""
    zero, width, depth = splat(matrix, 0.0), 2 * n, 2 * TILE
    pivots, factors = n * width, (n + depth) * width
    for k in range(TILE):
        for j in range(0, width, 2):
            a, b = load(matrix, (first + k) * width + j), load(matrix, (first + k) * width + j + 1)
            at = pivots + j * depth + 2 * k
            store(matrix, at, a)
            store(matrix, at + 1, zero - b)
            store(matrix, at + depth, b)
            store(matrix, at + depth + 1, a)
    growth = zero
    for top in range(0, n, TILE):
        if top == first:
            continue
        corner = top * width + 2 * first
        for i in range(TILE):
            for k in range(depth):
                store(matrix, factors + i * depth + k, load(matrix, corner + i * width + k))
                store(matrix, corner + i * width + k, zero)
        for j in range(0, width, TILE):
            subtract_products(
                matrix, top * width + j, width, factors, depth, pivots + j * depth, depth, 1, depth
            )
        for i in range(TILE):
            for k in range(depth):
                multiplier = load(matrix, corner + i * width + k)
                growth = growth + multiplier * multiplier
    return growth


@_step
def _add_shares(matrix: np.ndarray, size: int, n: int, sums: np.ndarray, first: int) -> None:
    """Add each entry's share of its row's power to `sums`, from its row `first` on."""
    for i in range(n):
        total, row, out = splat(matrix, 0.0), 2 * i * size, first + i * n
        for j in range(n):
            a, b = load(matrix, row + 2 * j), load(matrix, row + 2 * j + 1)
            total = total + a * a + b * b
        scale = splat(matrix, 1.0) / total
        for j in range(n):
            a, b = load(matrix, row + 2 * j), load(matrix, row + 2 * j + 1)
            store(sums, out + j, load(sums, out + j) + (a * a + b * b) * scale)
