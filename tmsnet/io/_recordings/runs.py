"""Several runs as one recording."""

from collections.abc import Sequence

import mne
import numpy as np
import pandas as pd

from tmsnet.errors import InputError
from tmsnet.io._recordings.lazy_raw import FromRaw, LazyRaw
from tmsnet.io._recordings.markers import relative_annotations
from tmsnet.io._recordings.source import BOUNDARY, Recording, check_size, make_segments
from tmsnet.io._recordings.trial_events import event_names, metadata_of
from tmsnet.io._tables.text import listing


def join_runs(runs: Sequence[Recording], names: Sequence[str]) -> Recording:
    """Join prepared runs in order. A channel that is bad in one run is bad in all."""
    if len(runs) == 1:
        return runs[0]
    for run, name in zip(runs[1:], names[1:], strict=True):
        _check_alike(runs[0], run, f"{names[0]} and {name} cannot be runs of one recording")
    bads = list(dict.fromkeys(name for run in runs for name in run.info["bads"]))
    for run in runs:
        run.info["bads"] = list(bads)
    return _join_raws(runs) if isinstance(runs[0], mne.io.BaseRaw) else _join_epochs(runs)


def _check_alike(first: Recording, other: Recording, problem: str) -> None:
    if not any(
        isinstance(first, k) and isinstance(other, k) for k in (mne.io.BaseRaw, mne.BaseEpochs)
    ):
        raise InputError(f"{problem}: runs are all continuous or all epochs. Analyse each alone.")
    rates = first.info["sfreq"], other.info["sfreq"]
    if not np.isclose(*rates, rtol=1e-6):
        raise InputError(
            f"{problem}: they are sampled at {rates[0]:g} and {rates[1]:g} Hz. Analyse each alone."
        )
    channels = [set(zip(r.ch_names, r.get_channel_types(), strict=True)) for r in (first, other)]
    different = sorted({name for name, _ in channels[0] ^ channels[1]})
    if different:
        raise InputError(
            f"{problem}: they differ in the channels {listing(different)}. Analyse each alone, or "
            "export them with the same channels."
        )
    if isinstance(first, mne.BaseEpochs) and (
        len(first.times) != len(other.times) or abs(first.tmin - other.tmin) > 0.5 / rates[0]
    ):
        raise InputError(f"{problem}: their epochs cover different times. Cut them alike.")


def _join_raws(runs: Sequence[mne.io.BaseRaw]) -> mne.io.BaseRaw:
    info = runs[0].info
    check_size("the runs together", info["nchan"], sum(int(run.n_times) for run in runs))
    joined = LazyRaw(info, [FromRaw(run, info.ch_names) for run in runs])
    annotations, start = relative_annotations(runs[0]), runs[0].duration
    for run in runs[1:]:
        annotations.append([start, start], 0.0, list(BOUNDARY))
        annotations += relative_annotations(run, start)
        start += run.duration
    return joined.set_annotations(annotations, emit_warning=False)


def _join_epochs(runs: Sequence[mne.BaseEpochs]) -> mne.BaseEpochs:
    """Each run numbers its own events, trials and times, so labels are kept and those are not."""
    first = runs[0]
    n_trials, n_times = sum(map(len, runs)), len(first.times)
    check_size("the runs together", len(first.ch_names), n_times, n_trials)
    labels = [label for run in runs for label in event_names(run)]
    data = np.concatenate([run.get_data(picks=first.ch_names) for run in runs])
    joined = make_segments(data, first.info, first.tmin, labels=labels)
    if any(run.metadata is not None for run in runs):
        metadata = pd.concat(map(metadata_of, runs), ignore_index=True)
        if "marker" in metadata:
            metadata["marker"] = metadata["marker"].astype(object).fillna(pd.Series(labels))
        metadata = metadata.drop(columns=["trial", "onset_s"], errors="ignore")
        joined.metadata = metadata if len(metadata.columns) else None
    return joined
