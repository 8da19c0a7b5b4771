"""Channels that are wrong in the average, though their ongoing EEG is ordinary."""

import mne
import numpy as np
import pandas as pd
from scipy.linalg import null_space

from tmsnet.clean._data.arrays import Window, between, covariance, good_eeg, names_of, quiet_trials
from tmsnet.clean._data.sphere_model import brain_fields, directions
from tmsnet.clean._finishing.electrode_errors import electrode_errors
from tmsnet.clean._records import StepRecord

_FEWEST_CHANNELS = 24  # in a sparser cap, a shallow source can show on one electrode alone
# An electrode's own error over the response. benchmarks/source_electrodes.py counts the sound
# channels that pass it.
_LIMIT = 0.6
_SPARSE, _SPARSE_LIMIT = 48, 0.8  # with fewer channels, neighbours see less of a shallow source
_MOST_BAD = 0.15  # of the channels
_BASELINE, _LAST = 0.1, 0.4  # s
_WHITE_SHARE = 0.3  # of the noise, whose covariance the trials give only roughly


def mark_bad_responses(
    epochs: mne.BaseEpochs, keep: tuple[str, ...], filled: Window | None
) -> StepRecord | None:
    """Add them to `info["bads"]`. There is no record if the data do not allow the search."""
    errors = _response_errors(epochs, filled)
    if errors is None:
        return None
    limit = _SPARSE_LIMIT if len(errors) < _SPARSE else _LIMIT
    suspect = errors[(errors > limit) & ~errors.index.str.lower().isin(map(str.lower, keep))]
    bad = suspect.nlargest(int(_MOST_BAD * len(errors))).index.tolist()
    epochs.info["bads"] = [*epochs.info["bads"], *bad]
    summary = "No channel was wrong in the average."
    if bad:
        summary = f"No source in the head explained the average at {', '.join(bad)}."
    table = errors.round(3).rename_axis("name").reset_index(name="error")
    return StepRecord("bad-responses", bool(bad), summary, {"bad": bad}, table)


def _response_errors(epochs: mne.BaseEpochs, filled: Window | None) -> pd.Series | None:
    """Each good channel's own error in the average, as a share of the response."""
    picks, times = good_eeg(epochs.info), epochs.times
    end = filled[0] if filled else 0.0
    before = between(times, end - _BASELINE, end)
    # What is left of the pulse's artifact soon after it must not cost the channels under the coil.
    after = between(times, max(filled[1], 0.05) if filled else 0.016, _LAST)
    if len(picks) < _FEWEST_CHANNELS or min(before.sum(), after.sum()) < 4:
        return None
    average = epochs.get_data(copy=False).mean(axis=0)[picks]
    average -= average[:, before].mean(axis=1, keepdims=True)
    quiet = quiet_trials(epochs, picks, most=60)
    quiet = quiet - quiet.mean(axis=2, keepdims=True)
    if len(quiet) > 1:
        quiet -= quiet.mean(axis=0)
    noise = covariance(quiet - quiet.mean(axis=1, keepdims=True)) / len(epochs)
    white = np.median(np.diag(noise)) * np.eye(len(picks))
    noise = (1 - _WHITE_SHARE) * noise + _WHITE_SHARE * white
    fields = brain_fields(directions(epochs.info, picks))
    errors = electrode_errors(average[:, after], noise, fields, null_space([np.ones(len(picks))]))
    return pd.Series(errors, names_of(epochs.info, picks))
