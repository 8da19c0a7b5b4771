"""The published rule for decays: a line or two exponentials, channel by channel (Cecotti 2012)."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet.clean._data.arrays import (
    PulseLocked,
    between,
    get_trials,
    good_eeg,
    names_of,
    require_pulse_locked,
    robust_sd,
    with_trials,
)
from tmsnet.clean._records import StepRecord, counted
from tmsnet.errors import SettingsError, WindowError

_WINDOW = (0.02, 0.5)
_FADE = 0.3  # s over which the correction returns to zero after the window
_CORRELATION, _SLOPE, _STEEP, _INTERCEPT = 0.75, 15e-6, 80e-6, 60e-6


def choose_decay_fit(
    slope: ArrayLike,
    intercept: ArrayLike,
    r: ArrayLike,
    *,
    slope_limit: float = _SLOPE,
    intercept_limit: float = _INTERCEPT,
) -> np.ndarray:
    """Choose by the published rule how to correct a channel, from a line fitted to its average.

    A channel is corrected if `r` is above 0.75, or the slope or the intercept is above its limit.
    It gets two exponentials instead of the line if `r` is below 0.75, and either the intercept is
    above its limit or the slope is above 80/15 times its limit. Signs are ignored.

    Parameters
    ----------
    slope
        Each line's slope in V/s, of any shape.
    intercept
        Each line's value at the pulse in V, shaped like `slope`.
    r
        Each line's correlation with the data, shaped like `slope`.
    slope_limit
        The slope's limit, in V/s.
    intercept_limit
        The intercept's limit, in V.

    Returns
    -------
    numpy.ndarray
        "none", "linear" or "bi-exponential" for each line.
    """
    slope, intercept, r = np.abs(slope), np.abs(intercept), np.abs(r)
    far = intercept > intercept_limit
    corrected = (r > _CORRELATION) | (slope > slope_limit) | far
    curved = (r < _CORRELATION) & ((slope > slope_limit * _STEEP / _SLOPE) | far)
    return np.select([curved, corrected], ["bi-exponential", "linear"], "none")


@one_blas_thread()
def remove_decay_by_rule(
    inst: PulseLocked, *, thresholds: Literal["published", "data"] = "published"
) -> tuple[PulseLocked, StepRecord]:
    """Fit each channel's average from 20 to 500 ms, and subtract the fit from every trial.

    The fit takes whatever slow brain response the channel has, too. It fades out after 500 ms and
    leaves no step.

    Parameters
    ----------
    inst
        Trials or an average, in V, with the pulse at time 0.
    thresholds
        The limits of `choose_decay_fit`. "published" is 15 µV/s and 60 µV. With "data" they lie
        three robust standard deviations above the median channel.

    Returns
    -------
    cleaned : mne.Epochs or mne.Evoked
        A corrected copy.
    record : StepRecord
        Its table has each channel's line and the choice made: `name, slope_uv_per_s, intercept_uv,
        r, fit`.

    Raises
    ------
    SettingsError
        If `thresholds` is neither of its two values.
    WindowError
        If the data end less than 100 ms after the pulse.
    InputError
        If the data are continuous, do not span the pulse, hold NaN or have no good EEG channel.
    """
    if thresholds not in ("published", "data"):
        raise SettingsError(f"thresholds must be 'published' or 'data', not {thresholds!r}.")
    require_pulse_locked(inst, "The decay rule")
    picks, times = good_eeg(inst.info), inst.times
    if times[-1] < 0.1:
        raise WindowError("The decay rule needs at least 100 ms after the pulse.")
    data, inside = get_trials(inst, picks), between(times, *_WINDOW)
    average = data.mean(axis=0)
    average = (average - average[:, between(times, -0.1, -0.005)].mean(axis=1)[:, None])[:, inside]
    slope, intercept = np.polyfit(times[inside], average.T, 1)
    r = slope * times[inside].std() / np.maximum(average.std(axis=1), 1e-300)
    limits = [_SLOPE, _INTERCEPT]
    if thresholds == "data":
        limits = [float(np.median(abs(v)) + 3 * robust_sd(abs(v))) for v in (slope, intercept)]
    fits = choose_decay_fit(slope, intercept, r, slope_limit=limits[0], intercept_limit=limits[1])

    end = times[inside][-1]
    held = np.clip(times, 0.01, end)  # a fit is not to be trusted far outside its window
    weight = np.cos(np.pi / 2 * np.clip((times - end) / _FADE, 0, 1)) ** 2 * (times > 0)
    for channel in np.flatnonzero(fits != "none"):
        if fits[channel] == "linear":
            fit = intercept[channel] + slope[channel] * held
        else:
            fit = _two_exponentials(times[inside], average[channel], held)
        data[:, channel] -= weight * fit

    table = pd.DataFrame(
        {
            "name": names_of(inst.info, picks),
            "slope_uv_per_s": 1e6 * slope,
            "intercept_uv": 1e6 * intercept,
            "r": r,
            "fit": fits,
        }
    )
    n_linear, n_curved = int(np.sum(fits == "linear")), int(np.sum(fits == "bi-exponential"))
    summary = (
        f"By the rule of Cecotti (2012), a line was subtracted from {counted(n_linear, 'channel')} "
        f"and a sum of two exponentials from {n_curved}."
    )
    details: CleaningStepDetails = {
        "slope_limit_uv_per_s": 1e6 * limits[0],
        "intercept_limit_uv": 1e6 * limits[1],
    }
    record = StepRecord("decay-rule", bool(n_linear + n_curved), summary, details, table)
    return with_trials(inst, picks, data), record


def _two_exponentials(times: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The least-squares sum of two exponentials, evaluated `at` other times."""
    scaled = values / np.abs(values).max()

    def curve(log_taus: np.ndarray, where: np.ndarray) -> np.ndarray:
        amplitudes = np.linalg.lstsq(np.exp(-times[:, None] / np.exp(log_taus)), scaled)[0]
        return np.exp(-where[:, None] / np.exp(log_taus)) @ amplitudes

    best = optimize.least_squares(
        lambda log_taus: curve(log_taus, times) - scaled,
        np.log([0.02, 0.2]),
        bounds=np.log([0.005, 10.0]),
    )
    return curve(best.x, at) * np.abs(values).max()
