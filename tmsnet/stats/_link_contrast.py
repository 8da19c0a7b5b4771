"""The contrast of links, flow and graph metrics between two conditions."""

from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from tmsnet._core.max_statistic import joint_p_values, nearest, runs, score_against_draws
from tmsnet._core.sizes import check_limit
from tmsnet._core.threads import one_blas_thread
from tmsnet.connectivity import ConnectivityOptions
from tmsnet.connectivity._internal import (
    NETWORK,
    Model,
    condition_labels,
    count_metrics,
    count_trials,
    equal_subsets,
    fit_window_subsets,
    fits_average,
    flows,
    make_model,
    milliseconds,
    model_trials,
    prepare_series,
    weighted_metrics,
    window_starts,
    without_loops,
)
from tmsnet.errors import InsufficientDataError, SettingsError
from tmsnet.limits import MAX_SURROGATES

_COLUMN_TYPES = {
    **dict.fromkeys(["measure", "source", "target"], str),
    **dict.fromkeys(["start_ms", "stop_ms", "difference", "p_corrected"], float),
}
# How the error rate is shared. Metrics that move in steps have heavy tails and stand apart.
_SHARES = {"links": 0.6, "flow": 0.15, "graph": 0.15, "steps": 0.1}
_MAX_SUBSETS = 4
_TESTS_A_WINDOW = 4
_BATCH_VALUES = 8_000_000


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

    Both are fitted at the same trial count, and trials are permuted between them. `alpha` is the
    chance of any false row, over all measures and times. `order` replaces `options.order`; pass
    that of `analyse_connectivity`, whose other arguments these are.

    Returns the significant stretches as `measure, source, target, start_ms, stop_ms, difference,
    p_corrected`, with the first condition minus the second. `measure` is "adtf" (a link), "outflow"
    (of `source`), "inflow" (of `target`) or "graph:<metric>" (of the ROI or "network" in `source`).
    """
    options = options or ConnectivityOptions()
    if order is not None:
        options = ConnectivityOptions(**{**options.model_dump(), "order": order})
    _check_level(n_permutations, alpha)
    n_trials = count_trials(series)
    groups = _groups(condition_labels(conditions, n_trials), pair, options.min_trials)
    on_average = fits_average(options, n_trials)
    prepared = prepare_series(
        series, options, fill_window=fill_window, lowpass=lowpass, on_average=on_average
    )
    parts, _ = model_trials(prepared, groups, options, on_average=on_average)
    trials = np.concatenate(parts)
    size = min(map(len, parts))
    model = make_model(prepared, trials, options, on_average=on_average, n_fitted=size)
    threshold = None if options.counted_links == "significant" else options.counted_links
    at = model.tested_samples(_TESTS_A_WINDOW)
    comparison = _Comparison(model, trials, len(parts[0]), at, threshold)

    rng = np.random.default_rng(seed)
    as_labelled = np.r_[
        rng.permutation(len(parts[0])), len(parts[0]) + rng.permutation(len(parts[1]))
    ]
    first, second = comparison.links(as_labelled[None])
    cells, families = comparison.cells(first)
    scores = score_against_draws(
        comparison.difference(first, second, even=True)[0],
        comparison.draw,
        n_permutations,
        seed=[seed],
        batch=int(
            np.clip(
                _BATCH_VALUES // (8 * (trials.shape[1] * (model.estimator.order + 1)) ** 2), 10, 100
            )
        ),
        two_sided=True,
        families=families,
        give_up_at=alpha,
        description="Comparing links",
    )
    p = joint_p_values(scores, families, list(_SHARES.values()))
    difference = comparison.difference(first, second, even=False)[0]
    spread = nearest(at, prepared.reported)
    times = milliseconds(prepared.times[prepared.reported])
    return _table(cells, times, difference[spread], p[spread], alpha)


@dataclass(frozen=True)
class _Comparison:
    """The measures of two groups of trials, for any ordering of the trials."""

    model: Model
    trials: np.ndarray
    n_first: int
    at: np.ndarray
    threshold: float | None

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        orders = rng.permuted(np.tile(np.arange(len(self.trials)), (count, 1)), axis=1)
        return self.difference(*self.links(orders), even=True)

    def links(self, orders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's (ordering, time, source, target), averaged over subsets of equal size."""
        groups = np.split(orders, [self.n_first], axis=1)
        size = min(group.shape[1] for group in groups)
        counts = [min(round(group.shape[1] / size), _MAX_SUBSETS) for group in groups]
        subsets = [equal_subsets(g, size, count) for g, count in zip(groups, counts, strict=True)]
        values = self._fit(np.concatenate(subsets, axis=1).reshape(-1, size))
        values = without_loops(values).reshape(len(orders), -1, *values.shape[1:])
        return values[:, : counts[0]].mean(axis=1), values[:, counts[0] :].mean(axis=1)

    def difference(self, first: np.ndarray, second: np.ndarray, *, even: bool) -> np.ndarray:
        """(ordering, time, cell). `even` takes square roots of links, to even out their skew."""
        sides = []
        for links in (first, second):
            measures = self._measures(links.reshape(-1, *links.shape[2:]))
            if even:
                measures["links"]["adtf"] = np.sqrt(measures["links"]["adtf"])
            columns = [values for family in measures.values() for values in family.values()]
            sides.append(np.column_stack(columns).reshape(*links.shape[:2], -1))
        return np.nan_to_num(sides[0] - sides[1])  # an empty graph has no path length

    def cells(self, links: np.ndarray) -> tuple[list[tuple[str, str, str]], list[slice]]:
        """The measure, source and target of each cell of `difference`, and the cells' families."""
        names = self.model.series.names
        cells: list[tuple[str, str, str]] = []
        limits = [0]
        for family in self._measures(links[0, :1]).values():
            for measure, values in family.items():
                if measure == "adtf":
                    cells += [(measure, source, target) for source, target in product(names, names)]
                elif measure == "inflow":
                    cells += [(measure, "", name) for name in names]
                else:
                    cells += [
                        (measure, name, "") for name in (names if values.ndim == 2 else [NETWORK])
                    ]
            limits.append(len(cells))
        return cells, [slice(*pair) for pair in pairwise(limits)]

    def _measures(self, links: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        """By family, in the order of `_SHARES`. Strength, a multiple of flow, is left out."""
        graph = weighted_metrics(links)
        steps = {"betweenness": graph.pop("betweenness")}
        if self.threshold is not None:
            steps |= count_metrics(links >= self.threshold)
        return {
            "links": {"adtf": links.reshape(len(links), -1)},
            "flow": flows(links),
            "graph": {f"graph:{name}": values for name, values in graph.items()},
            "steps": {f"graph:{name}": values for name, values in steps.items()},
        }

    def _fit(self, subsets: np.ndarray) -> np.ndarray:
        """The broadband measure of each subset of trials, (subset, time, source, target)."""
        model, estimator = self.model, self.model.estimator
        if estimator.name != "window" or model.on_average:
            fits = (estimator.fit(model.inputs(self.trials[subset]), self.at) for subset in subsets)
            return np.stack([model.broadband(fit) for fit in fits])
        members = np.zeros((len(subsets), len(self.trials)))
        np.put_along_axis(members, subsets, 1, axis=1)
        windows = (
            estimator.rows[start : start + estimator.width]
            for start in window_starts(estimator.rows, estimator.width, self.at)
        )
        fits = (fit_window_subsets(self.trials, estimator.order, rows, members) for rows in windows)
        return np.stack([model.broadband(fit) for fit in fits], axis=1)


def _check_level(n_permutations: int, alpha: float) -> None:
    check_limit(n_permutations, MAX_SURROGATES, "permutations")
    if not 0 < alpha < 1:
        raise SettingsError(f"contrast.alpha must lie between 0 and 1, not {alpha:g}.")
    if alpha * (n_permutations + 1) < 1:
        raise SettingsError(
            f"{n_permutations} permutations can never reach a level of {alpha:g}. Raise "
            "contrast.n_permutations."
        )


def _groups(labels: np.ndarray, pair: tuple[str, str], min_trials: int) -> list[np.ndarray]:
    if len(pair) != 2 or pair[0] == pair[1]:
        raise SettingsError(f"A contrast needs two different conditions, not {pair!r}.")
    groups = [np.flatnonzero(labels == label) for label in pair]
    for label, group in zip(pair, groups, strict=True):
        if len(group) < min_trials:
            raise InsufficientDataError(
                f"Condition '{label}' has {len(group)} trials, and a contrast of links needs "
                f"{min_trials} (connectivity.min_trials)."
            )
    return groups


def _table(
    cells: list[tuple[str, str, str]],
    times: np.ndarray,
    difference: np.ndarray,
    p: np.ndarray,
    alpha: float,
) -> pd.DataFrame:
    found = [run for sign in (1, -1) for run in runs((p <= alpha) & (sign * difference > 0))]
    rows = [
        (*cells[cell], *times[run][[0, -1]], difference[run, cell].mean(), p[run, cell].min())
        for cell, run in sorted(found, key=lambda item: (item[0], item[1].start))
    ]
    return pd.DataFrame(rows, columns=list(_COLUMN_TYPES)).astype(_COLUMN_TYPES)
