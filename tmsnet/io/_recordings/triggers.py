"""Markers from digital and analogue trigger channels."""

import mne
import numpy as np

from tmsnet.io._recordings.source import Source

_MAX_TRIGGERS = 100_000  # more steps than this are a clock or a counter


def annotate_triggers(source: Source) -> None:
    """Add a marker, such as `Status/5`, for each code on a trigger channel."""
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
    """The first sample and the code of each trigger."""
    levels = _levels(np.nan_to_num(line))
    starts = np.flatnonzero(np.diff(levels, prepend=-1))
    values, lengths = levels[starts], np.diff(starts, append=len(levels))
    rest = _resting_level(values, lengths)
    codes = values ^ (_unconnected_bits(values) if rest is None else rest)
    is_new = codes[1:] & ~codes[:-1] != 0  # a bit turns on
    if rest is None:  # each code is held until the next, which may only turn bits off
        is_new |= (codes[1:] != 0) & (lengths[1:] > 1)
    samples, codes = starts[1:][is_new], codes[1:][is_new]
    # The bits of one code may arrive on successive samples.
    first, last = np.diff(samples, prepend=-1) != 1, np.diff(samples, append=-1) != 1
    return samples[first], codes[last]


def _levels(line: np.ndarray) -> np.ndarray:
    if np.mean(np.diff(line) != 0) < 0.05:  # no noise
        for counts, limit in ((line, 2**32), (line * 1e6, 2**16)):  # some formats call a code µV
            if 0.5 < abs(counts).max() < limit and abs(counts - np.round(counts)).max() < 0.01:
                # BioSemi keeps the amplifier's state in the higher bits.
                return np.round(counts).astype(np.int64) & 0xFFFF
    swing = abs(line - np.median(line))
    return (swing > max(swing.max() / 2, 10 * swing.mean())).astype(np.int64)


def _resting_level(values: np.ndarray, lengths: np.ndarray) -> int | None:
    """The level to which a line returns after each short pulse, or None if it holds its codes."""
    rest, zero = int(np.bincount(values, lengths).argmax()), _unconnected_bits(values)
    resting = values == rest
    if resting.all():
        return rest
    returns = resting[1:].sum() >= max(len(values) // 5, 1)
    is_short = 4 * np.median(lengths[~resting]) <= np.median(lengths[resting])
    # Inputs that rest high are lowered, and others raised. Held codes do both at once.
    mixed = (values & ~rest != 0) & (rest & ~values != 0)
    pulsed = rest == zero or (values[0] != zero and mixed[~resting].mean() < 0.5)
    return rest if returns and is_short and pulsed else None


def _unconnected_bits(values: np.ndarray) -> int:
    """The highest inputs of a 16-bit port, if they are always high."""
    ever_low = int(np.bitwise_or.reduce(~values & 0xFFFF))
    return 0xFFFF & -(1 << max(ever_low.bit_length(), 8))
