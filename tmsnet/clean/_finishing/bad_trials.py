"""Dropping bad trials."""

import mne
import numpy as np
import pandas as pd

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import (
    between,
    duplicate,
    get_trials,
    good_eeg,
    median_trial,
    names_of,
    require_pulse_locked,
    robust_sd,
)
from tmsnet.clean._data.in_place import without_trials
from tmsnet.clean._options import TrialOptions
from tmsnet.clean._records import StepRecord
from tmsnet.clean._review import trial_review
from tmsnet.errors import InsufficientDataError, SettingsError

FEWEST_TRIALS = 8
"""With fewer, trials say too little about each other."""

_OUTLIER = 5.0  # robust standard deviations
_RUINOUS = 800e-6  # V


def reject_trials(
    epochs: mne.BaseEpochs, options: TrialOptions | None = None
) -> tuple[mne.BaseEpochs, StepRecord]:
    """Drop trials that are far noisier than the rest, or that pass amplitude limits.

    Parameters
    ----------
    epochs
        Trials in V, with the pulse at time 0. They are judged on the average reference, and
        numbered by `metadata["trial"]` if there is one, or else from 0.
    options
        The rule, and the trials to drop or to keep. "auto" is "outliers", which drops none of fewer
        than 8 trials.

    Returns
    -------
    kept : mne.Epochs
        A copy without the dropped trials.
    record : StepRecord
        Its table has the `trial` and `reason` of those that were dropped.

    Raises
    ------
    InsufficientDataError
        If no trial is left.
    InputError
        If the data are not single trials, do not span the pulse, hold NaN or have no good EEG
        channel.
    """
    options = options or TrialOptions()
    require_pulse_locked(epochs, "Rejecting trials", trials=True)
    method = "outliers" if options.method == "auto" else options.method
    picks = good_eeg(epochs.info)
    data, names = get_trials(epochs, picks, scratch=True), names_of(epochs.info, picks)
    data -= data[:, :, between(epochs.times, -0.1, 0)].mean(axis=2, keepdims=True)
    if len(picks) > 1:
        data -= data.mean(axis=1, keepdims=True)

    reasons, rule = np.full(len(data), "", object), "by number"
    closeness = np.zeros(len(data))
    if method == "limits":
        reasons, closeness, rule = _beyond_limits(data, epochs.times, names, options)
    elif method == "outliers" and len(data) >= FEWEST_TRIALS:
        reasons, closeness = _outliers(data, epochs.times, names)
        rule = "as far noisier than the rest"
    numbered = epochs.metadata is not None and "trial" in epochs.metadata
    numbers = epochs.metadata["trial"].to_numpy() if numbered else np.arange(len(data))
    reasons[np.isin(numbers, options.keep)] = ""
    reasons[np.isin(numbers, options.drop)] = "named in the settings"
    dropped = reasons != ""
    if dropped.all():
        raise InsufficientDataError("No trial is left. Change the settings in clean.trials.")

    verb = "was" if dropped.sum() == 1 else "were"
    summary = f"Of {len(data)} trials, {dropped.sum()} {verb} dropped {rule}."
    if not dropped.any():
        few = method == "outliers" and len(data) < FEWEST_TRIALS
        summary = "There were too few trials to tell outliers." if few else "No trial was dropped."
    table = pd.DataFrame({"trial": numbers[dropped], "reason": reasons[dropped]})
    details: CleaningStepDetails = {"method": method, "n_dropped": int(dropped.sum())}
    review = trial_review(data, epochs.times, numbers, names, closeness)
    del data
    out = duplicate(epochs).drop(dropped, reason="tmsnet", verbose="warning")
    return out, StepRecord(
        "bad-trials", bool(dropped.any()), summary, details, table, review=review
    )


