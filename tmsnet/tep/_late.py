"""The late response (Santos 2012), with tests that allow for correlated samples."""

import math

import mne
import numpy as np
import pandas as pd
from scipy import signal, stats

from tmsnet._core.resampling import draw_count, p_values, random_signs, rearranged
from tmsnet._core.threads import one_blas_thread, thread_map
from tmsnet.tep._options import TepOptions
from tmsnet.tep._signals import average_eeg, local_indices, trial_eeg

_MIN_TRIALS = 10
_FLIPS_AT_ONCE = 2000
_TIE = 1e-6  # of the average's size: the flips are summed in single precision


@one_blas_thread()
def late_response(
    inst: mne.BaseEpochs | mne.Evoked, options: TepOptions | None = None, *, seed: int = 0
) -> pd.DataFrame:
    """By channel, the RMS of the average in the late window minus that in the baseline.

    Parameters
    ----------
    inst
        Trials or an average, in volts. Pass trials if you have them: their test, by random changes
        of sign, is exact. An average gets an approximate F test on its effective number of samples,
        which has less power.
    options
        The windows and the test in `late`, and `site`.
    seed
        Seeds the changes of sign.

    Returns
    -------
    pandas.DataFrame
        A row for each good EEG channel: `channel, baseline_uv, late_uv, difference_uv, p,
        p_corrected, near_site, response`. `p` is one-sided, for a rise, and `p_corrected` allows
        for all channels. `response` marks the electrodes around the site whose rise is significant
        and above `options.late.min_uv`.

    Raises
    ------
    WindowError
        If a window reaches outside the epoch.
    InsufficientDataError
        If `inst` is trials, and fewer than 10.
    SettingsError
        If the site is not a good EEG channel.
    """
    options = options or TepOptions()
    settings = options.late
    if isinstance(inst, mne.Evoked):
        eeg = average_eeg(inst)
    else:
        eeg = trial_eeg(inst, at_least=_MIN_TRIALS, purpose="The late response's test")
    before = eeg.data[..., eeg.window(settings.baseline_ms, "tep.late.baseline_ms")]
    late = eeg.data[..., eeg.window(settings.window_ms, "tep.late.window_ms")]
    near_site = np.isin(np.arange(len(eeg.names)), local_indices(eeg, options))

    if eeg.data.ndim == 2:
        p = _variance_ratio_test(before, late)
        p_corrected = np.minimum(1, p * len(p))
    else:
        # A response needs a p below alpha, not at it.
        count = draw_count(settings.n_permutations, math.nextafter(settings.alpha, 0))
        p, p_corrected = _sign_flip_test(before, late, count, seed)
        before, late = before.mean(axis=0), late.mean(axis=0)

    baseline_uv, late_uv = _rms(before) * 1e6, _rms(late) * 1e6
    rise = late_uv - baseline_uv
    return pd.DataFrame(
        {
            "channel": eeg.names,
            "baseline_uv": baseline_uv,
            "late_uv": late_uv,
            "difference_uv": rise,
            "p": p,
            "p_corrected": p_corrected,
            "near_site": near_site,
            "response": near_site & (p_corrected < settings.alpha) & (rise > settings.min_uv),
        }
    )


def _rms(data: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(data).mean(axis=-1))


def _sign_flip_test(
    before: np.ndarray, late: np.ndarray, n_permutations: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """With nothing locked to the pulse, a whole trial is as likely upside down.

    That keeps every correlation between samples and between channels.
    """
    n_trials, n_channels = late.shape[:2]
    signs = random_signs(n_trials, n_permutations + 1, np.random.default_rng(seed))
    signs[0] = 1
    rise = np.column_stack(
        thread_map(
            lambda row: _flipped_rms(late[:, row], signs) - _flipped_rms(before[:, row], signs),
            range(n_channels),
        )
    )
    # Scaling by the trials' own size, which no flip changes, makes channels comparable.
    size = np.hypot(_rms(_rms(late).T), _rms(_rms(before).T))
    score = np.divide(rise, size, out=np.zeros_like(rise), where=size > 0)
    rounding = _TIE * (_rms(late.mean(axis=0)) + _rms(before.mean(axis=0)))
    observed = score[0] - rounding / np.where(size > 0, size, 1)
    own = [p_values(value, null, tie=0) for value, null in zip(observed, score[1:].T, strict=True)]
    return np.array(own), p_values(observed, score[1:].max(axis=1), tie=0)


def _flipped_rms(trials: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The RMS of the average of (trial, time) data under each row of signs."""
    n_trials, n_samples = trials.shape
    if n_samples > n_trials:  # the triangular factor has the same inner products, and is smaller
        trials = np.transpose(np.linalg.qr(trials.T, mode="r"))
    trials = trials.astype(np.float32)
    squares = rearranged(lambda some: np.square(some @ trials).sum(axis=1), signs, _FLIPS_AT_ONCE)
    return np.sqrt(squares.astype(float) / n_samples) / n_trials


def _variance_ratio_test(before: np.ndarray, late: np.ndarray) -> np.ndarray:
    power_before, power_late = _rms(before) ** 2, _rms(late) ** 2
    ratio = power_late / np.maximum(power_before, 1e-12 * power_late + np.finfo(float).tiny)
    # A window that happens to lack slow waves looks both quiet and well determined. The median
    # over channels caps that.
    shares = np.array([_independent_share(late), _independent_share(before)])
    shares = np.minimum(shares, np.median(shares))
    return stats.f.sf(ratio, shares[0] * late.shape[1], shares[1] * before.shape[1])


def _independent_share(data: np.ndarray) -> np.ndarray:
    """Degrees of freedom per sample of each channel's mean square: 1 / Σρ² over all lags."""
    covariance = signal.fftconvolve(data, data[:, ::-1], axes=1)
    total = np.square(covariance).sum(axis=1)
    at_zero_lag = np.square(data).sum(axis=1)
    return np.divide(at_zero_lag**2, total, out=np.ones(len(data)), where=total > 0)
