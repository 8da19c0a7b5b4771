"""The choice of a test, and each link's corrected p-value."""

from dataclasses import dataclass

import numpy as np

from tmsnet._core.resampling import Scores, nearest, p_values
from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._links.leakage import Copy, clear_copies
from tmsnet.connectivity._links.surrogates import surrogate_scores
from tmsnet.connectivity._links.time_reversal import ReversalScores, reversal_scores
from tmsnet.connectivity._models.specification import MIN_SAMPLES_A_COEFFICIENT, Model, delay_lags
from tmsnet.connectivity._options import ConnectivityOptions
from tmsnet.errors import SettingsError

_TESTS_A_WINDOW = 8


@dataclass(frozen=True)
class Significance:
    p: np.ndarray
    """(condition, time, source, target), at the reported samples. It is 1 for the `copies`."""
    tested: np.ndarray
    """The samples at which the test was made."""
    copies: list[Copy]


def choose_test(model: Model, options: ConnectivityOptions, omitted: dict[str, str]) -> str:
    if not model.on_average:
        return "time-reversal" if options.test == "auto" else options.test
    if options.test in ("time-reversal", "shuffle"):
        raise SettingsError(
            f"connectivity.test = '{options.test}' needs trials, and this fit is to an average. "
            "Choose 'auto', 'phase' or 'none'."
        )
    n, n_times = len(model.series.names), len(model.series.reported)
    if n_times < MIN_SAMPLES_A_COEFFICIENT * n:
        reason = f"An average of {n_times} samples cannot determine a model of {n} ROIs."
        warn(
            "links-unreliable",
            f"{reason} Do not interpret its connectivity; use fewer ROIs, or trials.",
        )
        if options.test == "auto":
            omitted["test of links"] = reason
            return "none"
    return "phase" if options.test == "auto" else options.test


def link_significance(
    model: Model,
    trials: list[np.ndarray],
    evoked: np.ndarray | None,
    test: str,
    options: ConnectivityOptions,
    *,
    near: np.ndarray,
    seed: int,
) -> Significance:
    """Test each condition's `trials`, corrected over them all. `near` says which ROIs may leak."""
    reported, n = model.series.reported, len(model.series.names)
    if test == "none":
        return Significance(np.ones((len(trials), len(reported), n, n)), reported, [])
    at = reported if model.on_average else model.tested_samples(_TESTS_A_WINDOW)
    parts = [
        _scores(model, part, evoked, at, test, options, (seed, index))
        for index, part in enumerate(trials)
    ]
    scores = type(parts[0]).stacked(parts)
    p = p_values(scores.observed, scores.maxima[:, 0])
    p[..., np.arange(n), np.arange(n)] = 1
    copies = []
    if isinstance(scores, ReversalScores) and options.withhold_copies:
        copies = clear_copies(p <= options.alpha, scores.profiles, near)
    for copy in copies:
        p[:, copy.windows, *copy.link] = 1
    return Significance(p[:, nearest(at, reported)], at, copies)


def _scores(
    model: Model,
    trials: np.ndarray,
    evoked: np.ndarray | None,
    at: np.ndarray,
    test: str,
    options: ConnectivityOptions,
    seed: tuple[int, int],
) -> Scores:
    if test != "time-reversal":
        return surrogate_scores(
            model, trials, at, kind=test, n_surrogates=options.n_surrogates, seed=seed
        )
    return reversal_scores(
        trials,
        evoked,
        model.series.measured,
        at,
        order=delay_lags(options, model.series.sfreq),
        width=model.estimator.width,
        n_surrogates=options.n_surrogates,
        seed=seed,
    )
