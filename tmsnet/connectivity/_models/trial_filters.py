"""Adaptive filters that update one model with all trials at each sample."""

from collections.abc import Iterator

import numpy as np

from tmsnet.connectivity._models.least_squares import lagged

_START = 1e-4
_GLKF_ADAPTATION = 0.02
_STOK_VARIANCE = 0.99
_STOK_SLOWEST, _STOK_FASTEST = 0.05, 0.95


def fit_glkf(trials: np.ndarray, order: int, rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The general linear Kalman filter, updated at the samples `rows`."""
    n = trials.shape[1]
    return _sample(_glkf_states(lagged(trials, order, rows), n), n, order, rows, at)


def fit_stok(trials: np.ndarray, order: int, rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The self-tuning optimised Kalman filter (Pascucci et al. 2020), updated at `rows`."""
    n = trials.shape[1]
    return _sample(_stok_states(lagged(trials, order, rows), n, order), n, order, rows, at)


def _sample(
    states: Iterator[np.ndarray], n: int, order: int, rows: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """The latest state at each sample of `at`, as (time, target, lag, source)."""
    history = np.stack([np.zeros((n * order, n)), *states])
    latest = history[np.searchsorted(rows, at, side="right")]
    return latest.transpose(0, 2, 1).reshape(len(at), n, order, n)


def _glkf_states(design: np.ndarray, n: int) -> Iterator[np.ndarray]:
    n_trials, size = design.shape[1], design.shape[2] - n
    identity = np.eye(size)
    state, covariance, noise = np.full((size, n), _START), 1e-4 * identity, 0.01 * n
    for sample in design:
        present, past = sample[:, :n], sample[:, n:]
        error = present - past @ state
        noise += _GLKF_ADAPTATION * (np.sum(error**2) / (n_trials - 1) - noise)
        # (PΦ'Φ + rI)⁻¹PΦ' is the gain PΦ'(ΦPΦ' + rI)⁻¹, without a trials × trials inverse.
        shrunk = np.linalg.solve(covariance @ (past.T @ past) + noise * identity, covariance)
        state = state + shrunk @ (past.T @ error)
        covariance = noise * (shrunk + shrunk.T) / 2 + _GLKF_ADAPTATION**2 * identity
        yield state


def _stok_states(design: np.ndarray, n: int, order: int) -> Iterator[np.ndarray]:
    state = np.full((n * order, n), _START)
    errors = np.zeros(order + len(design))  # by sample; there is none for the first `order`
    for t, sample in enumerate(design, start=order):
        present, past = sample[:, :n], sample[:, n:]
        errors[t] = np.sum((present - past @ state) ** 2)
        speed = _STOK_SLOWEST
        if t >= 2 * (order + 1):
            new, old = errors[t - order : t].mean(), errors[t - 2 * order : t - order].mean()
            speed = min(_STOK_FASTEST, speed + abs(new - old) / max(old, np.finfo(float).tiny))
        state = (state + speed * _damped_fit(past, present)) / (1 + speed)
        yield state


def _damped_fit(past: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Ridge regression, damped at the last component within the retained share of variance."""
    left, singular, right = np.linalg.svd(past, full_matrices=False)
    power = singular**2
    within = int(np.sum(np.cumsum(power) < _STOK_VARIANCE * power.sum()))
    damping = max(power[max(within, 1) - 1], np.finfo(float).tiny)
    return (right.T * (singular / (power + damping))) @ (left.T @ present)
