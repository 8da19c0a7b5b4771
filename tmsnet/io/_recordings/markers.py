"""Markers as annotations: from lists, across a change of origin, and as labels of trials."""

import re
from collections import Counter
from collections.abc import Sequence

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.io._recordings.source import BOUNDARY

_BREAKS = ("boundary", "New Segment/", "New Segment")  # EEGLAB's and BrainVision's
_ASIDE = re.compile(r"(?:new segment|time 0|bad interval|syncstatus|boundary|edge)\b|bad_", re.I)


def relative_annotations(raw: mne.io.BaseRaw, offset: float = 0.0) -> mne.Annotations:
    """The annotations in seconds from the first sample, plus `offset`."""
    old = raw.annotations
    return mne.Annotations(
        old.onset - raw.first_time + offset,
        old.duration,
        old.description,
        ch_names=old.ch_names,
        extras=old.extras,
    )


def set_markers(
    raw: mne.io.BaseRaw, markers: mne.Annotations, name: str, *, length_known: bool = True
) -> None:
    """Set a file's markers (s from the first sample), with its breaks in MNE's terms.

    Where a format does not state its length, late markers are the only sign of a truncated file.
    """
    sample = 1 / raw.info["sfreq"]
    late = int((markers.onset > raw.duration + sample).sum())
    if late:
        warn(
            "file-damaged",
            f"{name} ends at {raw.duration:.1f} s, before {late} of its markers, which were left "
            "out." + ("" if length_known else " It is probably truncated."),
        )
    is_break = np.isin(markers.description, _BREAKS)
    kept = markers[~is_break]
    for onset in markers.onset[is_break]:
        if sample < onset < raw.duration - sample:
            kept.append([onset, onset], 0.0, list(BOUNDARY))
    raw.set_annotations(kept, emit_warning=False)


def make_markers(
    onsets: Sequence[float] | np.ndarray,
    labels: Sequence[str],
    durations: Sequence[float] | np.ndarray | float = 0.0,
) -> mne.Annotations:
    """Annotations from the markers that have a time."""
    onsets = np.asarray(onsets, dtype=float)
    timed = np.isfinite(onsets)
    lengths = np.nan_to_num(np.broadcast_to(durations, onsets.shape)).clip(0)
    return mne.Annotations(onsets[timed], lengths[timed], np.array(labels, dtype=str)[timed])


def trial_labels(at_zero: Sequence[Sequence[str]]) -> list[str]:
    """Name each trial, given the markers at its time zero, after those that tell trials apart.

    A marker that nearly every trial has, such as the stimulator's own, names only those with no
    other.
    """
    found = [list(dict.fromkeys(x for x in labels if not _ASIDE.match(x))) for labels in at_zero]
    counts = Counter(label for labels in found for label in labels)
    telling = [sorted(x for x in labels if counts[x] < 0.8 * len(found)) for labels in found]
    in_plain = Counter(
        label for labels, own in zip(found, telling, strict=True) if not own for label in labels
    )

    def general(labels: list[str]) -> str:
        return min(labels, key=lambda x: (-in_plain[x], counts[x], x.startswith("Response"), x))

    return [
        " + ".join(own) or general(labels) if labels else "trial"
        for labels, own in zip(found, telling, strict=True)
    ]


def markers_at(zeros: np.ndarray, samples: np.ndarray) -> list[list[int]]:
    """For each time zero, the indices of the markers within a sample of it."""
    return [np.flatnonzero(abs(samples - zero) <= 1).tolist() for zero in zeros]
