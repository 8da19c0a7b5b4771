"""The contrast of links, flow and graph metrics between two conditions."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tmsnet._core.resampling import Scores, draw_count, joint_p_values, nearest, score_against_draws
from tmsnet._core.threads import one_blas_thread
from tmsnet.connectivity import ConnectivityOptions
from tmsnet.connectivity._internal import (
    Model,
    ModelledTrials,
    NetworkMeasures,
    SubsetFits,
    condition_labels,
    count_trials,
    difference_table,
    draws_at_once,
    equal_subsets,
    fits_average,
    make_model,
    milliseconds,
    model_trials,
    prepare_series,
    window_starts,
    without_loops,
)
from tmsnet.errors import InsufficientDataError, SettingsError

# How the families share the error rate. Metrics that move in steps have heavy tails.
SHARES = (0.6, 0.15, 0.15, 0.1)
_MAX_SUBSETS = 4
_TESTS_A_WINDOW = 4


@one_blas_thread()
def contrast_links(
    series: xr.DataArray,
    conditions: ArrayLike,
    pair: tuple[str, str],
    options: ConnectivityOptions | None = None,
    *,
    order: int | None = None,
    fill_window: tuple[float, float] | None = None,
    lowpass: float | None = None,
    n_permutations: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """Where and when broadband connectivity differs between two conditions.

    Both are fitted at the same trial count, and trials are permuted between them.

    Parameters
    ----------
    series
        Signed ROI series over (trial, roi, time), with time in s.
    conditions
        (trial,): a label for each trial.
    pair
        The two labels. A difference is the first minus the second.
    options
        The model and its measures, as for `analyse_connectivity`.
    order
        Replaces `options.order`; pass that of `analyse_connectivity`.
    fill_window
        The times in s that were interpolated across the pulse.
    lowpass
        The data's low-pass frequency in Hz.
    n_permutations
        How many times the trials' labels are shuffled, or more if `alpha` needs it. Shuffling stops
        once nothing can be significant.
    alpha
        The accepted chance of any false row, over all measures and times.
    seed
        Seeds the shuffles.

    Returns
    -------
    pandas.DataFrame
        The significant stretches, as `measure, source, target, start_ms, stop_ms, difference,
        p_corrected`. `measure` is "adtf" (a link), "outflow" (of `source`), "inflow" (of `target`)
        or "graph:<metric>" (of the ROI or "network" in `source`).

    Raises
    ------
    InsufficientDataError
        If a condition has fewer than `options.min_trials` trials.
    SettingsError
        If `pair` is not two different labels, or `alpha` is not between 0 and 1.
    """
    n_permutations = draw_count(n_permutations, alpha)
    model, modelled, measures = prepare_pair(
        series, conditions, pair, options, order=order, fill_window=fill_window, lowpass=lowpass
    )
    at, reported = model.tested_samples(_TESTS_A_WINDOW), model.series.reported
    comparison = Comparison(model, modelled.parts, at, measures)
    difference, scores = comparison.test(n_permutations, alpha, seed, "Comparing links")
    cells, families = measures.cells()
    p, spread = joint_p_values(scores, families, SHARES), nearest(at, reported)
    times = milliseconds(model.series.times[reported])
    table = difference_table(cells, times, difference[spread], p[spread], alpha)
    table.attrs = {"n_permutations": n_permutations, "swapped_in_pairs": False}
    return table


def prepare_pair(
    series: xr.DataArray,
    conditions: ArrayLike,
    pair: tuple[str, str],
    options: ConnectivityOptions | None,
    *,
    order: int | None,
    fill_window: tuple[float, float] | None,
    lowpass: float | None,
) -> tuple[Model, ModelledTrials, NetworkMeasures]:
    """The one model of two conditions, and their trials."""
    options = options or ConnectivityOptions()
    if order is not None:
        options = ConnectivityOptions(**{**options.model_dump(), "order": order})
    n_trials = count_trials(series)
    groups = pair_groups(
        condition_labels(conditions, n_trials),
        pair,
        options.min_trials,
        " (connectivity.min_trials)",
    )
    on_average = fits_average(options, n_trials)
    prepared = prepare_series(
        series, options, fill_window=fill_window, lowpass=lowpass, on_average=on_average
    )
    modelled = model_trials(prepared, groups, options, on_average=on_average)
    trials, size = np.concatenate(modelled.parts), min(map(len, modelled.parts))
    model = make_model(prepared, trials, options, on_average=on_average, n_fitted=size)
    return model, modelled, NetworkMeasures.of(prepared.names, options)


class Comparison:
    """The measures of two groups of trials, for any ordering of the trials."""

    def __init__(
        self, model: Model, parts: list[np.ndarray], at: np.ndarray, measures: NetworkMeasures
    ) -> None:
        self.model, self.at, self.measures = model, at, measures
        self.trials, self.n_first = np.concatenate(parts), len(parts[0])
        self._fits, estimator = None, model.estimator
        if estimator.name == "window" and not model.on_average:
            starts = window_starts(estimator.rows, estimator.width, at)
            windows = [(self.trials, estimator.rows[s : s + estimator.width]) for s in starts]
            self._fits = SubsetFits(windows, estimator.order)

    def test(
        self, n_permutations: int, alpha: float | None, seed: int, description: str
    ) -> tuple[np.ndarray, Scores]:
        """The (time, cell) difference and its scores. Drawing stops if none can reach `alpha`."""
        rng, n_first = np.random.default_rng(seed), self.n_first
        as_labelled = np.r_[
            rng.permutation(n_first), n_first + rng.permutation(len(self.trials) - n_first)
        ]
        first, second = self.links(as_labelled[None])
        size = self.trials.shape[1] * (self.model.estimator.order + 1)
        scores = score_against_draws(
            self.measures.difference(first, second, even=True)[0],
            self.draw,
            n_permutations,
            seed=[seed],
            batch=draws_at_once(size),
            two_sided=True,
            families=self.measures.cells()[1],
            give_up_at=alpha,
            description=description,
        )
        return self.measures.difference(first, second, even=False)[0], scores

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        orders = rng.permuted(np.tile(np.arange(len(self.trials)), (count, 1)), axis=1)
        return self.measures.difference(*self.links(orders), even=True)

    def links(self, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's (ordering, time, source, target), averaged over subsets of equal size."""
        groups = np.split(orders, [self.n_first], axis=1)
        size = min(group.shape[1] for group in groups)
        if self._fits is not None and 2 * size == len(self.trials):
            first, second = np.split(without_loops(self._fit(groups[0], and_rest=True)), 2)
            return first, second
        counts = [min(round(group.shape[1] / size), _MAX_SUBSETS) for group in groups]
        subsets = [equal_subsets(g, size, count) for g, count in zip(groups, counts, strict=True)]
        values = self._fit(np.concatenate(subsets, axis=1).reshape(-1, size))
        values = without_loops(values).reshape(len(orders), -1, *values.shape[1:])
        return values[:, : counts[0]].mean(axis=1), values[:, counts[0] :].mean(axis=1)

    def _fit(self, subsets: np.ndarray, *, and_rest: bool = False) -> np.ndarray:
        """The broadband measure of each subset of trials, (subset, time, source, target)."""
        model, estimator = self.model, self.model.estimator
        if self._fits is None:
            fits = (estimator.fit(model.inputs(self.trials[subset]), self.at) for subset in subsets)
            return np.stack([model.broadband(fit) for fit in fits])
        members = np.zeros((len(subsets), len(self.trials)))
        np.put_along_axis(members, subsets, 1, axis=1)
        by_window = self._fits.fit(members, and_rest=and_rest)
        return np.stack([model.broadband(fit) for fit in by_window], axis=1)


def pair_groups(
    labels: np.ndarray, pair: tuple[str, str], min_trials: int, setting: str = ""
) -> list[np.ndarray]:
    if len(pair) != 2 or pair[0] == pair[1]:
        raise SettingsError(f"A contrast needs two different conditions, not {pair!r}.")
    groups = [np.flatnonzero(labels == label) for label in pair]
    for label, group in zip(pair, groups, strict=True):
        if len(group) < min_trials:
            raise InsufficientDataError(
                f"Condition '{label}' has {len(group)} trials, and this contrast needs "
                f"{min_trials}{setting}."
            )
    return groups
