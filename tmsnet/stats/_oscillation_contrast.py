"""Cluster tests of power and phase consistency over time and frequency, in one recording."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from tmsnet._core.resampling import draw_count, splits
from tmsnet._core.threads import one_blas_thread, thread_map
from tmsnet.stats._grids import channel_adjacency
from tmsnet.stats._options import ContrastOptions
from tmsnet.stats._permutation import joint_p_values, permute, regions
from tmsnet.stats._statistics import welch_t
from tmsnet.stats._trial_contrast import matched_trials
from tmsnet.tep import TepOptions
from tmsnet.tep._internal import VARIABLES, Grid, Place, places, readable

OSCILLATION_COLUMNS = {
    "measure": object,
    "kind": object,
    "source": object,
    "low_hz": float,
    "high_hz": float,
    "start_ms": float,
    "stop_ms": float,
    "difference": float,
    "unit": object,
    "p_corrected": float,
    "extent": object,
}


@one_blas_thread()
def contrast_oscillations(
    epochs: mne.BaseEpochs,
    conditions: Sequence[str] | np.ndarray,
    pair: tuple[str, str],
    options: ContrastOptions | None = None,
    *,
    tep: TepOptions | None = None,
    rois: xr.DataArray | None = None,
    fill_window: tuple[float, float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Find where total, evoked or induced power or phase consistency differs between conditions.

    Parameters
    ----------
    epochs
        The trials in the order in which they were recorded, in volts.
    conditions
        (trial,): a label for each epoch.
    pair
        The two labels, compared at equal trial counts. A difference is the first minus the second.
    options
        The permutations and alpha. The correction is by clusters and the largest t at once.
    tep
        The `site`, and in `time_frequency` the wavelets, baseline, tested times and channels.
    rois
        Series over (trial, roi, time) to test as well, as `RoiFilter.apply` gives them.
    fill_window
        The start and end in s of the samples that were filled in across the pulse. No wavelet that
        reaches them, or an end of the epoch, is tested.
    seed
        Seeds the permutations.

    Returns
    -------
    pandas.DataFrame
        A row for each significant cluster: `measure, kind, source, low_hz, high_hz, start_ms,
        stop_ms, difference, unit, p_corrected, extent`. `measure` is "total_power" or
        "induced_power" (dB against the condition's own baseline), "evoked_power" or "ppc". `kind`
        is "site", "channel" or "roi"; `source` names the one with most of the cluster, and `extent`
        all of its channels. `difference` is the cluster's mean, and `p_corrected` is corrected over
        all measures, places, frequencies and times. A cluster's edges are not themselves tested.

    Raises
    ------
    InsufficientDataError
        If a condition has fewer than `options.min_trials` trials.
    WindowError
        If the epochs are too short for any of the wavelets.
    NonFiniteError
        If the data hold NaN or infinity.
    InputError
        If the labels or `rois` do not match the epochs, or `pair` names one condition twice.
    """
    options, tep = options or ContrastOptions(), tep or TepOptions()
    where = places(epochs, tep, rois)
    trials = matched_trials(conditions, pair, len(epochs), options)
    grid, n = Grid(epochs, tep.time_frequency, fill_window), len(trials) // 2

    count = draw_count(options.n_permutations, options.alpha, spare=True)
    members = splits(n, 2 * n, count, np.random.default_rng(seed))
    tests, maps = [], []
    for kind in dict.fromkeys(place.kind for place in where):
        own = [place for place in where if place.kind == kind]
        measured = thread_map(partial(_pseudo_values, grid, trials), own)
        values, effects = (np.concatenate(part, axis=-2) for part in zip(*measured, strict=True))
        adjacency = place_adjacency(kind, len(own), len(grid.freqs), epochs.info)
        for name, data, effect in zip(VARIABLES, values, effects, strict=True):
            # Clusters alone miss the brief power of one wave, and the largest t a weak, long fall.
            t = welch_t(data, n)
            tests += [permute(t, members, cluster=c, adjacency=adjacency) for c in (True, False)]
            maps.append((name, own, effect, adjacency, tests[-1].t))

    rows, times_ms = [], (1e3 * grid.times[grid.tested]).round(3)
    p_values = iter(joint_p_values(tests))
    for name, own, effect, adjacency, observed in maps:
        p = np.minimum(next(p_values), next(p_values))
        factor, unit = readable(name, own[0].unit)
        for nodes, times in regions(observed, p <= options.alpha, adjacency):
            row = describe_cluster(nodes, [place.name for place in own], grid.freqs)
            row |= {"measure": name, "kind": own[0].kind, "unit": unit}
            row |= {"start_ms": times_ms[times.min()], "stop_ms": times_ms[times.max()]}
            row["difference"] = factor * effect[nodes, times].mean()
            rows.append(row | {"p_corrected": p[nodes, times].min()})
    table = pd.DataFrame(rows, columns=list(OSCILLATION_COLUMNS)).astype(OSCILLATION_COLUMNS)
    return table.sort_values("p_corrected", kind="stable", ignore_index=True)


def _pseudo_values(grid: Grid, trials: np.ndarray, place: Place) -> tuple[np.ndarray, np.ndarray]:
    """(measure, trial, freq, time), zero where masked; and the difference of the two halves.

    A jackknife pseudo-value is what one trial adds to an estimate that needs them all. Shuffling
    the trials themselves would also find a response that differs in its phase alone.
    """
    halves = np.split(grid.coefficients(place._replace(trials=place.trials[trials])), 2)
    whole, n = [grid.compared(half) for half in halves], len(trials) // 2
    pseudo = [
        n * estimate[:, None] - (n - 1) * grid.compared(half, jackknife=True)
        for estimate, half in zip(whole, halves, strict=True)
    ]
    values = np.concatenate(pseudo, axis=1).astype(np.float32)
    return np.where(np.isfinite(values).all(axis=1, keepdims=True), values, 0), whole[0] - whole[1]


def place_adjacency(kind: str, n_places: int, n_freqs: int, info: mne.Info) -> sparse.csr_array:
    """Over (place, freq), flattened. Neighbouring frequencies join, and so do channels."""
    steps = sparse.csr_array(np.eye(n_freqs, k=1) + np.eye(n_freqs, k=-1))
    joined = sparse.kron(sparse.eye_array(n_places), steps)
    if kind == "channel":
        eeg = mne.pick_info(info, mne.pick_types(info, eeg=True), verbose="warning")
        joined = joined + sparse.kron(channel_adjacency(eeg), sparse.eye_array(n_freqs))
    matrix = sparse.csr_array(joined).astype(bool)
    matrix.eliminate_zeros()  # the clusters follow every stored entry
    return matrix


def describe_cluster(nodes: np.ndarray, names: Sequence[str], freqs: np.ndarray) -> dict[str, Any]:
    """Its places and frequencies, from its indices into (place, freq), flattened."""
    place, freq = np.divmod(nodes, len(freqs))
    return {
        "source": names[int(np.bincount(place).argmax())],
        "low_hz": freqs[freq.min()],
        "high_hz": freqs[freq.max()],
        "extent": " ".join(names[index] for index in np.unique(place)),
    }
