"""Letting the recipe's steps overwrite its trials, of which memory may hold only one copy."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import mne
import numpy as np

_spare: ContextVar[object] = ContextVar("tmsnet_spare_trials", default=None)


@contextmanager
def overwriting(epochs: mne.BaseEpochs) -> Iterator[None]:
    """Within the block, what would give a copy of these trials gives the trials themselves."""
    token = _spare.set(epochs)
    try:
        yield
    finally:
        _spare.reset(token)


def is_spare(inst: object) -> bool:
    return inst is _spare.get()


@contextmanager
def overwriting_good_channels(epochs: mne.BaseEpochs) -> Iterator[mne.BaseEpochs]:
    """Yield the same samples to overwrite, moved so that the good channels need no gathering."""
    good = mne.pick_types(epochs.info, eeg=True, exclude="bads")
    if np.array_equal(good, np.arange(len(good))):
        with overwriting(epochs):
            yield epochs
        return
    order = np.r_[good, np.setdiff1d(np.arange(len(epochs.ch_names)), good)]
    data = epochs.get_data(copy=False)
    for trial in data:
        trial[:] = trial[order]
    try:
        moved = trials_like(epochs, data, mne.pick_info(epochs.info, order))
        with overwriting(moved):
            yield moved
    finally:
        for trial in data:
            trial[order] = trial.copy()


def without_trials(epochs: mne.BaseEpochs, dropped: np.ndarray) -> mne.BaseEpochs:
    """The other trials, moved up within the memory of `epochs`, which is spoiled."""
    if not dropped.any():
        return epochs
    data, kept = epochs.get_data(copy=False), np.flatnonzero(~dropped)
    for row, trial in enumerate(kept):
        data[row] = data[trial]
    return trials_like(epochs, data[: len(kept)], epochs.info, kept)


def trials_like(
    like: mne.BaseEpochs,
    data: np.ndarray,
    info: mne.Info,
    trials: np.ndarray | slice = slice(None),
    tmin: float | None = None,
) -> mne.BaseEpochs:
    """`data`, not copied, with the events and metadata of those `trials` of `like`."""
    events = like.events[trials]
    return mne.EpochsArray(
        data,
        info,
        events,
        like.tmin if tmin is None else tmin,
        event_id={name: code for name, code in like.event_id.items() if code in events[:, 2]},
        metadata=like.metadata.iloc[trials].reset_index(drop=True),
        proj=False,
        verbose="warning",
    )
