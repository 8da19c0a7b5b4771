"""BrainVision and V-Amp header, marker and data files: continuous, segmented or averaged."""

import filecmp
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tmsnet._core.simulated import SIMULATION_MARK
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._formats.companions import find_beside
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.layout import layout_from_info
from tmsnet.io._recordings.lazy_raw import InMemory, LazyRaw
from tmsnet.io._recordings.markers import make_markers, markers_at, set_markers, trial_labels
from tmsnet.io._recordings.source import (
    Source,
    check_size,
    current_density_error,
    make_segments,
    retype,
    unique_names,
    volts_per_unit,
)
from tmsnet.io._tables.text import MAX_TEXT_BYTES, existing_file, listing, read_text

_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_DATA_SUFFIXES = (".eeg", ".dat", ".seg", ".avg")

Header = dict[str, dict[str, str]]


def files(path: Path) -> list[Path]:
    return [path, *filter(None, _companions(path, _parse(_text(path))))]


def read(path: Path, options: InputOptions) -> Source:
    text = _text(path)
    header = _parse(text)
    common = header["common infos"]
    data_file, marker_file = _companions(path, header)
    _check_layout(path, header, data_file)
    raw = _open(path, text, header, data_file)
    if common.get("markerfile") and not (marker_file and marker_file.stat().st_size):
        fault = "empty" if marker_file else "missing"
        warn("markers", f"{path.name} was read without markers: {common['markerfile']} is {fault}.")
    markers = _markers(marker_file, raw.info["sfreq"])

    source = Source(path.name, raw, layout=layout_from_info(path.name, raw.info))
    _read_channel_infos(source, header["channel infos"])
    if _is_text(header):
        values = _text_values(data_file, header)
        gains = np.array([channel["cal"] * channel["range"] for channel in raw.info["chs"]])
        raw = source.inst = LazyRaw(raw.info, [InMemory(data_file, values.shape[1], values)], gains)
    if length := _segment_length(raw, markers, common):
        source.inst = _segments(raw, markers, length, common, path.name)
    else:
        set_markers(raw, markers, path.name, length_known="datapoints" in common)
    return source


def _text(path: Path) -> str:
    return read_text(path, encoding="cp1252")  # what the format means by ANSI


def _is_text(header: Header) -> bool:
    return header["common infos"].get("dataformat", "").upper() == "ASCII"


def _parse(text: str) -> Header:
    header: Header = {"common infos": {}, "binary infos": {}, "channel infos": {}}
    section: dict[str, str] = {}
    for line in map(str.strip, text.split("\n")):
        if line.startswith("[") and line.endswith("]"):
            section = header.setdefault(line[1:-1].casefold(), {})
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            section[key.strip().casefold()] = value.strip()
    return header


def _companions(path: Path, header: Header) -> tuple[Path, Path | None]:
    common = header["common infos"]
    if "datafile" not in common:
        raise InputError(f"{path.name} is not a BrainVision header: it names no data file.")
    data_file = _companion(path, common["datafile"], _DATA_SUFFIXES)
    if data_file is None:
        raise InputError(
            f"The data of {path.name} are missing: neither {common['datafile']} nor "
            f"{path.stem}.eeg is beside it. Copy all three files of the recording."
        )
    marker_file = _companion(path, common.get("markerfile", ""), (".vmrk", ".amrk"))
    return existing_file(data_file), marker_file


def _companion(path: Path, declared: str, suffixes: tuple[str, ...]) -> Path | None:
    """The file that the header names or, if the three were renamed, the one with its own name."""
    named = find_beside(path, declared.replace("$b", path.stem))
    if named is not None and named.stem == path.stem:
        return named
    twin = next(filter(None, (find_beside(path, path.stem + end) for end in suffixes)), None)
    if named and twin and not filecmp.cmp(named, twin, shallow=False):
        raise InputError(
            f"{path.name} points to {named.name}, but a different {twin.name} lies beside it. "
            "Correct DataFile and MarkerFile in the header, or move the wrong file away."
        )
    return twin or named


