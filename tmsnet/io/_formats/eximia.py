"""Nexstim eXimia, which has no header."""

from pathlib import Path

import mne

from tmsnet._core.warning_kinds import warn
from tmsnet.io._options import InputOptions
from tmsnet.io._recordings.source import Source, check_size

_N_CHANNELS = 64


def read(path: Path, options: InputOptions) -> Source:
    n_samples, rest = divmod(path.stat().st_size, 2 * _N_CHANNELS)
    check_size(path.name, _N_CHANNELS, n_samples)
    if rest:
        warn(
            "file-damaged", f"{path.name} is truncated. Its {n_samples:,} whole samples were read."
        )
    source = Source(path.name, mne.io.read_raw_eximia(path), unit=1e-6)
    voltages = source.names("eeg", "eog")
    # MNE's calibration gives µV (a step of 0.076), and calls them volts.
    source.gains = {
        channel["ch_name"]: 1e-6
        for channel in source.inst.info["chs"]
        if channel["ch_name"] in voltages and channel["cal"] > 1e-3
    }
    return source
