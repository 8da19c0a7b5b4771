"""Tests against surrogates that make the ROIs independent, which leakage never leaves them."""

from collections.abc import Sequence

import numpy as np

from tmsnet._core.resampling import Scores, score_against_draws
from tmsnet.connectivity._models.specification import Model

_BATCH = 25


def randomise_phases(trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each series with its own amplitude spectrum and new, independent phases."""
    n_times = trials.shape[-1]
    spectrum = np.fft.rfft(trials)
    free = spectrum[..., 1 : (n_times + 1) // 2]  # the mean and the Nyquist term must stay real
    free *= np.exp(2j * np.pi * rng.random(free.shape))
    return np.fft.irfft(spectrum, n_times)


def shuffle_trials(trials: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each ROI with its trials in an order of its own."""
    n_trials, n, _ = trials.shape
    orders = rng.permuted(np.tile(np.arange(n_trials)[:, None], n), axis=0)
    return trials[orders, np.arange(n)]


_SURROGATES = {"phase": randomise_phases, "shuffle": shuffle_trials}


def surrogate_scores(
    model: Model,
    trials: np.ndarray,
    at: np.ndarray,
    *,
    kind: str,
    n_surrogates: int,
    seed: Sequence[int],
) -> Scores:
    """Scores (time, source, target) of the broadband measure at the samples `at`."""
    inputs = model.inputs(trials)
    links = ~np.eye(inputs.shape[1], dtype=bool)

    def statistic(series: np.ndarray) -> np.ndarray:
        # The square root evens out the skew of weak links.
        return np.sqrt(model.broadband(model.estimator.fit(series, at))) * links

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        return np.stack([statistic(_SURROGATES[kind](inputs, rng)) for _ in range(count)])

    return score_against_draws(
        statistic(inputs), draw, n_surrogates, seed=seed, batch=_BATCH, description="Testing links"
    )
