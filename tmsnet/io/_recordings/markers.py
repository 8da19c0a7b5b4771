"""Markers as annotations: from lists, from trigger channels, and across a change of origin."""

import logging
from collections.abc import Sequence

import mne
import numpy as np

from tmsnet.io._recordings.source import BOUNDARY, Source

logger = logging.getLogger(__name__)

_BREAKS = ("boundary", "New Segment/", "New Segment")  # EEGLAB's and BrainVision's
_MAX_TRIGGERS = 100_000  # more steps than this are a clock or a counter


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


def set_markers(raw: mne.io.BaseRaw, markers: mne.Annotations, name: str) -> None:
    """Set a file's markers (s from the first sample), with its breaks in MNE's terms."""
    sample = 1 / raw.info["sfreq"]
    late = int((markers.onset > raw.duration + sample).sum())
    if late:
        logger.warning(
            f"{name} ends at {raw.duration:.1f} s, before {late} of its markers. It is probably "
            "truncated; what remains was read."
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


def annotate_triggers(source: Source) -> None:
    """Add a marker, such as `Status/5`, for each pulse on a trigger channel."""
    raw = source.inst
    if not isinstance(raw, mne.io.BaseRaw):
        return
    names = source.names("stim")
    # Neuromag's summed line repeats the single ones.
    names = [name for name in names if name in ("STI 014", "STI101")] or names
    for name in names:
        if any(label.startswith(f"{name}/") for label in raw.annotations.description):
            continue
        samples, codes = _triggers(raw.get_data([raw.ch_names.index(name)])[0])
        if 0 < len(samples) <= _MAX_TRIGGERS:
            onsets = raw.first_time + samples / raw.info["sfreq"]
            raw.annotations.append(onsets, 0.0, [f"{name}/{code}" for code in codes])


def _triggers(line: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first sample and the code of each pulse on a digital or analogue line."""
    codes = _codes(np.nan_to_num(line))
    rises = np.flatnonzero(codes[1:] & ~codes[:-1]) + 1  # a bit turns on
    # The bits of one code may arrive on successive samples.
    first, last = np.diff(rises, prepend=-1) != 1, np.diff(rises, append=-1) != 1
    return rises[first], codes[rises[last]]


def _codes(line: np.ndarray) -> np.ndarray:
    if np.mean(np.diff(line) != 0) < 0.05:  # no noise
        for counts, limit in ((line, 2**32), (line * 1e6, 2**16)):  # some formats call a code µV
            if 0.5 < abs(counts).max() < limit and abs(counts - np.round(counts)).max() < 0.01:
                return _digital_codes(np.round(counts).astype(np.int64))
    swing = abs(line - np.median(line))
    return (swing > max(swing.max() / 2, 10 * swing.mean())).astype(np.int64)


def _digital_codes(line: np.ndarray) -> np.ndarray:
    line = line & 0xFFFF  # BioSemi keeps the amplifier's state in the higher bits
    counts = np.bincount(line)
    idle = int(counts.argmax())
    # A line that holds its last code has no idle value; one that rests high is active low.
    if counts[0] and idle and line[0] == 0:
        return line
    return line ^ idle
