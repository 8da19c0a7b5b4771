"""The two unrelated formats called .cnt: ANT's and Neuroscan's."""

import re
import struct
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from antio import parser, read_cnt

from tmsnet.errors import InputError
from tmsnet.io._formats import neuroscan
from tmsnet.io._formats.companions import find_beside, with_lower_suffix
from tmsnet.io._options import InputOptions
from tmsnet.io._recordings.lazy_raw import LazyRaw, Samples
from tmsnet.io._recordings.markers import make_markers, set_markers
from tmsnet.io._recordings.source import Source, check_size, unique_names, volts_per_unit
from tmsnet.io._tables.text import existing_file

_SEGMENTS = re.compile(rb"NumberSegments=\s*([0-9]+)((?:(?:\s+[-+.0-9eE]+){2}\s+[0-9]+)*)\s*")


def files(path: Path) -> list[Path]:
    events = (find_beside(path, path.stem + suffix) for suffix in (".evt", ".trg", ".seg"))
    return [path, *filter(None, events)]


def read(path: Path, options: InputOptions) -> Source:
    with path.open("rb") as stream:
        header = stream.read(12)
    if header[:4] in (b"RIFF", b"RF64"):
        return _read_ant(path, header)
    if header.startswith(b"Version"):
        return neuroscan.read(path, options)
    raise InputError(f"{path.name} is neither an ANT nor a Neuroscan .cnt file.")


@dataclass
class _AntFile(Samples):
    path: Path
    n_times: int

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        return parser.read_data(read_cnt(self.path), start, stop)[picks]


def _read_ant(path: Path, header: bytes) -> Source:
    """Through antio: MNE's reader ends the process on a file that has no patient record."""
    # antio is C code, which must not be given a damaged file either.
    (declared,) = struct.unpack_from("<I" if header[:4] == b"RIFF" else "<Q", header, 4)
    if declared + (8 if header[:4] == b"RIFF" else 0) > path.stat().st_size:
        raise InputError(f"{path.name} is truncated, and its index is lost. Copy it again.")
    later = _later_segments(path)  # it reads this file too
    opened = with_lower_suffix(*files(path))
    cnt = read_cnt(opened)
    check_size(path.name, cnt.get_channel_count(), cnt.get_sample_count())
    names, units, references, _, _ = parser.read_info(cnt)
    names = unique_names(path.name, names)
    sizes = [volts_per_unit(unit) for unit in units]
    sfreq = cnt.get_sample_frequency()
    info = mne.create_info(names, sfreq, ["eeg" if size else "misc" for size in sizes])
    gains = np.array([size or 1.0 for size in sizes])
    raw = LazyRaw(info, [_AntFile(opened, cnt.get_sample_count())], gains)

    onsets, durations, labels, _, pauses = parser.read_triggers(cnt)
    markers = make_markers(np.divide(onsets, sfreq), labels, np.divide(durations, sfreq))
    for start in pauses["start"]:
        stop = min((sample for sample in pauses["stop"] if sample >= start), default=raw.n_times)
        markers.append(start / sfreq, (stop - start) / sfreq, "BAD_disconnection")
    if sum(later) >= raw.n_times:
        raise _unfitting_segments(path)
    # As in ANT's own export, a pause is marked on the last sample before it.
    for sample in raw.n_times - 1 - np.cumsum(later[::-1]):
        markers.append(sample / sfreq, 0.0, "boundary")
    set_markers(raw, markers, path.name)
    reference = Counter(references).most_common(1)[0][0]
    return Source(path.name, raw, unit=float(np.median(gains)), reference=reference or None)


def _later_segments(path: Path) -> list[int]:
    """The samples in each part of a paused recording but the first, from its .seg file."""
    segments = find_beside(path, f"{path.stem}.seg")
    if segments is None:
        return []
    listed = _SEGMENTS.fullmatch(existing_file(segments).read_bytes())
    lengths = [int(cell) for cell in listed[2].split()[2::3]] if listed else []
    if listed is None or int(listed[1]) != len(lengths) + 1:
        raise _unfitting_segments(path)
    return lengths


def _unfitting_segments(path: Path) -> InputError:
    return InputError(
        f"{path.stem}.seg does not list the segments of {path.name} as the recorder does. Restore "
        "the original, or move it away if the recording was never paused."
    )
