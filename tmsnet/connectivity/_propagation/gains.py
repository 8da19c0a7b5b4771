"""The size of each response in each trial, and whether two sizes vary together."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tmsnet.connectivity._propagation.sampling import Sampling
from tmsnet.connectivity._propagation.waveforms import temporal_whitener

_RIDGE = 0.02  # keeps a filter finite where two responses have nearly one waveform
_MOST_SHIFTS = 50


@dataclass(frozen=True)
class Gains:
    """Each trial's response as a multiple of the average."""

    after: np.ndarray
    """(trial, response)"""
    before: np.ndarray
    """(shift, trial, response): what the same filters find in the baseline, which is noise."""

    def products(self, chosen: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """(trial, response, response), whose mean is the gains' covariance less their noise's.

        Conditions and a drift over the session could move any two gains, and are removed first.
        """
        design = np.column_stack([labels[chosen, None] == np.unique(labels[chosen]), chosen])
        design = np.column_stack([design, (chosen - chosen.mean()) ** 2]).astype(float)
        basis = np.linalg.qr(design)[0]
        after, before = (
            gains - basis @ (basis.T @ gains)
            for gains in (self.after[chosen], self.before[:, chosen])
        )
        noise = np.einsum("ski,skj->kij", before, before) / len(before)
        return after[:, :, None] * after[:, None] - noise


def measure_gains(
    trials: np.ndarray, sampling: Sampling, during: np.ndarray | None = None
) -> Gains:
    """Of `trials` (trial, response, axis, time): whole, or only `during` (response, time).

    Each filter matches its response's waveforms and blocks all others', so what leakage is left
    between the responses hardly reaches the gains.
    """
    averages = trials[..., sampling.window].mean(axis=0)
    length, filters = averages.shape[-1], np.zeros_like(averages)
    for own, whole in enumerate(averages):
        average = whole if during is None else whole * during[own]
        whitener = temporal_whitener(trials[:, own] - trials[:, own].mean(axis=0), length)
        # A constant is blocked too, since the baseline's mean was subtracted after the pulse.
        others = averages.copy()
        others[own] -= average
        others = others[others.any(axis=(1, 2))] @ whitener
        others /= np.linalg.norm(others, axis=(1, 2), keepdims=True)
        level = whitener.sum(axis=0)
        others = np.vstack([*others, level / np.linalg.norm(level) / _RIDGE])
        blocked = np.linalg.solve(others @ others.T + _RIDGE * np.eye(len(others)), others)
        filters[own] = average @ whitener @ (np.eye(length) - others.T @ blocked) @ whitener
        filters[own] /= np.sum(filters[own] * average)

    def gains_from(start: int) -> np.ndarray:
        return np.einsum("krat,rat->kr", trials[..., start : start + length], filters)

    n_shifts = max(sampling.baseline.stop - length + 1, 0)
    starts = np.linspace(0, n_shifts - 1, min(n_shifts, _MOST_SHIFTS)).round().astype(int)
    before = np.reshape([gains_from(start) for start in starts], (len(starts), *trials.shape[:2]))
    return Gains(gains_from(sampling.window.start), before)


def p_above_zero(values: np.ndarray) -> float:
    """Student's one-sided test of the trials' mean."""
    return float(stats.ttest_1samp(values, 0, alternative="greater").pvalue)
