"""The time-reversal test.

Reversing time transposes the lagged covariances, so it flips the sign of a trial's antisymmetric
part and leaves all leakage as it was. The statistic is the Granger causality that this part adds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tmsnet._core.resampling import Scores
from tmsnet._core.threads import thread_map
from tmsnet.connectivity._links.granger import (
    YuleWalker,
    antisymmetric,
    discount,
    lagged_covariances,
    leftovers,
    mean_and_asymmetries,
    symmetric,
    window_taper,
)
from tmsnet.connectivity._links.sign_flips import score_steps
from tmsnet.connectivity._models.evoked import autocorrelation, whitened

_DIRECTION_Z = 3.0  # the evidence needed for a link's direction alone
_DOMINANCE = 2.5  # a link's Granger causality over that of the opposite direction


@dataclass(frozen=True)
class ReversalScores(Scores):
    """With what the scores were made of."""

    profiles: np.ndarray
    """(time, lag, source, target): what the asymmetry adds to each link's scaled coefficients."""


def reversal_scores(
    trials: np.ndarray,
    evoked: np.ndarray | None,
    measured: np.ndarray,
    at: np.ndarray,
    *,
    order: int,
    width: int,
    n_surrogates: int,
    seed: Sequence[int],
) -> ReversalScores:
    """Scores (time, source, target) in tapered windows around the samples `at`.

    `trials` are free of their average. Asymmetry of the shape that variation of the (roi, time)
    response `evoked` would leave behind is discounted.
    """
    white = np.concatenate([trials, leftovers(evoked, trials)])
    white = whitened(white, autocorrelation(trials)) * measured
    taper = window_taper(width, order)
    half = len(taper) // 2
    padded = np.pad(white, ((0, 0), (0, 0), (half, half)))

    def test(centre: int) -> ReversalScores:
        segments = padded[..., centre : centre + len(taper)] * taper
        nuisances = antisymmetric(lagged_covariances(segments[len(trials) :], order))
        return _window_scores(
            *mean_and_asymmetries(segments[: len(trials)], order), nuisances, n_surrogates, seed
        )

    return ReversalScores.stacked(thread_map(test, at.tolist(), "Testing links"))


def _window_scores(
    forward: np.ndarray,
    asymmetries: np.ndarray,
    nuisances: np.ndarray,
    n_surrogates: int,
    seed: Sequence[int],
) -> ReversalScores:
    model = YuleWalker(symmetric(forward))
    asymmetries /= len(asymmetries)
    steps = discount(*(model.scaled(model.responses(each)) for each in (asymmetries, nuisances)))
    scores, net = score_steps(steps, model.scaled(model.coefficients), n_surrogates, seed)
    # Links of unclear direction are withheld, which cannot raise the test's level.
    clear = net.sum(axis=0) > _DIRECTION_Z * np.linalg.norm(net, axis=0)
    observed = np.where(clear & _has_direction(forward), scores.observed, -np.inf)
    return ReversalScores(observed, scores.maxima, steps.sum(axis=0))


def _has_direction(covariances: np.ndarray) -> np.ndarray:
    """Where exact fits to the data and to their reverse agree on a link's direction."""
    model = YuleWalker(covariances)
    forward = model.causality()
    gain = forward - model.in_reverse().causality()
    return (gain > np.maximum(gain.T, 0)) & (forward > _DOMINANCE * forward.T)