def _check_layout(path: Path, header: Header, data_file: Path) -> None:
    name, common, binary = path.name, header["common infos"], header["binary infos"]
    if common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise InputError(f"{name} holds {common['datatype']} data. Export the time series.")
    odd = [
        key for key in ("dataoffset", "trailersize", "segmentheadersize") if int(binary.get(key, 0))
    ]
    if odd or binary.get("usebigendianorder", "").upper() == "YES":
        raise InputError(
            f"{name} has big-endian or padded data. Export it in the default binary format."
        )
    n_channels = int(common["numberofchannels"])
    check_size(name, n_channels, 2)
    if n_channels != len(header["channel infos"]):
        raise InputError(
            f"{name} declares {n_channels} channels and describes {len(header['channel infos'])}. "
            "Restore the original header."
        )
    width = _BYTES.get(binary.get("binaryformat", ""))
    if width is None or common.get("dataformat") != "BINARY":
        return
    n_stored = n_channels + (path.suffix.lower() == ".ahdr")  # V-Amp adds one of its own
    n_samples, rest = divmod(data_file.stat().st_size, width * n_stored)
    check_size(name, n_channels, n_samples)
    declared = int(common.get("datapoints") or n_samples)
    if common.get("dataorientation") == "VECTORIZED" and (rest or declared != n_samples):
        fault = "longer than its header says" if n_samples >= declared else "truncated"
        raise InputError(
            f"{data_file.name} is {fault}, and it stores one channel after another, so no part "
            "can be trusted. Copy it again."
        )
    if rest or declared > n_samples:
        warn(
            "file-damaged",
            f"{data_file.name} is truncated. Its {n_samples:,} whole samples were read.",
        )


def _open(path: Path, text: str, header: Header, data_file: Path) -> mne.io.BaseRaw:
    """MNE reads a copy of the header in UTF-8, the one encoding that it always accepts."""
    overrides: dict[str, object] = {"data_fname": data_file.absolute(), "marker_fname": False}
    entries = header["channel infos"]
    labels = [
        entries[f"ch{n + 1}"].partition(",")[0].replace(r"\1", ",") for n in range(len(entries))
    ]
    for number, (old, new) in enumerate(zip(labels, unique_names(path.name, labels), strict=True)):
        if old != new:
            text = re.sub(
                rf"(?im)^(Ch{number + 1}\s*=[^,\n]*)", rf"\g<1>{new[len(old) :]}", text, count=1
            )
    if _is_text(header):  # only the description is taken from MNE
        overrides |= {"data_format": "BINARY", "binary_format": "INT_16"}
        overrides |= {"data_orientation": "MULTIPLEXED"}

    def open_with(text: str) -> mne.io.BaseRaw:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, f"header{path.suffix.lower()}")
            copy.write_text(re.sub(r"(?im)^Codepage=.*$", "Codepage=UTF-8", text), encoding="utf-8")
            return mne.io.read_raw_brainvision(copy, eog=(), misc=[], overrides=overrides)

    try:
        raw = open_with(text)
    except (ValueError, IndexError, KeyError, AssertionError):
        # The comment is free text, in which MNE expects the Recorder's tables.
        raw = open_with(re.sub(r"(?ims)^\[Comment\].*", "", text))
        warn("not-used", f"The filter settings in the comment of {path.name} were not understood.")
    if simulated := re.search(rf"(?m)^{SIMULATION_MARK}[^\r\n]*", text):
        raw.info["description"] = simulated[0]
    return raw


def _markers(path: Path | None, sfreq: float) -> mne.Annotations:
    """Each entry is `type,description,position,size`, with positions from 1."""
    onsets, durations, labels = [], [], []
    text = _text(path) if path else ""
    entries: list[str] = re.findall(r"(?im)^[ \t]*Mk[0-9]+[ \t]*=(.*)$", text)
    for entry in entries:
        kind, description, position, size, *_ = [*entry.split(","), "", "", ""]
        if not position.strip().removeprefix("-").isdecimal():
            raise ValueError(f"the marker '{entry[:80]}' has no position")
        onsets.append((int(position) - 1) / sfreq)
        durations.append(int(size) / sfreq if size.strip().isdecimal() else 0.0)
        labels.append(f"{kind}/{description}".replace(r"\1", ","))
    return make_markers(onsets, labels, durations)


def _lines(path: Path) -> Iterator[str]:
    if path.stat().st_size <= MAX_TEXT_BYTES:
        yield from _text(path).split("\n")
    else:  # too long for an editor to have saved in another encoding
        with path.open(encoding="latin-1") as stream:
            yield from stream


def _text_values(path: Path, header: Header) -> np.ndarray:
    """(channel, time) from text, with a line for each sample or for each channel."""
    common, layout = header["common infos"], header.get("ascii infos", {})
    n_channels, declared = int(common["numberofchannels"]), int(common.get("datapoints") or 0)
    by_channel = common.get("dataorientation", "").upper() == "VECTORIZED"
    separators = {",": "." if layout.get("decimalsymbol") == "," else " ", ";": " "}
    skipped = int(layout.get("skipcolumns") or 0)
    lines = filter(str.strip, islice(_lines(path), int(layout.get("skiplines") or 0), None))
    rows = []
    for line in lines:
        cells = line.translate(str.maketrans(separators)).split()
        # A channel's name, which may hold spaces, comes before its values.
        named = by_channel and skipped and declared and len(cells) > declared
        rows.append(np.array(cells[-declared:] if named else cells[skipped:], float))
    n_rows, n_columns = (n_channels, declared) if by_channel else (declared, n_channels)
    n_columns = n_columns or max(map(len, rows), default=0)
    if len(rows) < max(n_rows, 1) or len(rows[-1]) < n_columns:
        raise InputError(f"{path.name} is truncated. Copy it again.")
    if any(len(row) != n_columns for row in rows) or (by_channel and len(rows) != n_rows):
        raise ValueError(f"the lines of {path.name} do not hold {n_channels} channels")
    return np.array(rows) if by_channel else np.array(rows).T


