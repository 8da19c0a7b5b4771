"""What one response shows of another, after they have been separated."""

import numpy as np
from scipy.spatial.distance import cdist

from tmsnet.connectivity._propagation.sampling import Sampling
from tmsnet.connectivity._propagation.timing import ONSET_SHARE, onsets_and_peaks

# The SD of the share that leaks between two dipoles: far apart, and at one place. A mixture of
# neighbours' maps is nearly a dipole's too.
_FAR, _NEAR, _REACH_MM = 0.04, 0.5, 35.0
_UNPLACED = 0.1
_RISE = 3  # samples: under a cycle of the fastest waves
# A source between two others can lead far more across. But a copy that is both so unlikely and so
# much of a response's peak is no leakage: that response begins at the same time.
_LARGEST_SD, _LARGEST_SHARE = 3.0, 0.75


def dipole_leakage(mni: np.ndarray) -> np.ndarray:
    """(response, response) SDs, from places in mm, which may be NaN."""
    leakage = _FAR + _NEAR * np.exp(-((cdist(mni, mni) / _REACH_MM) ** 2))
    return np.nan_to_num(leakage, nan=_UNPLACED)


def without_the_first(
    trials: np.ndarray, leakage: np.ndarray, sampling: Sampling
) -> tuple[np.ndarray, np.ndarray]:
    """Free responses (response, trial, axis, time) of the first, as seen while it rises alone.

    Returns them, and the SDs (into, from) of the leakage that is left.
    """
    if len(trials) < 2:
        return trials, leakage
    times, inside = sampling.window_times, trials[..., sampling.window]
    averages = inside.mean(axis=1)
    sizes = np.linalg.norm(averages, axis=1)
    clarity = sizes / np.sqrt(inside.var(axis=1).sum(axis=1)).mean(axis=1, keepdims=True)
    began = np.argmax(clarity.max(axis=0) >= ONSET_SHARE / 2 * clarity.max())
    # A copy begins with its source, but is smaller.
    first = int(sizes[:, began : began + _RISE].sum(axis=1).argmax())
    onset = onsets_and_peaks(averages[first], times)[0]
    rising = averages[first] * (times <= onset + times[1] - times[0])
    axis = np.linalg.svd(rising, full_matrices=False)[0][:, 0]
    wave = axis @ rising
    shares = inside @ wave / (wave @ wave)
    doubt, shares = shares.var(axis=1).sum(axis=1) / shares.shape[1], shares.mean(axis=1)
    size, expected = np.linalg.norm(shares, axis=1), leakage[:, first]
    prior = np.maximum(expected**2, (size / _LARGEST_SD) ** 2 - doubt)
    weights = prior / (prior + doubt)
    peaks = sizes.max(axis=1)
    is_own = size > np.maximum(_LARGEST_SD * expected, _LARGEST_SHARE * peaks / peaks[first])
    is_own[first] = True
    weights[is_own], prior[is_own] = 0, expected[is_own] ** 2
    left = leakage.copy()
    left[:, first] = np.maximum(np.sqrt(prior * (1 - weights)), _FAR)
    copies = (weights[:, None] * shares)[:, None, :, None] * (axis @ trials[first])[:, None]
    return trials - copies, left
