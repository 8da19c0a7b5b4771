"""A step of the user's own, from `clean.extra_steps`."""

import mne
import numpy as np
import pandas as pd

from tmsnet._core.user_code import UserCodeError, call_function
from tmsnet.clean._data.arrays import covariance, good_eeg
from tmsnet.clean._data.in_place import trials_like
from tmsnet.clean._records import StepRecord, counted
from tmsnet.clean._review import component_review
from tmsnet.clean._step import Cleaning, Outcome, by_repeating

_MOST_PATTERNS, _LEAST_POWER = 4, 1e-3  # in the review; a share of the largest pattern's


def user_step(name: str, run: Cleaning) -> Outcome:
    before = run.epochs
    outcome = by_repeating(run, _checked_call, name=name)
    record, after, picks = outcome.record, run.epochs, good_eeg(run.epochs.info)
    kept = before.metadata["trial"].isin(after.metadata["trial"]).to_numpy()
    dropped, reason = before.metadata["trial"][~kept].to_numpy(), f"dropped by {name}"
    record.table = pd.DataFrame({"trial": dropped, "reason": reason})
    run.note_dropped(record)
    bad = [channel for channel in after.info["bads"] if channel not in before.info["bads"]]
    run.intake.channel_reasons |= dict.fromkeys(bad, f"marked by {name}")

    removed = before.get_data(picks, kept) - after.get_data(picks)
    powers, patterns = np.linalg.eigh(covariance(removed))
    patterns = patterns[:, powers > _LEAST_POWER * powers[-1]][:, ::-1][:, :_MOST_PATTERNS]
    if count := patterns.shape[1]:
        record.review = component_review(
            [name] * count, patterns, patterns.T @ removed, after.times, after.info, picks
        )
    record.applied = bool(count or len(dropped) or bad)
    record.summary = (
        f"A custom step ({name}) changed the trials by {1e6 * np.sqrt(powers.mean()):.2g} µV RMS, "
        f"dropped {counted(len(dropped), 'trial')} and marked {counted(len(bad), 'channel')} bad."
    )
    return outcome


def _checked_call(epochs: mne.BaseEpochs, name: str) -> tuple[mne.BaseEpochs, StepRecord]:
    out, step = call_function(name, epochs.copy()), f"'{name}' (clean.extra_steps)"
    if not isinstance(out, mne.BaseEpochs):
        raise UserCodeError(f"{step} must return the Epochs, not {type(out).__name__}.")
    if out.ch_names != epochs.ch_names or set(out.get_channel_types()) != {"eeg"}:
        raise UserCodeError(f'{step} must keep the channels. Mark bad ones in info["bads"].')
    if len(out.times) != len(epochs.times) or not np.allclose(out.times, epochs.times):
        raise UserCodeError(f"{step} must keep the times. Use clean.epoch_ms and clean.sfreq_hz.")
    rows = np.arange(len(epochs))
    if out.metadata is not None and "trial" in out.metadata:
        rows = pd.Index(epochs.metadata["trial"]).get_indexer(out.metadata["trial"])
    if not 0 < len(out) == len(rows) or (np.diff(rows, prepend=-1) <= 0).any():
        raise UserCodeError(
            f'{step} must return one or more of the trials, in order, with their metadata["trial"].'
        )
    if not np.isfinite(out.get_data(good_eeg(out.info))).all():
        raise UserCodeError(f"{step} returned NaN or infinity.")
    return trials_like(epochs, out.get_data(), out.info, rows), StepRecord(name, True, "")
