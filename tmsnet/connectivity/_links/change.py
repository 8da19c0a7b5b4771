"""The test of each link against the same trials before the pulse.

Like the time-reversal test it reads only the antisymmetric part of the lagged covariances, which
neither leakage nor a burst of independent activity can move. Each trial gives its step after the
pulse less its step before, and a surrogate swaps the two in a random half of the trials.

A steady link's covariance follows the power of its sender, and its coefficient does not. So the
baseline is carried over in both ways, and only what neither explains counts as a change.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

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

# A sender is only part of its ROI's series, so its power may change by this many times as much.
_POWER_REACH = 1.5
_CROSS_TERMS = 0.25  # the share of the symmetric cross-covariances that the models keep
_DOMINANCE = 1.5  # the change of a link's coefficients, squared, over the opposite link's
_LEAST_POWER = 0.3  # of the median: quieter stretches of a trial get no more weight


@dataclass(frozen=True)
class ChangeScores(Scores):
    """With what the scores were made of."""

    profiles: np.ndarray
    """(time, lag, source, target): the change of each link's scaled coefficients."""
    rising: np.ndarray
    """(time, source, target): whether the link's causality is above the baseline's."""
    evidence: np.ndarray
    """`observed` before any link of unclear direction is withheld. Its null mean is zero."""


def change_scores(
    trials: np.ndarray,
    baseline: np.ndarray,
    evoked: np.ndarray | None,
    measured: np.ndarray,
    at: np.ndarray,
    *,
    order: int,
    width: int,
    n_surrogates: int,
    seed: Sequence[int],
) -> ChangeScores:
    """Scores (time, source, target) in tapered windows around the samples `at` of `trials`.

    `baseline` holds the same trials before the pulse. `evoked` is as for `reversal_scores`.
    """
    trials, baseline = trials - trials.mean(axis=0), baseline - baseline.mean(axis=0)
    pole, taper = autocorrelation(baseline), window_taper(width, order)
    before = _Baseline(_evened(whitened(baseline, pole)[..., 1:], width), _overlaps(taper, order))
    white = _evened(whitened(trials, pole), width)
    white = np.concatenate([white, whitened(leftovers(evoked, trials), pole)])
    half = len(taper) // 2
    padded, present = np.pad(white, ((0, 0), (0, 0), (half, half))), np.pad(measured, half)

    def test(centre: int) -> ChangeScores:
        span = slice(centre, centre + len(taper))
        weights = taper * present[span]
        segments = padded[..., span] * weights
        return before.compare(segments, _overlaps(weights, order), n_surrogates, seed)

    return ChangeScores.stacked(thread_map(test, at.tolist(), "Testing changes from the baseline"))


def _evened(trials: np.ndarray, width: int) -> np.ndarray:
    """Trials weighted down where they are noisy. All ROIs get one weight, so mixtures stay so."""
    power = ndimage.gaussian_filter1d(np.mean(trials**2, axis=1), width / 2)
    relative = np.maximum(power / np.median(power, axis=0), _LEAST_POWER)
    return trials / np.sqrt(relative)[:, None]


def _overlaps(taper: np.ndarray, order: int) -> np.ndarray:
    """(lag, 1, 1): the weight that a taper gives each lag's covariance."""
    overlaps = signal.correlate(taper, taper, method="direct")[len(taper) - 1 :]
    return np.maximum(overlaps[: order + 1, None, None], 1e-9)


def _model(covariances: np.ndarray) -> YuleWalker:
    """Of the symmetric part. With all its cross terms, a link would go to whichever ROI best
    cancels the sender's noise, and not to the one that holds the sender."""
    kept = np.where(np.eye(covariances.shape[-1], dtype=bool), 1, _CROSS_TERMS)
    return YuleWalker(kept * symmetric(covariances))


class _Baseline:
    """The trials before the pulse, weighted by lag as one whole window is."""

    def __init__(self, trials: np.ndarray, overlaps: np.ndarray) -> None:
        order, taper = len(overlaps) - 1, signal.windows.tukey(trials.shape[-1] + 2, 0.1)[1:-1]
        mean, self._asymmetry = mean_and_asymmetries(trials * taper, order)
        weights = overlaps / _overlaps(taper, order)
        self._overlaps, self._mean = overlaps, mean * weights
        self._asymmetry *= (weights / len(trials)).astype(self._asymmetry.dtype)
        self._steps = _model(self._mean).responses(self._asymmetry)
        self._coefficients = YuleWalker(self._mean).coefficients

    def compare(
        self, segments: np.ndarray, overlaps: np.ndarray, n_surrogates: int, seed: Sequence[int]
    ) -> ChangeScores:
        """`segments` are one tapered window of each trial, and then of each leftover."""
        n_trials, order = len(self._asymmetry), len(overlaps) - 1
        weights = self._overlaps / overlaps
        mean, asymmetry = mean_and_asymmetries(segments[:n_trials], order)
        mean *= weights[0]
        asymmetry *= (weights / n_trials).astype(asymmetry.dtype)
        model = _model(mean)
        after = model.responses(asymmetry)
        steps = _unexplained(
            model.scaled(after - model.responses(self._asymmetry)),
            model.scaled(after - self._steps),
        )
        nuisances = antisymmetric(lagged_covariances(segments[n_trials:], order)) * weights
        steps = discount(steps, model.scaled(model.responses(nuisances)))
        base = model.scaled(model.response(symmetric(mean - self._mean)))
        scores, _ = score_steps(steps, base, n_surrogates, seed)

        # A rise from A to B has the asymmetry of a fall from B to A. Exact fits tell them apart.
        now, then = map(model.scaled, (YuleWalker(mean).coefficients, self._coefficients))
        moved = np.sum((now - then) ** 2, axis=0)
        observed = np.where(moved > _DOMINANCE * moved.T, scores.observed, -np.inf)
        rising = np.sum(now**2, axis=0) > np.sum(then**2, axis=0)
        return ChangeScores(observed, scores.maxima, steps.sum(axis=0), rising, scores.observed)


def _unexplained(by_covariance: np.ndarray, by_coefficient: np.ndarray) -> np.ndarray:
    """For each pair of ROIs, the smallest change on the line through the two reckonings.

    Both are used up.
    """
    shift = np.subtract(by_coefficient, by_covariance, out=by_coefficient)
    start, way = by_covariance.sum(axis=0), shift.sum(axis=0)
    along, length = symmetric(np.sum(start * way, axis=0)), symmetric(np.sum(way**2, axis=0))
    shift *= np.clip(-along / (length + np.finfo(float).tiny), 0, _POWER_REACH)
    by_covariance += shift
    return by_covariance