def _read_channel_infos(source: Source, entries: dict[str, str]) -> None:
    """Units, types and the reference. MNE knows few spellings of µV, and types by position."""
    types, units, references = {}, [], []
    for number, channel in enumerate(source.inst.info["chs"], start=1):
        _, reference, _, unit, *_ = [*entries[f"ch{number}"].split(","), "", "", ""]
        if re.search(r"V/[cm]?m\^?[²2]", unit):
            raise current_density_error(source.name)
        size = volts_per_unit(unit or "uV")
        types[channel["ch_name"]] = "eeg" if size else "misc"
        if size:
            units.append(size)
            references.append(reference.strip())
            if not np.isclose(size / channel["range"], 1):
                source.gains[channel["ch_name"]] = size / channel["range"]
    retype(source.inst, types)
    if units:
        source.unit = Counter(units).most_common(1)[0][0]
        source.reference = Counter(references).most_common(1)[0][0] or None


def _samples_of(markers: mne.Annotations, sfreq: float, kind: str = "") -> np.ndarray:
    chosen = [label.startswith(kind) for label in markers.description]
    return np.round(markers.onset[np.array(chosen, bool)] * sfreq).astype(int)


def _segment_length(
    raw: mne.io.BaseRaw, markers: mne.Annotations, common: dict[str, str]
) -> int | None:
    """The samples in a trial. Segments that differ in length are stretches of a recording."""
    if common.get("segmentationtype", "").upper() not in ("MARKERBASED", "FIXTIME"):
        return None
    starts = _samples_of(markers, raw.info["sfreq"], "New Segment")
    starts = starts[starts > 0]
    length = int(common.get("segmentdatapoints") or (starts[0] if len(starts) else raw.n_times))
    return None if length < 1 or (starts % length).any() else length


def _segments(
    raw: mne.io.BaseRaw, markers: mne.Annotations, length: int, common: dict[str, str], name: str
) -> mne.BaseEpochs | mne.Evoked:
    """Analyzer stores segments end to end, each with a `Time 0` marker."""
    sfreq = raw.info["sfreq"]
    n_trials, rest = divmod(int(raw.n_times), length)
    if rest or (_samples_of(markers, sfreq, "Time 0") >= raw.n_times).any():
        raise InputError(f"{name} is truncated: its segments are not all there. Copy it again.")
    offsets = np.unique(_samples_of(markers, sfreq, "Time 0") % length)
    if len(offsets) > 1:
        raise InputError(f"The segments of {name} differ in their time zero. Cut them alike.")
    check_size(name, len(raw.ch_names), length, n_trials)
    offset = int(offsets[0]) if len(offsets) else 0
    samples, firsts = _samples_of(markers, sfreq), length * np.arange(n_trials)
    labels = markers.description.tolist()
    inst = make_segments(
        raw.get_data().reshape(-1, n_trials, length).swapaxes(0, 1),
        raw.info,
        -offset / sfreq,
        labels=trial_labels(
            [[labels[i] for i in at] for at in markers_at(firsts + offset, samples)]
        ),
    )
    if isinstance(inst, mne.Evoked):
        inst.nave = max(int(common.get("averagedsegments") or 1), 1)
        return inst
    bad = np.zeros(n_trials, bool)
    for label, start, duration in zip(labels, samples, markers.duration, strict=True):
        if label.startswith("Bad Interval"):
            bad |= (start < firsts + length) & (start + max(round(duration * sfreq), 1) > firsts)
    if bad.all():
        raise InputError(
            f"Every segment of {name} is marked with a bad interval. Export them from before the "
            "artifact rejection."
        )
    if bad.any():
        inst.metadata = pd.DataFrame({"trial": np.arange(n_trials)})  # they keep their numbers
        inst.drop(bad, reason="Bad Interval")
        warn(
            "trials-in-file",
            f"{bad.sum()} of the {n_trials} segments of {name} are marked with a bad interval, and "
            f"were left out (trials {listing(np.flatnonzero(bad))}, counted from 0).",
        )
    return inst
