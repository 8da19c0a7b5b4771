"""The contrast between two conditions in their state before the pulse."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import signal

from tmsnet._core.resampling import joint_p_values, p_values, score_against_draws
from tmsnet._core.sizes import check_limit
from tmsnet._core.threads import one_blas_thread
from tmsnet.connectivity import ConnectivityOptions
from tmsnet.connectivity._internal import Model, condition_labels, milliseconds
from tmsnet.errors import InsufficientDataError
from tmsnet.limits import MAX_SURROGATES
from tmsnet.stats._link_contrast import SHARES, Comparison, prepare_pair

POWER_SHARE = 0.5  # of the error rate; connectivity has the rest
_SAME_BEFORE_Z = 1.96


@one_blas_thread()
def contrast_baseline(
    series: xr.DataArray,
    conditions: ArrayLike,
    pair: tuple[str, str],
    options: ConnectivityOptions | None = None,
    *,
    order: int | None = None,
    fill_window: tuple[float, float] | None = None,
    lowpass: float | None = None,
    n_permutations: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Compare two conditions before the pulse, in each ROI's band power and in connectivity.

    Parameters
    ----------
    series
        Signed ROI series over (trial, roi, time), with time in s.
    conditions
        A label for each trial.
    pair
        The two labels. A difference is the first minus the second.
    options
        The model, the bands and `baseline_ms`. One model is fitted to the whole baseline.
    order
        Replaces `options.order`; pass that of `analyse_connectivity`.
    fill_window
        The times in s that were interpolated across the pulse.
    lowpass
        The data's low-pass frequency in Hz.
    n_permutations
        How many times the trials' labels are shuffled.
    seed
        Seeds the shuffles.

    Returns
    -------
    pandas.DataFrame
        A row for every test: `measure, source, target, start_ms, stop_ms, difference, z,
        p_corrected`. `measure` is "power:<band>" (in dB), or as for `contrast_links`. `z` is the
        difference in its null standard deviations, and `p_corrected` covers the whole table.

    Raises
    ------
    InsufficientDataError
        If there is no baseline, or a condition has too few trials.
    """
    check_limit(n_permutations, MAX_SURROGATES, "permutations")
    model, modelled, measures = prepare_pair(
        series, conditions, pair, options, order=order, fill_window=fill_window, lowpass=lowpass
    )
    if model.series.baseline is None:
        raise InsufficientDataError(model.series.no_baseline)
    before = model.before_pulse()
    whole = replace(before.estimator, name="window", width=len(before.estimator.rows))
    before = replace(before, estimator=whole)
    comparison = Comparison(before, modelled.baselines, whole.rows[:1], measures)
    difference, scores = comparison.test(n_permutations, None, seed, "Comparing the baselines")
    cells, families = measures.cells()
    keys = ["measure", "source", "target"]
    links = pd.DataFrame(cells, columns=keys).assign(
        difference=difference[0],
        z=scores.observed[0] * np.sign(difference[0]),
        p_corrected=joint_p_values(scores, families, SHARES)[0] / (1 - POWER_SHARE),
    )
    labels = condition_labels(conditions, len(before.series.trials))
    power = _contrast_power(before, labels, pair, n_permutations, seed)
    table = pd.concat([power, links[links["source"] != links["target"]]], ignore_index=True)
    start, stop = milliseconds(before.series.times[[0, -1]])
    table.insert(3, "start_ms", start)
    table.insert(4, "stop_ms", stop)
    return table.assign(p_corrected=table["p_corrected"].clip(upper=1))


def mark_earlier_differences(contrast: pd.DataFrame, baseline: pd.DataFrame) -> pd.DataFrame:
    """Add `baseline_difference`, and `before_pulse`: whether it is clear, and of the same sign."""
    keys = ["first", "second", "measure", "source", "target"]
    before = contrast[keys].merge(baseline, "left", keys).set_axis(contrast.index)
    was_there = before["z"] * np.sign(contrast["difference"]) >= _SAME_BEFORE_Z
    return contrast.assign(
        baseline_difference=before["difference"],
        before_pulse=was_there.astype(object).where(before["z"].notna(), None),
    )


def _contrast_power(
    model: Model, labels: np.ndarray, pair: tuple[str, str], n_permutations: int, seed: int
) -> pd.DataFrame:
    """The mean over trials of each trial's log power, which the number of trials does not bias."""
    series, chosen = model.series, np.isin(labels, pair)
    trials, is_first = series.trials[chosen], labels[chosen] == pair[0]
    size = max(trials.shape[-1], round(series.sfreq))
    freqs, power = signal.periodogram(trials, series.sfreq, "hann", size)
    power = power[..., np.abs(freqs - model.freqs[:, None]).argmin(axis=1)]
    by_band = [power[..., slice(*band)].mean(axis=-1) for band in model.bands.values()]
    decibels = 10 * np.log10(np.hstack(by_band))
    weights = np.where(is_first, 1 / is_first.sum(), -1 / (~is_first).sum())

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.permuted(np.tile(weights, (count, 1)), axis=1) @ decibels

    difference = weights @ decibels
    scores = score_against_draws(
        difference, draw, n_permutations, seed=[seed], batch=1000, two_sided=True
    )
    return pd.DataFrame(
        {
            "measure": np.repeat([f"power:{band}" for band in model.bands], len(series.names)),
            "source": series.names * len(model.bands),
            "target": "",
            "difference": difference,
            "z": scores.observed * np.sign(difference),
            "p_corrected": p_values(scores.observed, scores.maxima[:, 0]) / POWER_SHARE,
        }
    )
