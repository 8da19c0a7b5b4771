"""The two unrelated formats called .cnt: ANT's and Neuroscan's."""

import struct
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from antio import parser, read_cnt

from tmsnet.errors import InputError
from tmsnet.io._formats.companions import find_beside
from tmsnet.io._options import InputOptions
from tmsnet.io._recordings.lazy_raw import LazyRaw, Samples
from tmsnet.io._recordings.markers import make_markers, set_markers
from tmsnet.io._recordings.source import Source, check_size, volts_per_unit


def files(path: Path) -> list[Path]:
    events = (find_beside(path, path.stem + suffix) for suffix in (".evt", ".trg", ".seg"))
    return [path, *filter(None, events)]


def read(path: Path, options: InputOptions) -> Source:
    with path.open("rb") as stream:
        header = stream.read(900)
    if header[:4] in (b"RIFF", b"RF64"):
        return _read_ant(path, header)
    if len(header) == 900 and header.startswith(b"Version"):
        return _read_neuroscan(path, header, options)
    raise InputError(f"{path.name} is neither an ANT nor a Neuroscan .cnt file, or it is damaged.")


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
    cnt = read_cnt(path)
    check_size(path.name, cnt.get_channel_count(), cnt.get_sample_count())
    names, units, references, _, _ = parser.read_info(cnt)
    sizes = [volts_per_unit(unit) for unit in units]
    sfreq = cnt.get_sample_frequency()
    info = mne.create_info(names, sfreq, ["eeg" if size else "misc" for size in sizes])
    gains = np.array([size or 1.0 for size in sizes])
    raw = LazyRaw(info, [_AntFile(path, cnt.get_sample_count())], gains)

    onsets, durations, labels, _, pauses = parser.read_triggers(cnt)
    markers = make_markers(np.divide(onsets, sfreq), labels, np.divide(durations, sfreq))
    for start in pauses["start"]:
        stop = min((sample for sample in pauses["stop"] if sample >= start), default=raw.n_times)
        markers.append(start / sfreq, (stop - start) / sfreq, "BAD_disconnection")
    set_markers(raw, markers, path.name)
    reference = Counter(references).most_common(1)[0][0]
    return Source(path.name, raw, unit=float(np.median(gains)), reference=reference or None)


def _read_neuroscan(path: Path, header: bytes, options: InputOptions) -> Source:
    (n_channels,) = struct.unpack_from("<H", header, 370)
    (n_samples,) = struct.unpack_from("<i", header, 864)
    (data_end,) = struct.unpack_from("<I", header, 886)
    size = path.stat().st_size
    if data_end > size:
        raise InputError(f"{path.name} is truncated, and its markers are lost. Copy it again.")
    n_bytes = data_end - 900 - 75 * n_channels
    check_size(path.name, n_channels, n_bytes // max(4 * n_channels, 1))
    fitting = [bits for bits in (16, 32) if n_bytes == n_samples * n_channels * bits // 8]
    if options.cnt_bits == "auto" and not fitting:
        raise InputError(
            f"The header of {path.name} does not show whether its samples have 16 or 32 bits. Set "
            "input.cnt_bits (32 for SynAmps 2 and NuAmps)."
        )
    bits = fitting[0] if options.cnt_bits == "auto" else options.cnt_bits
    raw = mne.io.read_raw_cnt(
        path, data_format=f"int{bits}", recompute_n_samples=bits not in fitting or None
    )
    raw.info["bads"] = list(dict.fromkeys(raw.info["bads"]))
    # Its positions are those of a flat drawing of the cap, so the source gets no layout.
    return Source(path.name, raw, unit=1e-6)
