"""The trial-by-trial relation of the TEP, the GMFP and source maps with a value such as MEP size.

Whatever drifts over a session, such as the coil's place or alertness, moves the value and the EEG
together. So only what the value does from one trial to the next is used.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tmsnet._core.resampling import draw_count, shuffles
from tmsnet._core.threads import one_blas_thread
from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError
from tmsnet.stats._grids import SENSOR_BIN_S, SOURCE_BIN_S, channel_adjacency, cortex_grid
from tmsnet.stats._options import ContrastOptions
from tmsnet.stats._permutation import PermutedMap, permute
from tmsnet.stats._regression import orthonormal, regressors, residuals
from tmsnet.stats._statistics import correlation_t
from tmsnet.stats._trial_contrast import (
    binned_trials,
    finding_table,
    from_currents,
    patch_rows,
    stretch_rows,
    tested_bins,
)

if TYPE_CHECKING:
    from scipy import sparse

    from tmsnet.head import Head
    from tmsnet.source import Inverse

TRIALS_A_DRIFT_TERM = 10
_SHUFFLED_TOGETHER = 20  # consecutive trials, over which the scatter is taken to be steady
_LEAST_LEFT = 0.02  # of the value's variance


@dataclass(frozen=True)
class Fluctuation:
    """What is left of a value once drift and covariates are allowed for."""

    trials: np.ndarray
    """The indices of those that have the value and every covariate."""
    values: np.ndarray
    basis: np.ndarray
    """(trial, regressor): what was allowed for."""

    @classmethod
    def of(cls, values: ArrayLike, covariates: pd.DataFrame | None, needed: int) -> Fluctuation:
        """`values` and the rows of `covariates` are in the order of the trials."""
        values = np.asarray(values, float)
        if np.isinf(values).any():
            raise NonFiniteError("The trials' values hold infinity. Mark a missing one with NaN.")
        others = np.empty((len(values), 0))
        if covariates is not None:
            if len(covariates) != len(values):
                raise InputError(f"There are {len(covariates)} rows for {len(values)} trials.")
            others = regressors(covariates).to_numpy(float)
        trials = np.flatnonzero(np.isfinite(values) & np.isfinite(others).all(axis=1))
        if (n := len(trials)) < needed:
            raise InsufficientDataError(
                f"{n} trials have a value, and {needed} are needed (twice contrast.min_trials)."
            )
        terms = np.arange(1 + max(1, n // TRIALS_A_DRIFT_TERM))
        drift = np.cos(np.pi * np.outer((np.arange(n) + 0.5) / n, terms))
        basis, values = orthonormal(np.hstack([drift, others[trials]])), values[trials]
        left = residuals(values, basis)
        if not np.ptp(values) or left.var() < _LEAST_LEFT * values.var():
            raise InsufficientDataError(
                "The value hardly varies from one trial to the next, so its effect cannot be told "
                "from drift over the session."
            )
        return cls(trials, left, basis)

    def slopes(self, data: np.ndarray) -> np.ndarray:
        """Of (trial, ...), for one unit of the value."""
        return np.einsum("n,n...->...", self.values, data) / (self.values @ self.values)

    def test(
        self,
        data: np.ndarray,
        options: ContrastOptions,
        seed: int,
        adjacency: sparse.sparray | None = None,
    ) -> PermutedMap:
        """The value is shuffled and the EEG is not, so the EEG may have any distribution."""
        n = len(self.values)
        blocks = np.arange(n) * max(1, n // _SHUFFLED_TOGETHER) // n
        scaled, rng = self.values / self.values.std(), np.random.default_rng(seed)
        count = draw_count(options.n_permutations, options.alpha, spare=True)
        shuffled = shuffles(scaled, blocks, count, rng)
        return permute(
            correlation_t(data, self.basis.shape[1], less=self.basis),
            residuals(shuffled.T, self.basis).T.astype(np.float32),
            cluster=options.correction == "cluster",
            adjacency=adjacency,
        )


@one_blas_thread()
def relate_tep(
    epochs: mne.BaseEpochs,
    values: ArrayLike,
    options: ContrastOptions | None = None,
    *,
    covariates: pd.DataFrame | None = None,
    window: tuple[float, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Find where the TEP and its GMFP follow a value from trial to trial, allowing for drift.

    Parameters
    ----------
    epochs
        The trials in the order in which they were recorded, in volts.
    values
        (trial,): such as the log of the MEP's size. A trial with NaN is left out.
    options
        The window, the correction, the permutations and alpha.
    covariates
        A row for each trial, with numbers or labels to hold fixed, such as pre-activation.
    window
        The tested times in s. It replaces `options.window_ms`.
    seed
        Seeds the permutations.

    Returns
    -------
    pandas.DataFrame
        The rows of `contrast_tep`, with `slope` (µV for one unit of the value) in place of
        `difference`.

    Raises
    ------
    InsufficientDataError
        If too few trials have a value, or it only drifts.
    """
    options = options or ContrastOptions()
    info = mne.pick_info(epochs.info, mne.pick_types(epochs.info, eeg=True), verbose="warning")
    value = _fluctuation(epochs, values, covariates, options)
    bins = tested_bins(epochs, window, options, SENSOR_BIN_S)
    data = 1e6 * binned_trials(epochs, info.ch_names, value.trials, bins)
    field = (data - data.mean(axis=1, keepdims=True)) / np.sqrt(data.shape[1])
    gmfp = _along_the_average(field[:, None])
    adjacency = channel_adjacency(info) if options.correction == "cluster" else None
    tests = [value.test(data, options, seed, adjacency), value.test(gmfp, options, seed)]
    slopes = value.slopes(data), value.slopes(gmfp)
    return _table(stretch_rows(tests, slopes, info.ch_names, bins, options.alpha))


