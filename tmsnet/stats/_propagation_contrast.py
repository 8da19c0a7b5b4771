"""The contrast of where the response went, between two conditions."""

from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tmsnet._core.resampling import draw_count, joint_p_values, nearest, score_against_draws
from tmsnet._core.threads import one_blas_thread
from tmsnet.connectivity import PropagationResult
from tmsnet.connectivity._internal import (
    MIN_TRIALS,
    ResponseMeasures,
    condition_labels,
    difference_table,
    milliseconds,
)
from tmsnet.stats._link_contrast import pair_groups

_SHARES = 0.5, 0.25, 0.25  # of the error rate: sizes, times, and the flow
_DRAWS_AT_ONCE = 50


@one_blas_thread()
def contrast_propagation(
    result: PropagationResult,
    conditions: ArrayLike,
    pair: tuple[str, str],
    *,
    n_permutations: int = 1000,
    alpha: float = 0.05,
    seed: int = 0,
) -> pd.DataFrame:
    """How the response's regions, paths and flow differ between two conditions.

    The larger condition is thinned evenly to the other's count, and trials are permuted.

    Parameters
    ----------
    result
        From `tmsnet.connectivity.analyse_propagation` or `analyse_source_propagation`.
    conditions
        (trial,): a label for each of its trials.
    pair
        The two labels. A difference is the first minus the second.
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
        The significant differences, as `measure, source, target, start_ms, stop_ms, difference,
        p_corrected`. `measure` is "propagation:" and then "amplitude" or "onset" (of `source`, in
        the unit of `result.regions`), "strength" or "delay" (of a path), "outflow" (of `source`) or
        "inflow" (of `target`). Only the flow has times of its own; other rows have the window's.

    Raises
    ------
    InsufficientDataError
        If a condition has fewer than 10 trials, or no ROI was reached.
    SettingsError
        If `pair` is not two different labels, or `alpha` is not between 0 and 1.
    """
    measures, n_trials = ResponseMeasures(result), result.details["n_trials"]["all"]
    groups = pair_groups(condition_labels(conditions, n_trials), pair, MIN_TRIALS)
    size = min(map(len, groups))
    chosen = np.concatenate(
        [g[np.linspace(0, len(g) - 1, size).round().astype(int)] for g in groups]
    )

    def differences(orders: np.ndarray) -> list[np.ndarray]:
        members = np.zeros((2 * len(orders), n_trials))
        np.put_along_axis(members, orders.reshape(-1, size), 1, axis=1)
        return [values[::2] - values[1::2] for values in measures.of(members)]

    def flat(parts: list[np.ndarray]) -> np.ndarray:
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        return flat(differences(rng.permuted(np.tile(chosen, (count, 1)), axis=1)))

    observed = [part for part in differences(chosen[None]) if part.size]
    limits = np.cumsum([0, *(part.size for part in observed)])
    families = [slice(*ends) for ends in pairwise(limits)]
    n_permutations = draw_count(n_permutations, alpha * min(_SHARES))
    scores = score_against_draws(
        flat(observed)[0], draw, n_permutations, seed=[seed],
        batch=_DRAWS_AT_ONCE, two_sided=True, families=families, give_up_at=alpha,
    )  # fmt: skip
    p, times = (
        joint_p_values(scores, families, _SHARES[: len(families)]),
        milliseconds(measures.window),
    )
    tables = []
    for cells, part, family in zip(measures.cells(), observed, families, strict=False):
        at = (
            nearest(measures.flow_at, np.arange(len(times))) if part.ndim == 3 else [0] * len(times)
        )
        difference, own = (values.reshape(-1, len(cells))[at] for values in (part, p[family]))
        tables.append(difference_table(cells, times, difference, own, alpha))
    table = _without_onsets_of_noise(pd.concat(tables, ignore_index=True), result, pair)
    table.attrs = {"n_permutations": n_permutations, "swapped_in_pairs": False}
    return table


def _without_onsets_of_noise(
    table: pd.DataFrame, result: PropagationResult, pair: tuple[str, str]
) -> pd.DataFrame:
    """A response that one condition lacks differs in its amplitude, and has no onset there."""
    regions = result.regions
    lacking = regions.loc[regions["condition"].isin(pair) & ~regions["reached"], "roi"].tolist()
    is_time = table["measure"].str.endswith(("onset", "delay"))
    return table[~(is_time & table[["source", "target"]].isin(lacking).any(axis=1))].reset_index(
        drop=True
    )
