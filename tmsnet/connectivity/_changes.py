"""What the pulse changed: links first, and then the flow and graph metrics that they moved.

Flow and graph metrics come from the aDTF, which a change of power alone can move through leakage.
So they are tested only where a link has changed, by a test that withstands that.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.resampling import (
    draw_count,
    joint_p_values,
    nearest,
    p_values,
    score_against_draws,
)
from tmsnet.connectivity._graphs.batched_metrics import without_loops
from tmsnet.connectivity._graphs.measures import Cell, NetworkMeasures, difference_table
from tmsnet.connectivity._links.change import ChangeScores, change_scores
from tmsnet.connectivity._links.leakage import Copy, clear_copies
from tmsnet.connectivity._models.least_squares import window_starts
from tmsnet.connectivity._models.specification import Model, delay_lags
from tmsnet.connectivity._models.spectra import LINK
from tmsnet.connectivity._models.subsets import SubsetFits, draws_at_once
from tmsnet.connectivity._options import BROADBAND, ConnectivityOptions
from tmsnet.connectivity._tables import milliseconds

_LINK_SHARE = 0.8  # of the error rate. Flow and graph metrics have the rest, and share it so:
_SHARES = (0.5, 0.35, 0.15)
_TESTS_A_WINDOW = 4
_FEWEST_SWAPS = 400


@dataclass(frozen=True)
class Changes:
    table: pd.DataFrame
    """`condition, measure, source, target, start_ms, stop_ms, difference, p_corrected`."""
    signs: np.ndarray
    """(condition, time, source, target): 1 for a significant rise, and -1 for a fall."""
    tested: np.ndarray
    """The samples at which links were tested."""
    copies: list[Copy]


def find_changes(
    model: Model,
    trials: list[np.ndarray],
    baselines: list[np.ndarray],
    evoked: np.ndarray | None,
    dataset: xr.Dataset,
    options: ConnectivityOptions,
    *,
    near: np.ndarray,
    seed: int,
) -> Changes:
    """Test each condition's trials against their baseline, corrected over the whole table."""
    reported, n = model.series.reported, len(model.series.names)
    measures = NetworkMeasures.of(model.series.names, options)
    after, before = (
        measures.values(without_loops(dataset[name].sel(band=BROADBAND).values))
        for name in (LINK, "baseline")
    )
    difference = np.nan_to_num(after - before.mean(axis=1, keepdims=True))
    # The test is not of the aDTF, so a change counts only where that leaves the baseline's spread.
    clear = np.sign(difference) * (np.abs(difference) > before.std(axis=1, keepdims=True))
    by_link = clear[..., : n * n].reshape(len(trials), -1, n, n)

    at = model.tested_samples(_TESTS_A_WINDOW)
    own, spread = np.searchsorted(reported, at), nearest(at, reported)
    n_draws = draw_count(options.n_surrogates, _LINK_SHARE * options.alpha)
    parts = [
        score_links(model, part, baseline, evoked, options, n_draws, (seed, index, 1))
        for index, (part, baseline) in enumerate(zip(trials, baselines, strict=True))
    ]
    scores = ChangeScores.stacked(parts)
    p_links = p_values(scores.observed, scores.maxima[:, 0]) / _LINK_SHARE
    ways = np.where(scores.rising, 1, -1)
    passed = (p_links <= options.alpha) & (ways == by_link[:, own])
    copies = []
    if options.withhold_copies:
        # A rise of a link that has a row of its own is kept, or that row would say "ongoing".
        listed = passed & scores.rising & dataset["significant"].values[:, own]
        copies = clear_copies(passed, scores.profiles, near)
        copies = [copy for copy in copies if not listed[:, copy.windows, *copy.link].any()]
    for copy in copies:
        passed[:, copy.windows, *copy.link] = False
    signs = (ways * passed)[:, spread]
    signs = np.where(signs == by_link, signs, 0).astype(np.int8)

    p = np.ones(difference.shape)
    p[..., : n * n] = np.where(signs, p_links[:, spread], 1).reshape(*p.shape[:2], -1)
    cells, _ = measures.cells()
    moved = np.flatnonzero(signs.any(axis=(1, 2, 3))).tolist()
    for index in moved:
        share = (1 - _LINK_SHARE) / len(moved)
        swaps = _Swaps(model, trials[index], baselines[index], measures)
        signed = swaps.test(signs[index].any(axis=(1, 2)), options.alpha * share, (seed, index, 2))
        agrees = np.sign(signed) == np.sign(difference[index, :, n * n :])
        supported = _supported(cells[n * n :], signs[index], model.series.names)
        p[index, :, n * n :] = np.where(agrees & supported, np.abs(signed) / share, 1)

    times = milliseconds(model.series.times[reported])
    tables = {
        name: difference_table(cells, times, difference[index], p[index], options.alpha)
        for index, name in enumerate(dataset["condition"].values.tolist())
    }
    table = pd.concat(tables, names=["condition"]).reset_index(level=0).reset_index(drop=True)
    return Changes(table.astype({"condition": str}), signs, at, copies)


