"""The perturbational complexity index from state transitions (Comolatti et al. 2019)."""

import mne
import numpy as np

from tmsnet.errors import InsufficientDataError, LimitError, SettingsError
from tmsnet.tep._signals import Window, average_eeg

_KEPT_VARIANCE = 0.99
_N_LEVELS = 100
_MAX_WINDOW_SAMPLES = 4000  # time and memory grow with the square of this


def pcist(
    evoked: mne.Evoked,
    *,
    baseline: Window = (-0.4, -0.05),
    response: Window = (0.0, 0.3),
    min_snr: float = 1.1,
    baseline_weight: float = 1.2,
) -> float:
    """PCIst of an average, with the published parameters as defaults.

    The data are used as they are, with no new reference, baseline correction or resampling.

    Parameters
    ----------
    evoked
        The average. Its good EEG channels are used.
    baseline
        The start and end of the baseline in s, the end excluded.
    response
        The start and end of the response in s, the end excluded.
    min_snr
        Components whose RMS in the response is at most this many times that in the baseline are
        left out.
    baseline_weight
        The factor on the baseline's state transitions, which are subtracted from the response's.

    Returns
    -------
    float
        PCIst, which has no unit. It is 0 if no component is left.

    Raises
    ------
    WindowError
        If a window is empty or reaches outside the epoch.
    LimitError
        If a window has more than 4,000 samples.
    InsufficientDataError
        If every channel is flat in the response.
    SettingsError
        If `min_snr` or `baseline_weight` is negative.
    """
    if not (min_snr >= 0 and baseline_weight >= 0):
        raise SettingsError("PCIst's min_snr and baseline_weight must be zero or more.")
    eeg = average_eeg(evoked)
    before = eeg.data[:, eeg.window((baseline[0] * 1e3, baseline[1] * 1e3), "PCIst's baseline")]
    after = eeg.data[:, eeg.window((response[0] * 1e3, response[1] * 1e3), "PCIst's response")]
    if max(before.shape[1], after.shape[1]) > _MAX_WINDOW_SAMPLES:
        raise LimitError(
            f"At {eeg.sfreq:g} Hz PCIst's windows are past the limit of {_MAX_WINDOW_SAMPLES:,} "
            "samples. Resample the average to 1000 Hz."
        )
    if not np.ptp(after, axis=1).any():
        raise InsufficientDataError("Every channel is flat in PCIst's response window.")

    vectors, singular_values, _ = np.linalg.svd(after, full_matrices=False)
    explained = np.cumsum(singular_values**2) / np.sum(singular_values**2)
    vectors = vectors[:, : np.searchsorted(explained, _KEPT_VARIANCE) + 1]
    return float(
        sum(
            _excess_transitions(rest, evoked_part, baseline_weight)
            for rest, evoked_part in zip(vectors.T @ before, vectors.T @ after, strict=True)
            if np.mean(evoked_part**2) > min_snr**2 * np.mean(rest**2)
        )
    )


def _excess_transitions(baseline: np.ndarray, response: np.ndarray, weight: float) -> float:
    before, after = (np.abs(np.subtract.outer(x, x)) for x in (baseline, response))
    levels = np.sort(np.linspace(np.median(before), after.max(), _N_LEVELS))
    excess = _transition_density(after, levels) - weight * _transition_density(before, levels)
    return max(0.0, excess.max() * len(response))


def _transition_density(distances: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each level, how often `distances <= level` changes along a row, per matrix entry."""
    # Neighbours differ at exactly the levels between their ranks, so one pass serves all levels.
    rank = np.searchsorted(levels, distances)
    begins, ends = (
        np.bincount(pick(rank[:, 1:], rank[:, :-1]).ravel(), minlength=len(levels) + 1)
        for pick in (np.minimum, np.maximum)
    )
    return np.cumsum(begins - ends)[:-1] / distances.size
