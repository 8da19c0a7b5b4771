"""EGI's simple binary (.raw) and Net Station's .mff folders, through MNE."""

import re
import struct
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from tmsnet.errors import InputError
from tmsnet.io._formats.companions import with_lower_suffix
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.placement import builtin_layout
from tmsnet.io._recordings.lazy_raw import FromRaw, LazyRaw
from tmsnet.io._recordings.markers import make_markers, set_markers
from tmsnet.io._recordings.prepare import source_from_mne
from tmsnet.io._recordings.source import AssumedLayout, Source, check_size
from tmsnet.io._tables.text import existing_file

_HEADER = struct.Struct(">i18xh2xhhih")  # version, channels, bits, range, samples, kinds of event
_BYTES = {2: 2, 4: 4, 6: 8}  # by version; the odd ones hold segments
_NETS = {32: "32", 33: "32", 64: "64_1.0", 65: "65_1.0"} | {n: str(n) for n in (128, 129, 256, 257)}


def is_simple_binary(path: Path) -> bool:
    """Many programs call their files .raw."""
    with path.open("rb") as stream:
        return 2 <= int.from_bytes(stream.read(4), "big") <= 7


def read_simple_binary(path: Path, options: InputOptions) -> Source:
    if not is_simple_binary(path):
        raise ValueError("it does not start as Net Station's simple binary files do")
    with path.open("rb") as stream:
        version, n_channels, bits, span, n_times, n_kinds = _HEADER.unpack(stream.read(36))
    if version not in _BYTES:
        raise _segmented(path)
    check_size(path.name, n_channels, n_times)
    if path.stat().st_size < 36 + 4 * n_kinds + n_times * (n_channels + n_kinds) * _BYTES[version]:
        raise InputError(f"{path.name} is truncated. Copy it again.")
    raw = mne.io.read_raw_egi(path, exclude=[])  # by default it leaves out sync and TREV
    source = Source(path.name, raw, unit=1e-6)
    # An event lasts as long as its line is high, and MNE marks each sample of it.
    samples = np.round(raw.annotations.onset * raw.info["sfreq"]).astype(int)
    high = set(zip(samples.tolist(), raw.annotations.description.tolist(), strict=True))
    events = sorted((sample, code) for sample, code in high if (sample - 1, code) not in high)
    labels = ["boundary" if code == "epoc" else code for _, code in events]
    markers = make_markers([sample / raw.info["sfreq"] for sample, _ in events], labels)
    set_markers(raw, markers, path.name)
    raw.drop_channels(source.names("stim"))
    if n_channels in _NETS:
        if n_channels % 2:
            raw.rename_channels({raw.ch_names[-1]: "Cz"})
            source.reference = "Cz"
        net = f"GSN-HydroCel-{_NETS[n_channels]}"
        source.assumed_layout = AssumedLayout(builtin_layout(net), f"were taken for a {net} net")
    if bits and span:  # MNE's calibration then gives µV, and calls them volts
        source.gains = dict.fromkeys(raw.ch_names, 1e-6)
    return source


def mff_files(path: Path) -> list[Path]:
    parts = (file for file in sorted(path.iterdir()) if file.suffix in (".xml", ".bin"))
    found = [existing_file(file) for file in parts if not file.name.startswith(".")]
    if path / "info.xml" not in found:
        raise InputError(f"{path.name} has no info.xml. Copy the whole folder.")
    return found


def read_mff(path: Path, options: InputOptions) -> Source:
    for file in mff_files(path):
        if file.suffix == ".xml" and re.search(rb"<!ENTITY", file.read_bytes().replace(b"\0", b"")):
            raise InputError(
                f"{path.name}/{file.name} declares XML entities, which tmsnet does not read. Use "
                "the folder as Net Station saved it."
            )
        if file.name == "categories.xml" and b"<seg" in file.read_bytes():
            raise _segmented(path)
    with redirect_stdout(None):
        stored = mne.io.read_raw_egi(with_lower_suffix(path), exclude=[])
    own, sfreq = stored.annotations, stored.info["sfreq"]
    kinds = stored.get_channel_types()
    # The event channels repeat the markers.
    info = mne.pick_info(stored.info, [i for i, kind in enumerate(kinds) if kind != "stim"])
    raw = LazyRaw(info, [_Quiet(stored, info.ch_names)])
    raw.get_data(start=raw.n_times - 1)  # a cut-off last block fails only when it is read
    # A pause is filled with zeros, which MNE marks from half a sample before them.
    skips = own.description == "BAD_ACQ_SKIP"
    onsets = own.onset + skips * 0.5 / sfreq
    markers = make_markers(onsets, own.description.tolist(), own.duration)
    for edge in (*onsets[skips], *(onsets + own.duration)[skips]):
        markers.append(edge, 0.0, "boundary")
    set_markers(raw, markers, path.name)
    return replace(source_from_mne(path.name, raw), unit=1e-6)


class _Quiet(FromRaw):
    """mffpy prints a line at every read of a continuous recording."""

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        with redirect_stdout(None):
            return super().read(picks, start, stop)


def _segmented(path: Path) -> InputError:
    return InputError(
        f"{path.name} holds Net Station's segments or averages. Give the continuous recording."
    )
