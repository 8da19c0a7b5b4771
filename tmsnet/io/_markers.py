"""Markers as annotations: from lists, from trigger channels, and across a change of origin."""

import logging
from collections.abc import Sequence

import mne
import numpy as np

from ._source import BOUNDARY, Source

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
    line = np.nan_to_num(line)
    if np.allclose(line, np.round(line), rtol=0, atol=1e-3) and abs(line).max() >= 0.5:
        codes = _digital_codes(np.round(line).astype(np.int64))
    else:
        swing = abs(line - np.median(line))
        # Gaussian noise stays within 10 times its median size.
        codes = (swing > max(swing.max() / 2, 15 * np.median(swing))).astype(np.int64)
    rises = np.flatnonzero(np.diff(codes) > 0) + 1
    rises = rises[np.diff(rises, append=-1) != 1]  # the bits of a code may take a sample to settle
    return rises, codes[rises]


def _digital_codes(line: np.ndarray) -> np.ndarray:
    line = line & 0xFFFF  # BioSemi keeps the amplifier's state in the higher bits
    counts = np.bincount(line)
    idle = int(counts.argmax())
    # A line that holds its last code has no idle value; one that rests high is active low.
    if counts[0] and idle and line[0] == 0:
        return line
    return line ^ idle
