"""The DTF of a batch of models. They are the last axis of every array, so that loops vectorise."""

import numpy as np

from tmsnet._core.compiling import kernel


@kernel(fastmath={"contract"})
def summed_dtf(
    weights: np.ndarray, cosines: np.ndarray, sines: np.ndarray, bands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each band's sum, (band, target, source, model), and each model's growth in `_invert`.

    `weights` are (target, lag, source, model), and set the precision.
    """
    n, order, _, count = weights.shape
    real, imag = np.empty((n, n, count), weights.dtype), np.empty((n, n, count), weights.dtype)
    sums, growth = np.zeros((len(bands), n, n, count), weights.dtype), np.zeros_like(real[0, 0])
    for f in range(cosines.shape[1]):
        real[:], imag[:] = 0, 0
        for i in range(n):
            real[i, i] = 1
            real_row, imag_row = real[i].ravel(), imag[i].ravel()
            for lag in range(order):
                cosine, sine, row = cosines[lag, f], sines[lag, f], weights[i, lag].ravel()
                for k in range(len(row)):
                    real_row[k] -= row[k] * cosine
                    imag_row[k] -= row[k] * sine
        _invert(real, imag, growth)
        for band in range(len(bands)):
            if bands[band, 0] <= f < bands[band, 1]:
                _add_shares(real, imag, sums[band])
    return sums, growth


@kernel(fastmath={"contract"})
def _invert(real: np.ndarray, imag: np.ndarray, growth: np.ndarray) -> None:
    """Gauss–Jordan inversion in place, without pivoting.

    Adds to `growth` the squares of the entries that a pivoting method could have chosen, each over
    the pivot's. It becomes large, or NaN, if a pivot was small.
    """
    n, _, count = real.shape
    scale, c, d = np.empty_like(growth), np.empty_like(growth), np.empty_like(growth)
    for k in range(n):
        for m in range(count):
            a, b = real[k, k, m], imag[k, k, m]
            scale[m] = 1 / (a * a + b * b)
            c[m], d[m] = a * scale[m], b * scale[m]
            real[k, k, m], imag[k, k, m] = 1, 0
        for j in range(n):
            for m in range(count):
                a, b = real[k, j, m], imag[k, j, m]
                real[k, j, m], imag[k, j, m] = a * c[m] + b * d[m], b * c[m] - a * d[m]
        for i in range(n):
            if i == k:
                continue
            for m in range(count):
                c[m], d[m] = real[i, k, m], imag[i, k, m]
                growth[m] += (c[m] * c[m] + d[m] * d[m]) * scale[m]
                real[i, k, m], imag[i, k, m] = 0, 0
            for j in range(n):
                for m in range(count):
                    a, b = real[k, j, m], imag[k, j, m]
                    real[i, j, m] = real[i, j, m] - a * c[m] + b * d[m]
                    imag[i, j, m] = imag[i, j, m] - a * d[m] - b * c[m]


@kernel(fastmath={"contract"})
def _add_shares(real: np.ndarray, imag: np.ndarray, sums: np.ndarray) -> None:
    """Add each entry's share of its row's power."""
    n, _, count = real.shape
    total = np.empty(count, real.dtype)
    for i in range(n):
        total[:] = 0
        for j in range(n):
            for m in range(count):
                total[m] += real[i, j, m] ** 2 + imag[i, j, m] ** 2
        for j in range(n):
            for m in range(count):
                sums[i, j, m] += (real[i, j, m] ** 2 + imag[i, j, m] ** 2) / total[m]
