"""Least-squares autoregressive fits: in a sliding window, and with a forgetting factor."""

import numpy as np

# Relative to the regressors' power. It only matters where series are linearly dependent.
RIDGE = 1e-10


def lagged(trials: np.ndarray, order: int, rows: np.ndarray) -> np.ndarray:
    """[y_t, y_(t-1), …, y_(t-order)] for each t in `rows`, as (row, trial, (order + 1) × node)."""
    n_trials, n, _ = trials.shape
    by_time = np.ascontiguousarray(trials.transpose(2, 0, 1))
    design = np.empty((len(rows), n_trials, order + 1, n))
    for lag in range(order + 1):
        design[:, :, lag] = by_time[rows - lag]
    return design.reshape(len(rows), n_trials, -1)


def moments(design: np.ndarray) -> np.ndarray:
    """The sums of products of a `lagged` array, over its rows and trials."""
    flat = design.reshape(-1, design.shape[-1])
    return flat.T @ flat


def solve_moments(sums: np.ndarray, n: int) -> np.ndarray:
    """Coefficients (..., target, lag, source) from `moments` of n nodes."""
    gram = sums[..., n:, n:].copy()
    diagonal = np.einsum("...ii->...i", gram)
    diagonal += RIDGE * diagonal + np.finfo(float).tiny
    solution = np.linalg.solve(gram, sums[..., n:, :n])
    return solution.swapaxes(-1, -2).reshape(*sums.shape[:-2], n, -1, n)


def window_starts(rows: np.ndarray, width: int, at: np.ndarray) -> np.ndarray:
    """For each sample in `at`, where the `width` nearest of `rows` start.

    Windows keep their size at the ends and around a gap, because the DTF's bias depends on it.
    """
    centres = (rows[: len(rows) - width + 1] + rows[width - 1 :]) / 2
    return np.searchsorted((centres[:-1] + centres[1:]) / 2, at)


def fit_window(
    trials: np.ndarray, order: int, rows: np.ndarray, at: np.ndarray, width: int
) -> np.ndarray:
    """Coefficients at the ascending samples `at`, each from the `width` nearest rows."""
    n = trials.shape[1]
    design = lagged(trials, order, rows)
    starts = window_starts(rows, width, at)
    coefficients = np.empty((len(at), n, order, n))
    previous = -width
    for index, start in enumerate(starts):
        # Starting afresh now and then keeps a large artifact's rounding error from lingering.
        if 2 * (start - previous) >= width or start // width != previous // width:
            sums = moments(design[start : start + width])
        else:
            sums += moments(design[previous + width : start + width])
            sums -= moments(design[previous:start])
        coefficients[index] = solve_moments(sums, n)
        previous = start
    return coefficients


def fit_rls(
    trials: np.ndarray, order: int, rows: np.ndarray, at: np.ndarray, forgetting: float
) -> np.ndarray:
    """Recursive least squares from P = I, in information form, which cannot lose definiteness."""
    n = trials.shape[1]
    design = lagged(trials, order, rows)
    sums = np.eye(design.shape[-1])
    coefficients = np.empty((len(at), n, order, n))
    seen = 0
    for index, stop in enumerate(np.searchsorted(rows, at, side="right")):
        for row in range(seen, stop):
            sums = forgetting * sums + moments(design[row])
        seen = stop
        coefficients[index] = solve_moments(sums, n)
    return coefficients