def no_changes() -> pd.DataFrame:
    """The table of changes without a row."""
    table = difference_table([], np.empty(0), np.empty((0, 0)), np.empty((0, 0)), alpha=0)
    return table.assign(condition=pd.Series(dtype=str))[["condition", *table.columns]]


def score_links(
    model: Model,
    trials: np.ndarray,
    baseline: np.ndarray,
    evoked: np.ndarray | None,
    options: ConnectivityOptions,
    n_draws: int,
    seed: tuple[int, ...],
) -> ChangeScores:
    return change_scores(
        trials,
        baseline,
        evoked,
        model.series.measured,
        model.tested_samples(_TESTS_A_WINDOW),
        order=delay_lags(options, model.series.sfreq),
        width=model.estimator.width,
        n_surrogates=n_draws,
        seed=seed,
    )


def at_reported(model: Model, values: np.ndarray) -> np.ndarray:
    """From the tested samples to all that are reported."""
    return values[nearest(model.tested_samples(_TESTS_A_WINDOW), model.series.reported)]


def _supported(cells: list[Cell], signs: np.ndarray, names: list[str]) -> np.ndarray:
    """(time, cell): whether a link that the cell is made of has changed then."""
    changed = signs != 0
    sends, receives = changed.any(axis=2), changed.any(axis=1)
    columns = []
    for measure, source, target in cells:
        if measure == "outflow":
            columns.append(sends[:, names.index(source)])
        elif measure == "inflow":
            columns.append(receives[:, names.index(target)])
        elif source in names:
            columns.append((sends | receives)[:, names.index(source)])
        else:
            columns.append(sends.any(axis=1))
    return np.column_stack(columns)


class _Swaps:
    """Flow and graph metrics in a window after the pulse, less those in the baseline's last one.

    If the pulse did nothing, the two windows of any trial could be swapped.
    """

    def __init__(
        self, model: Model, trials: np.ndarray, baseline: np.ndarray, measures: NetworkMeasures
    ) -> None:
        self._model, self._measures = model, measures
        self._trials, self._baseline = trials, baseline
        links, *families = measures.cells()[1]
        self._first_cell = links.stop
        self._families = [slice(f.start - links.stop, f.stop - links.stop) for f in families]

    def test(self, changed: np.ndarray, alpha: float, seed: tuple[int, ...]) -> np.ndarray:
        """(time, cell) p-values with the sign of the difference, near the `changed` times."""
        reported, estimator = self._model.series.reported, self._model.estimator
        at = self._model.tested_samples(_TESTS_A_WINDOW // 2)
        used, spread = np.unique(nearest(at, reported[changed]), return_inverse=True)
        pairs = [self._pair(s) for s in window_starts(estimator.rows, estimator.width, at[used])]
        n_trials, size = len(self._trials), self._trials.shape[1] * (estimator.order + 1)
        fits = SubsetFits(pairs, estimator.order)
        observed = self._difference(fits, np.ones((1, n_trials)))[0]
        scores = score_against_draws(
            observed,
            lambda rng, count: self._difference(fits, rng.integers(2, size=(count, n_trials))),
            draw_count(_FEWEST_SWAPS, alpha, spare=True, most=sys.maxsize),
            seed=seed,
            batch=draws_at_once(size),
            two_sided=True,
            families=self._families,
            give_up_at=alpha,
            description="Testing changes of flow and graph metrics",
        )
        signed = np.ones((len(reported), observed.shape[1]))
        signed[changed] = (joint_p_values(scores, self._families, _SHARES) * np.sign(observed))[
            spread
        ]
        return signed

    def _pair(self, start: int) -> tuple[np.ndarray, np.ndarray]:
        """One window of every trial, then the baseline's, and the samples that are predicted."""
        estimator = self._model.estimator
        rows = estimator.rows[start : start + estimator.width]
        rows = rows[rows > rows[-1] + estimator.order - self._baseline.shape[-1]]
        first = rows[0] - estimator.order
        after = self._trials[..., first : rows[-1] + 1]
        return np.concatenate([after, self._baseline[..., -after.shape[-1] :]]), rows - first

    def _difference(self, fits: SubsetFits, kept: np.ndarray) -> np.ndarray:
        """(draw, time, cell). `kept` is (draw, trial): 1 where the windows are not swapped."""
        by_window = fits.fit(np.hstack([kept, 1 - kept]), and_rest=True)
        links = without_loops(np.stack(list(map(self._model.broadband, by_window)), axis=1))
        first, second = np.split(links, 2)
        return self._measures.difference(first, second, even=False)[..., self._first_cell :]
