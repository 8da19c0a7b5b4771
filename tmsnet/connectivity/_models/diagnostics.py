"""A model's order, and checks of its fit."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import chi2

from tmsnet._core.details import Stability, Whiteness
from tmsnet._core.threads import one_blas_thread
from tmsnet.connectivity._models.estimators import as_trials, standardised
from tmsnet.connectivity._models.least_squares import lagged, moments, solve_moments
from tmsnet.errors import InsufficientDataError, SettingsError

_STABILITY_TIMES = 8


@one_blas_thread()
def select_order(
    data: ArrayLike, *, max_order: int, criterion: Literal["schwarz", "akaike"] = "schwarz"
) -> int:
    """Choose the order of an autoregressive model by an information criterion.

    One stationary model is fitted to all the data, and every order predicts the same samples.

    Parameters
    ----------
    data
        Series in any unit, (node, time) or (trial, node, time).
    max_order
        The most lags to try.
    criterion
        "schwarz" (BIC) or "akaike" (AIC).

    Returns
    -------
    int
        The number of lags, from 1 to `max_order`, at which the criterion is least.

    Raises
    ------
    SettingsError
        If the criterion is unknown, or `max_order` is below 1.
    InsufficientDataError
        If there are too few samples for `max_order`.
    InputError
        If the data have another shape or hold NaN, or a node is flat.
    """
    if criterion not in ("schwarz", "akaike") or max_order < 1:
        raise SettingsError("criterion must be 'schwarz' or 'akaike', and max_order at least 1.")
    trials = as_trials(data)
    n_trials, n, n_times = trials.shape
    if n_trials * (n_times - max_order) <= n * (max_order + 1):
        raise InsufficientDataError(
            f"{n_times} samples in {n_trials} trial(s) cannot compare orders up to {max_order} for "
            f"{n} nodes. Lower max_order."
        )
    rows = np.arange(max_order, n_times)
    return best_order(standardised(trials, np.arange(n)), rows, max_order, criterion)


def best_order(trials: np.ndarray, rows: np.ndarray, max_order: int, criterion: str) -> int:
    """`select_order` for standardised trials, predicting the samples `rows`."""
    n_trials, n, _ = trials.shape
    count = n_trials * len(rows)
    sums = moments(lagged(trials, max_order, rows)) / count
    penalty = np.log(count) if criterion == "schwarz" else 2.0
    costs = []
    for order in range(1, max_order + 1):
        size = n * (order + 1)
        coefficients = solve_moments(sums[:size, :size], n).reshape(n, -1)
        noise = sums[:n, :n] - coefficients @ sums[n:size, :n]
        # The floor keeps linearly dependent series from deciding the order by rounding error.
        variances = np.maximum(np.linalg.eigvalsh(noise), 1e-9 * np.trace(sums[:n, :n]) / n)
        costs.append(np.log(variances).sum() + penalty * order * n * n / count)
    return int(np.argmin(costs)) + 1


def stability(coefficients: np.ndarray) -> Stability:
    """The largest root of the models at a few times, and the share with all roots below 1."""
    n_times, n, order, _ = coefficients.shape
    times = np.unique(
        ((np.arange(_STABILITY_TIMES) + 0.5) * n_times / _STABILITY_TIMES).astype(int)
    )
    companion = np.eye(n * order, k=-n)
    radii = []
    for model in coefficients[times]:
        companion[:n] = model.reshape(n, -1)
        radii.append(np.abs(np.linalg.eigvals(companion)).max())
    return {"largest_root": float(max(radii)), "stable_share": float(np.mean(np.less(radii, 1)))}


def whiteness(trials: np.ndarray, coefficients: np.ndarray, at: np.ndarray) -> Whiteness:
    """The residuals' largest autocorrelation, and Hosking's portmanteau test of their whiteness.

    `coefficients` are the models at the consecutive samples `at`. Empty if those are too few.
    """
    n_trials, n, _ = trials.shape
    order = coefficients.shape[2]
    models, rows = coefficients[at >= order], at[at >= order]
    n_lags = min(order + 10, len(rows) // 2)
    if n_lags <= order:
        return {}
    design = lagged(trials, order, rows)
    errors = design[..., :n] - design[..., n:] @ models.reshape(len(rows), n, -1).swapaxes(1, 2)
    errors -= errors.mean(axis=(0, 1))
    covariance = moments(errors) / (len(rows) * n_trials)
    precision = np.linalg.pinv(covariance, rtol=1e-8, hermitian=True)
    statistic, largest = 0.0, 0.0
    for lag in range(1, n_lags + 1):
        late, early = errors[lag:].reshape(-1, n), errors[:-lag].reshape(-1, n)
        product = late.T @ early / len(late)
        statistic += len(late) * np.trace(product.T @ precision @ product @ precision)
        largest = max(largest, np.abs(np.diag(product) / np.diag(covariance)).max())
    rank = round(np.trace(precision @ covariance))
    return {
        "largest_autocorrelation": float(largest),
        "p_value": float(chi2.sf(statistic, rank**2 * (n_lags - order))),
    }