def reject_ruined_trials(
    epochs: mne.BaseEpochs, keep: tuple[int, ...]
) -> tuple[mne.BaseEpochs, StepRecord]:
    """Drop trials with a swing beyond any blink, which would mislead the steps that learn.

    `epochs` is spoiled if any is dropped.
    """
    picks, times = good_eeg(epochs.info), epochs.times
    used = np.flatnonzero(~between(times, -0.02, 0.06))[:: max(1, int(epochs.info["sfreq"] // 200))]
    data = np.empty((len(epochs), len(picks), len(used)))
    for row, trial in zip(data, epochs.get_data(copy=False), strict=True):
        row[:] = trial[:, used][picks]
        row -= np.median(row, axis=1, keepdims=True)
    swings = 1e-15 + np.column_stack(
        [np.abs(one - np.median(one, axis=0)).max(axis=1) for one in data.swapaxes(0, 1)]
    )
    ruined = (swings > _RUINOUS) & (_closeness(swings, 5) > 1)
    numbers = epochs.metadata["trial"].to_numpy()
    dropped = ruined.any(axis=1) & ~np.isin(numbers, keep) & (len(data) >= FEWEST_TRIALS)
    if dropped.mean() > 0.5:  # then it is how this recording is, and no accident
        dropped[:] = False
    worst = names_of(epochs.info, picks[np.argmax(swings * ruined, axis=1)[dropped]])
    reasons = [f"a swing beyond {1e6 * _RUINOUS:g} µV on {name}" for name in worst]
    table = pd.DataFrame({"trial": numbers[dropped], "reason": reasons})
    summary = (
        f"A swing beyond {1e6 * _RUINOUS:g} µV ruled out {dropped.sum()} of {len(data)} trials."
    )
    record = StepRecord("ruined-trials", bool(dropped.any()), summary, table=table)
    if dropped.any():
        closeness, names = swings.max(axis=1) / _RUINOUS, names_of(epochs.info, picks)
        review = trial_review(data, times[used], numbers, names, closeness)
        record.review = review.isel(trial=dropped)
    return without_trials(epochs, dropped), record


def check_trial_numbers(numbers: pd.Series, options: TrialOptions) -> None:
    """Refuse settings that name a trial which the recording does not have."""
    if both := set(options.drop) & set(options.keep):
        raise SettingsError(
            f"Trial {min(both)} is in both clean.trials.drop and clean.trials.keep."
        )
    if unknown := {*options.drop, *options.keep} - set(numbers):
        raise SettingsError(
            f"clean.trials names trial {min(unknown)}, but the trials run from {numbers.min()} "
            f"to {numbers.max()}."
        )


def _beyond_limits(
    data: np.ndarray, times: np.ndarray, names: list[str], options: TrialOptions
) -> tuple[np.ndarray, np.ndarray, str]:
    def judge(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reasons, closeness = np.full(len(values), "", object), np.zeros(len(values))
        for start, limit in ((0.1, options.late_limit_uv), (0.02, options.early_limit_uv)):
            peaks = 1e6 * np.abs(values[:, :, between(times, start, 1)]).max(axis=2, initial=0)
            for trial in np.flatnonzero(peaks.max(axis=1) > limit):
                reasons[trial] = f"beyond ±{limit:g} µV on {names[np.argmax(peaks[trial])]}"
            closeness = np.maximum(closeness, peaks.max(axis=1) / limit)
        return reasons, closeness

    rule = (
        f"for passing ±{options.early_limit_uv:g} µV after 20 ms or "
        f"±{options.late_limit_uv:g} µV after 100 ms"
    )
    reasons, closeness = judge(data)
    if np.mean(reasons != "") > 0.8:
        warn(
            "artifact-remains",
            "Nearly every trial passes the amplitude limits, so they were applied to each trial's "
            "difference from the median trial. A large artifact remains in the average: use the "
            "'auto' recipe.",
        )
        return *judge(data - np.median(data, axis=0)), rule + ", measured from the median trial"
    return reasons, closeness, rule


def _outliers(
    data: np.ndarray, times: np.ndarray, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Trials that would add more noise to the average than they take, and how close each comes."""
    step = max(1, round(0.004 / (times[1] - times[0])))
    data, times = data[:, :, ::step], times[::step]
    usual = median_trial(data)
    reasons, closeness = np.full(len(data), "", object), np.zeros(len(data))
    for window in ((-1.0, -0.02), (0.02, 0.4), (0.4, 1.0)):
        if (inside := between(times, *window)).sum() < 5:
            continue
        power = 1e-30 + np.array([np.mean((one - usual)[:, inside] ** 2, axis=1) for one in data])
        local, overall = _closeness(power, 25), _closeness(power.mean(axis=1), 3)
        closeness = np.max([closeness, local.max(axis=1), overall], axis=0)
        by_channel = local > 1
        for trial in np.flatnonzero(by_channel.any(axis=1)):
            reasons[trial] = f"noisy on {names[np.argmax(power[trial] * by_channel[trial])]}"
        reasons[(overall > 1) & (by_channel.sum(axis=1) != 1)] = "noisy"
    return reasons, closeness


def _closeness(power: np.ndarray, ratio: float) -> np.ndarray:
    """Above 1 for trials that have `ratio` times the usual power, and stand apart from the rest."""
    excess = np.log(power) - np.median(np.log(power), axis=0)
    return excess / np.maximum(np.log(ratio), _OUTLIER * robust_sd(excess, axis=0))