@one_blas_thread()
def relate_sources(
    epochs: mne.BaseEpochs,
    values: ArrayLike,
    inverse: Inverse,
    head: Head,
    options: ContrastOptions | None = None,
    *,
    covariates: pd.DataFrame | None = None,
    window: tuple[float, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Find where the source map follows a value from trial to trial, allowing for drift.

    Parameters
    ----------
    epochs
        The trials in the order in which they were recorded, in volts.
    values
        (trial,): such as the log of the MEP's size. A trial with NaN is left out.
    inverse
        The operator of all trials together.
    head
        The head of `inverse`.
    options
        The window, the correction, the permutations and alpha.
    covariates
        A row for each trial, with numbers or labels to hold fixed, such as pre-activation.
    window
        The tested times in s. It replaces `options.window_ms`.
    seed
        Seeds the permutations.

    Returns
    -------
    pandas.DataFrame
        The rows of `contrast_sources`, with `slope` (`inverse.unit` for one unit of the value) in
        place of `difference`.

    Raises
    ------
    InsufficientDataError
        If too few trials have a value, or it only drifts.
    """
    options = options or ContrastOptions()
    value = _fluctuation(epochs, values, covariates, options)
    bins = tested_bins(epochs, window, options, SOURCE_BIN_S)
    data = binned_trials(epochs, inverse.ch_names, value.trials, bins)
    vertices, adjacency = cortex_grid(head)
    kernel = inverse.kernel[vertices]
    maps = from_currents(lambda currents, _: _along_the_average(currents), kernel, data)
    test, slope = value.test(maps, options, seed, adjacency), value.slopes(maps)
    names = head.atlas("desikan")[vertices]
    return _table(patch_rows(test, slope, names, adjacency, bins, options.alpha))


def _fluctuation(
    epochs: mne.BaseEpochs,
    values: ArrayLike,
    covariates: pd.DataFrame | None,
    options: ContrastOptions,
) -> Fluctuation:
    if np.shape(values) != (len(epochs),):
        raise InputError(
            f"There are {np.size(values)} values for {len(epochs)} epochs. Give one each."
        )
    return Fluctuation.of(values, covariates, 2 * options.min_trials)


def _along_the_average(vectors: np.ndarray) -> np.ndarray:
    """Each trial's part in the length of the average, from (trial, node, component, time).

    The direction is that of the other trials, so that a noisier trial does not seem stronger.
    """
    total = vectors.sum(axis=0)
    products = np.einsum("nvot,vot->nvt", vectors, total)
    products -= np.einsum("nvot,nvot->nvt", vectors, vectors)
    return products / (np.linalg.norm(total, axis=1) + np.finfo(float).tiny)


def _table(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    return finding_table(rows).rename(columns={"difference": "slope"})
