"""Slow drift of the electrodes' offsets."""

import numpy as np

from tmsnet.clean._data.arrays import (
    PulseLocked,
    duplicate,
    get_trials,
    good_eeg,
    require_pulse_locked,
    with_trials,
)
from tmsnet.clean._records import StepRecord

_RESPONSE = (-0.015, 0.6)  # s; left out of the fit
_LEAST_DRIFT = 1e-6  # V/s


def remove_drift(
    inst: PulseLocked, *, only_if_needed: bool = False
) -> tuple[PulseLocked, StepRecord]:
    """Subtract from each trial the line through its baseline and what follows 600 ms.

    The response takes no part in the fit, so unlike a high-pass filter this leaves its shape.

    Parameters
    ----------
    inst
        Trials or an average, in V, with the pulse at time 0.
    only_if_needed
        Leave the data alone unless their drift recurs or dwarfs the EEG.

    Returns
    -------
    cleaned : mne.Epochs or mne.Evoked
        A copy, which is unchanged if the trials are too short to show drift.
    record : StepRecord
        If drift was removed, its details have `median_slope_uv_per_s`.

    Raises
    ------
    InputError
        If the data are continuous, do not span the pulse, hold NaN or have no good EEG channel.
    """
    require_pulse_locked(inst, "Removing drift")
    picks, times = good_eeg(inst.info), inst.times
    outside = (times < _RESPONSE[0]) | (times > _RESPONSE[1])
    if outside.sum() < 4 or np.ptp(times[outside]) < 0.25:
        return duplicate(inst), StepRecord(
            "drift", False, "The trials were too short to show drift."
        )
    data = get_trials(inst, picks)
    slopes = np.array([_slopes(trial[:, outside], times[outside]) for trial in data])
    if only_if_needed and not _drifts(data, slopes, times, outside):
        return duplicate(inst), StepRecord("drift", False, "The electrodes did not drift.")
    for trial, slope in zip(data, slopes, strict=True):
        trial -= np.outer(slope, times)
    size = 1e6 * float(np.median(np.abs(slopes)))
    summary = (
        f"Linear drift (median {size:.1f} µV/s) was fitted outside the response and subtracted."
    )
    record = StepRecord("drift", True, summary, {"median_slope_uv_per_s": size})
    return with_trials(inst, picks, data), record


def _slopes(trial: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each channel's slope. Moments that stand out, such as blinks, count less on all channels."""
    starts = np.linspace(0, len(times), min(len(times), 60), endpoint=False).astype(int)
    counts = np.diff(starts, append=len(times))
    values, times = (np.add.reduceat(x, starts, axis=-1) / counts for x in (trial, times))
    weights = np.ones(len(times))
    for _ in range(4):
        slope, offset = np.polyfit(times, values.T, 1, w=weights)
        misfit = np.sum((values - offset[:, None] - np.outer(slope, times)) ** 2, axis=0)
        weights = 1 / np.maximum(misfit / (3 * np.percentile(misfit, 30) + 1e-30), 1)
    return slope


def _drifts(data: np.ndarray, slopes: np.ndarray, times: np.ndarray, outside: np.ndarray) -> bool:
    some = slice(None, None, -(-len(data) // 20))
    rest = data[some][:, :, outside] - slopes[some, :, None] * times[outside]
    swing = np.median(np.abs(slopes), axis=0) * times[outside].std()
    dwarfs = (swing > np.median(rest.std(axis=2), axis=0)) & (swing > 2e-6)
    if len(data) < 4:
        return bool(dwarfs.any())
    slopes = slopes - slopes.mean(axis=1, keepdims=True)
    mean, error = np.abs(slopes.mean(axis=0)), slopes.std(axis=0, ddof=1) / np.sqrt(len(data))
    return bool(dwarfs.any() or np.mean((mean > 4 * error) & (mean > _LEAST_DRIFT)) > 0.03)
