"""Maps of t or F that cost one or two matrix products for a batch of arrangements.

Data are (observation, node, time). NaN marks a missing value.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg, stats

from tmsnet.stats._permutation import CLUSTER_FORMING_P, Statistic

_VALUES_AT_ONCE = 100_000
_MIN_VARIANCE = 1e-6  # of unit-variance data: keeps t finite when every value is the same


def paired_t(differences: np.ndarray) -> Statistic:
    """The one-sample t of `differences` under `sign_flips`."""
    unit, counts = unit_columns(differences, centre=False)
    unit /= np.sqrt(np.maximum(counts, 1))
    df = np.maximum(counts - 1, 0)
    return Statistic(lambda signs: _t_of_r(signs @ unit, df), differences.shape[1:], df.max())


def correlation_t(data: np.ndarray, n_fitted: int = 1, less: np.ndarray | None = None) -> Statistic:
    """The t of the correlation with each arrangement. `n_fitted` counts the mean and covariates."""
    unit, counts = unit_columns(data, centre=True, less=less)
    df = np.maximum(counts - 1 - n_fitted, 0)

    def compute(values: np.ndarray) -> np.ndarray:
        centred = values - values.mean(axis=1, keepdims=True)
        return _t_of_r(centred / np.linalg.norm(centred, axis=1, keepdims=True) @ unit, df)

    return Statistic(compute, data.shape[1:], df.max())


def welch_t(data: np.ndarray, n_first: int) -> Statistic:
    """Welch's t between two groups under `splits`."""
    present = np.isfinite(data).reshape(len(data), -1)
    if 2 * n_first == len(data) and present.all():
        return correlation_t(data)  # the same value, in a third of the time
    unit, counts = unit_columns(data, centre=True)
    squares, weights = unit**2, present.astype(np.float32)
    total = squares.sum(axis=0)

    def compute(members: np.ndarray) -> np.ndarray:
        n1, sums, first_squares = members @ weights, members @ unit, members @ squares
        enough = (n1 >= 2) & (counts - n1 >= 2)
        n1, n2 = np.maximum(n1, 2), np.maximum(counts - n1, 2)
        mean1, mean2 = sums / n1, -sums / n2
        variance = (first_squares / n1 - mean1**2) / (n1 - 1)
        variance += ((total - first_squares) / n2 - mean2**2) / (n2 - 1)
        return enough * (mean1 - mean2) / np.sqrt(np.maximum(variance, _MIN_VARIANCE / len(data)))

    return Statistic(compute, data.shape[1:], counts.max() - 2)


def repeated_f(data: np.ndarray, n_levels: int) -> Statistic:
    """The repeated-measures F under `sign_flips` of each person's whole profile over the levels.

    `data` has the same people at each level in turn. Shuffling a person's levels instead would
    assume that all pairs of levels are equally correlated, which sessions are not.
    """
    by_level = data.reshape(n_levels, len(data) // n_levels, -1).astype(float)
    profiles = np.einsum("cl,lpn->cpn", linalg.helmert(n_levels), by_level - by_level[0])
    profiles[:, np.isnan(by_level).any(axis=0)] = np.nan
    unit, counts = unit_columns(profiles.reshape(-1, profiles.shape[2]), centre=False)
    counts /= n_levels - 1
    unit = (unit / np.sqrt(np.maximum(counts, 1))).reshape(profiles.shape)
    df = np.maximum(counts - 1, 0)

    def compute(signs: np.ndarray) -> np.ndarray:
        explained = np.square(signs @ unit).sum(axis=0)
        return df * explained / np.maximum(1 - explained, _MIN_VARIANCE)

    return _f_statistic(compute, data, n_levels, (n_levels - 1) * df.max())


def welch_f(data: np.ndarray, sizes: Sequence[int]) -> Statistic:
    """Welch's F between groups, under `sign_flips` of each person's deviation from the mean.

    `data` has the groups in turn. Shuffling people between them instead gave false findings in 15%
    of maps when the smallest group was twice as noisy as the rest.
    """
    moments, k = _group_moments(data, sizes), len(sizes)

    def compute(signs: np.ndarray) -> np.ndarray:
        n, means, errors, enough = moments(signs)
        weights = 1 / errors
        shares = weights / weights.sum(axis=0)
        between = (weights * (means - (shares * means).sum(axis=0)) ** 2).sum(axis=0) / (k - 1)
        imbalance = ((1 - shares) ** 2 / (n - 1)).sum(axis=0)
        return enough * between / (1 + 2 * (k - 2) / (k * k - 1) * imbalance)

    return _f_statistic(compute, data, k, len(data) - k)


def welch_trend_t(data: np.ndarray, sizes: Sequence[int], weights: np.ndarray) -> Statistic:
    """The t of a weighted sum of the groups' means, under the `sign_flips` of `welch_f`."""
    moments, weights = _group_moments(data, sizes), weights.astype(np.float32)

    def compute(signs: np.ndarray) -> np.ndarray:
        _, means, errors, enough = moments(signs)
        error = np.sqrt(np.tensordot(weights**2, errors, 1))
        return enough * np.tensordot(weights, means, 1) / error

    return Statistic(compute, data.shape[1:], len(data) - len(weights))


def _group_moments(
    data: np.ndarray, sizes: Sequence[int]
) -> Callable[[np.ndarray], tuple[np.ndarray, ...]]:
    """Each group's size, mean and squared standard error; and whether all have three people."""
    members = np.repeat(np.eye(len(sizes), dtype=np.float32), sizes, axis=1)[:, None]
    counts = members @ np.isfinite(data).reshape(len(data), -1)
    unit, _ = unit_columns(data, centre=True)
    n, enough = np.maximum(counts, 2), (counts >= 3).all(axis=0)
    squares = members @ unit**2 / n

    def moments(signs: np.ndarray) -> tuple[np.ndarray, ...]:
        means = (members * signs) @ unit / n
        errors = np.maximum((squares - means**2) / (n - 1), _MIN_VARIANCE / len(data))
        return n, means, errors, enough

    return moments


def _f_statistic(
    compute: Callable[[np.ndarray], np.ndarray], data: np.ndarray, n_levels: int, df: float
) -> Statistic:
    threshold = stats.f.isf(CLUSTER_FORMING_P, n_levels - 1, max(df, 1))
    return Statistic(compute, data.shape[1:], df, threshold)


def _t_of_r(r: np.ndarray, df: np.ndarray) -> np.ndarray:
    r *= np.sqrt(df / np.maximum(1 - r * r, _MIN_VARIANCE))
    return r


def unit_columns(
    data: np.ndarray, *, centre: bool, less: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's values scaled to length one, with 0 for missing ones; and how many are there.

    What the orthonormal (observation, regressor) columns of `less` explain is taken away first.
    """
    cells = np.reshape(data, (len(data), -1))
    unit, counts = np.empty(cells.shape, np.float32), np.empty(cells.shape[1], np.float32)
    step = max(64, _VALUES_AT_ONCE // len(cells))
    for start in range(0, cells.shape[1], step):
        part = slice(start, start + step)
        columns = np.array(cells[:, part], float)
        if less is not None:
            columns -= less @ (less.T @ columns)
        present = np.isfinite(columns)
        counts[part] = present.sum(axis=0)
        columns[~present] = 0
        rounding = 1e-6 * np.linalg.norm(columns, axis=0)
        if centre:
            columns -= present * columns.sum(axis=0) / np.maximum(counts[part], 1)
        lengths = np.linalg.norm(columns, axis=0)
        unit[:, part] = columns / np.where(lengths > rounding, lengths, np.inf)
    return unit, counts
