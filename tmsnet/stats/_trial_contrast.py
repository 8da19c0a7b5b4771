"""Contrasts of channels, GMFP and source maps between the conditions of one recording."""

from collections.abc import Callable, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from tmsnet._core.options import suggest
from tmsnet._core.resampling import draw_count, sign_flips, splits
from tmsnet._core.threads import one_blas_thread
from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError, SettingsError
from tmsnet.head import Head
from tmsnet.source import Inverse
from tmsnet.stats._grids import (
    SENSOR_BIN_S,
    SOURCE_BIN_S,
    TimeBins,
    channel_adjacency,
    cortex_grid,
    time_bins,
)
from tmsnet.stats._options import ContrastOptions
from tmsnet.stats._permutation import PermutedMap, Statistic, joint_p_values, permute, regions
from tmsnet.stats._statistics import paired_t, welch_t

_NOISE_RATIO = 1.25
_TRIALS_AT_ONCE = 20
_CURRENTS_AT_ONCE = 500_000
_COLUMNS = {
    "measure": object,
    "source": object,
    "target": object,
    "start_ms": float,
    "stop_ms": float,
    "difference": float,
    "p_corrected": float,
}


@one_blas_thread()
def contrast_tep(
    epochs: mne.BaseEpochs,
    conditions: Sequence[str] | np.ndarray,
    pair: tuple[str, str],
    options: ContrastOptions | None = None,
    *,
    window: tuple[float, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Find where the TEP and its GMFP differ between two conditions.

    Parameters
    ----------
    epochs
        The trials in the order in which they were recorded, in volts.
    conditions
        (trial,): a label for each epoch.
    pair
        The two labels, compared at equal trial counts. A difference is the first minus the second.
    options
        The window, the correction, the permutations and alpha.
    window
        The tested times in s. It replaces `options.window_ms`.
    seed
        Seeds the permutations.

    Returns
    -------
    pandas.DataFrame
        A row for each significant stretch of time at a channel (`measure` is "tep", `source` the
        channel) or in the GMFP ("gmfp"): `measure, source, target, start_ms, stop_ms, difference,
        p_corrected`. `target` is empty. `difference` is the mean over the stretch in µV, and
        `p_corrected` is corrected over both measures, all channels and all times. `attrs` has
        `n_permutations`, and `swapped_in_pairs`, which is true if one condition is so much noisier
        that labels were swapped only within matched pairs of trials.

    Raises
    ------
    InsufficientDataError
        If a condition has fewer than `options.min_trials` trials.
    WindowError
        If the window is not within the epochs.
    NonFiniteError
        If the tested data hold NaN or infinity.
    InputError
        If there is not one label for each epoch, or `pair` names one condition twice.

    Examples
    --------
    >>> from tmsnet.simulate import SimulationOptions, simulate_epochs
    >>> from tmsnet.stats import contrast_tep
    >>> epochs = simulate_epochs(SimulationOptions(sfreq=250)).epochs
    >>> found = contrast_tep(epochs, epochs.metadata["condition"], ("mep", "no-mep"))
    >>> bool(found["start_ms"].between(50, 70).any())  # the simulated P60 is larger with an MEP
    True
    """
    options = options or ContrastOptions()
    info = mne.pick_info(epochs.info, mne.pick_types(epochs.info, eeg=True), verbose="warning")
    trials = matched_trials(conditions, pair, len(epochs), options)
    bins = tested_bins(epochs, window, options, SENSOR_BIN_S)
    data = 1e6 * binned_trials(epochs, info.ch_names, trials, bins)
    n, paired = len(trials) // 2, _needs_pairs(data)
    members = _arrangements(n, paired, options, seed)

    cluster = options.correction == "cluster"
    adjacency = channel_adjacency(info) if cluster else None
    field = data - data.mean(axis=1, keepdims=True)
    tests = [
        permute(_t(data, paired), members, cluster=cluster, adjacency=adjacency),
        permute(_t(_power_shares(field[:, None], paired), paired), members, cluster=cluster),
    ]
    first, second = data[:n].mean(axis=0), data[n:].mean(axis=0)
    effects = first - second, (first.std(axis=0) - second.std(axis=0))[None]
    table = finding_table(stretch_rows(tests, effects, info.ch_names, bins, options.alpha))
    return _with_relabellings(table, members, paired)


@one_blas_thread()
def contrast_sources(
    epochs: mne.BaseEpochs,
    conditions: Sequence[str] | np.ndarray,
    pair: tuple[str, str],
    inverse: Inverse,
    head: Head,
    options: ContrastOptions | None = None,
    *,
    window: tuple[float, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Find where the source map differs between two conditions.

    Parameters
    ----------
    epochs
        The trials in the order in which they were recorded, in volts.
    conditions
        (trial,): a label for each epoch.
    pair
        The two labels, compared at equal trial counts. A difference is the first minus the second.
    inverse
        The operator, which must come from all trials together.
    head
        The head of `inverse`.
    options
        The window, the correction, the permutations and alpha.
    window
        The tested times in s. It replaces `options.window_ms`.
    seed
        Seeds the permutations.

    Returns
    -------
    pandas.DataFrame
        The columns of `contrast_tep`. One source spreads over many regions of a map, so a connected
        patch of significant cortex and time is one row (`measure` is "source"), named in `source`
        by the Desikan region where the maps differ most. `difference` is the first map minus the
        second there, in `inverse.unit`. `p_corrected` is corrected over the cortex and all times.

    Raises
    ------
    InsufficientDataError
        If a condition has fewer than `options.min_trials` trials.
    WindowError
        If the window is not within the epochs.
    NonFiniteError
        If the tested data hold NaN or infinity.
    InputError
        If there is not one label for each epoch, or `pair` names one condition twice.
    """
    options = options or ContrastOptions()
    trials = matched_trials(conditions, pair, len(epochs), options)
    bins = tested_bins(epochs, window, options, SOURCE_BIN_S)
    data = binned_trials(epochs, inverse.ch_names, trials, bins)
    vertices, adjacency = cortex_grid(head)

    n, paired = len(trials) // 2, _needs_pairs(data)
    kernel = inverse.kernel[vertices]
    noise = np.array([_current_noise(kernel, half) for half in np.split(data, 2)])
    weights = _precision_weights(noise)
    shares = from_currents(
        lambda currents, part: _weighted_shares(currents, weights[:, part], paired), kernel, data
    )
    members, cluster = _arrangements(n, paired, options, seed), options.correction == "cluster"
    test = permute(_t(shares, paired), members, cluster=cluster, adjacency=adjacency)
    first, second = (
        np.linalg.norm(kernel @ half.mean(axis=0), axis=1) for half in np.split(data, 2)
    )
    names = head.atlas("desikan")[vertices]
    table = finding_table(patch_rows(test, first - second, names, adjacency, bins, options.alpha))
    return _with_relabellings(table, members, paired)


def _with_relabellings(table: pd.DataFrame, members: np.ndarray, paired: bool) -> pd.DataFrame:
    table.attrs = {"n_permutations": len(members) - 1, "swapped_in_pairs": paired}
    return table


def from_currents(
    summarise: Callable[[np.ndarray, slice], np.ndarray], kernel: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """(trial, vertex, time) from (trial, channel, time), a few vertices at a time.

    `summarise` gets their (trial, vertex, orientation, time) currents, and which they are.
    """
    n_trials, _, n_times = data.shape
    out = np.empty((n_trials, len(kernel), n_times), np.float32)  # as the tests are
    step = max(8, _CURRENTS_AT_ONCE // (n_trials * kernel.shape[1] * n_times))
    for start in range(0, len(kernel), step):
        part = slice(start, start + step)
        currents = kernel[part].reshape(-1, kernel.shape[2]) @ data
        out[:, part] = summarise(currents.reshape(n_trials, -1, kernel.shape[1], n_times), part)
    return out


def stretch_rows(
    tests: list[PermutedMap],
    effects: Sequence[np.ndarray],
    channels: list[str],
    bins: TimeBins,
    alpha: float,
) -> list[tuple[Any, ...]]:
    """A row for each significant stretch. `tests` and `effects` are of the TEP, then the GMFP."""
    measures: dict[str, list[Any]] = {"tep": channels, "gmfp": [None]}
    return [
        _finding_row(measure, names[nodes[0]], bins, times, effect[nodes, times], p[nodes, times])
        for (measure, names), effect, test, p in zip(
            measures.items(), effects, tests, joint_p_values(tests), strict=True
        )
        for nodes, times in regions(test.t, p <= alpha)
    ]


def patch_rows(
    test: PermutedMap,
    effect: np.ndarray,
    names: np.ndarray,
    adjacency: sparse.sparray,
    bins: TimeBins,
    alpha: float,
) -> list[tuple[Any, ...]]:
    """A row for each significant patch of cortex and time, named where `effect` is largest."""
    rows, p = [], test.p_values()
    for nodes, times in regions(test.t, p <= alpha, adjacency):
        peak = nodes[np.abs(effect[nodes, times]).argmax()]
        at_peak = effect[peak, times[nodes == peak]]
        rows.append(_finding_row("source", str(names[peak]), bins, times, at_peak, p[nodes, times]))
    return rows


def _power_shares(vectors: np.ndarray, paired: bool) -> np.ndarray:
    """Each trial's product with the sum of the others, from (trial, node, component, time).

    For two equal halves of the trials, the difference of these is proportional to the difference
    in the power of their averages, less the power that noise adds to each. So noise adds no bias,
    and relabelling needs no new averages. The sum weights each half by its precision at the node:
    otherwise it would share the noisier half's error with the difference. If labels are `paired`,
    it leaves out the trial's partner too.
    """
    noise = np.array([half.var(axis=0).mean(axis=(1, 2)) for half in np.split(vectors, 2)])
    return _weighted_shares(vectors, _precision_weights(noise), paired)


def _current_noise(kernel: np.ndarray, data: np.ndarray) -> np.ndarray:
    """At each vertex, the mean variance over trials of the currents of (trial, channel, time)."""
    varying = data - data.mean(axis=0)
    covariance = np.tensordot(varying, varying, axes=((0, 2), (0, 2))) / varying[:, 0].size
    return np.sum(kernel @ covariance * kernel, axis=2).mean(axis=1)


def _precision_weights(noise: np.ndarray) -> np.ndarray:
    """(half, node), from the variances."""
    noise = noise + 1e-6 * noise.max() + np.finfo(float).tiny
    return noise[::-1] / noise.mean(axis=0)


def _weighted_shares(vectors: np.ndarray, weights: np.ndarray, paired: bool) -> np.ndarray:
    weighted = np.repeat(weights, len(vectors) // 2, axis=0)[:, :, None, None] * vectors
    left_out = weighted + np.roll(weighted, len(vectors) // 2, axis=0) if paired else weighted
    return np.einsum("nvot,nvot->nvt", vectors, weighted.sum(axis=0) - left_out)


def matched_trials(
    conditions: Sequence[str] | np.ndarray,
    pair: tuple[str, str],
    n_epochs: int,
    options: ContrastOptions,
) -> np.ndarray:
    """Equally many trials of the first condition, then of the second, close in time."""
    labels = np.asarray(conditions).astype(str)
    if labels.shape != (n_epochs,):
        raise InputError(f"There are {labels.size} labels for {n_epochs} epochs. Give one each.")
    if pair[0] == pair[1]:
        raise SettingsError(f"'{pair[0]}' cannot be compared with itself. Change contrast.pairs.")
    first, second = (np.flatnonzero(labels == str(name)) for name in pair)
    for name, found in zip(pair, (first, second), strict=True):
        if len(found) < options.min_trials:
            hint = "" if len(found) else f" {suggest(str(name), sorted(set(labels) - {''}))}"
            raise InsufficientDataError(
                f"Condition '{name}' has {len(found)} trials, and a contrast needs "
                f"{options.min_trials} (contrast.min_trials).{hint}"
            )
    rows, columns = linear_sum_assignment(np.abs(first[:, None] - second))
    return np.concatenate([first[rows], second[columns]])


def tested_bins(
    epochs: mne.BaseEpochs,
    window: tuple[float, float] | None,
    options: ContrastOptions,
    width: float,
) -> TimeBins:
    window = window or (options.window_ms[0] / 1e3, options.window_ms[1] / 1e3)
    return time_bins(epochs.times, window, width, "contrast.window_ms")


def binned_trials(
    epochs: mne.BaseEpochs, channels: list[str], trials: np.ndarray, bins: TimeBins
) -> np.ndarray:
    blocks = np.array_split(trials, -(-len(trials) // _TRIALS_AT_ONCE))
    data = np.concatenate(
        [bins.average(epochs.get_data(channels, item=part, verbose="warning")) for part in blocks]
    )
    if not np.isfinite(data).all():
        raise NonFiniteError("The epochs hold NaN or infinity. Drop or clean those trials first.")
    return data


def _needs_pairs(data: np.ndarray) -> bool:
    """Whether one half is so much noisier that labels may be swapped only within matched pairs.

    Trials of unequal variance are not exchangeable, but the difference of a pair stays symmetric.
    """
    noise = [np.sqrt(half.var(axis=0).mean()) for half in np.split(data, 2)]
    return bool(max(noise) > _NOISE_RATIO * min(noise))


def _arrangements(n: int, paired: bool, options: ContrastOptions, seed: int) -> np.ndarray:
    """Relabellings of two halves of `n` trials each."""
    n_permutations = draw_count(options.n_permutations, options.alpha, spare=True)
    rng = np.random.default_rng(seed)
    if paired:
        return sign_flips(n, n_permutations, rng)
    return splits(n, 2 * n, n_permutations, rng)


def _t(values: np.ndarray, paired: bool) -> Statistic:
    first, second = np.split(values, 2)
    return paired_t(first - second) if paired else welch_t(values, len(first))


def _finding_row(
    measure: str,
    source: str | None,
    bins: TimeBins,
    times: np.ndarray,
    differences: np.ndarray,
    p_values: np.ndarray,
) -> tuple[Any, ...]:
    start, stop = np.round(1e3 * bins.times[[times.min(), times.max()], [0, -1]], 3)
    return measure, source, None, start, stop, differences.mean(), p_values.min()


def finding_table(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)
    return table.sort_values(["p_corrected", "start_ms"], kind="stable", ignore_index=True)
