"""BrainVision header, marker and data files: continuous, segmented or averaged."""

import filecmp
import logging
import re
import tempfile
from collections import Counter
from pathlib import Path

import mne
import numpy as np

from tmsnet._core.simulated import SIMULATION_MARK
from tmsnet.errors import InputError
from tmsnet.io._formats.companions import find_beside
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.layout import layout_from_info
from tmsnet.io._recordings.markers import set_markers
from tmsnet.io._recordings.source import Source, check_size, make_segments, retype, volts_per_unit
from tmsnet.io._tables.text import existing_file, read_text

logger = logging.getLogger(__name__)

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
    _check_layout(path.name, header, data_file)
    raw, markers = _open(text, data_file, marker_file)
    if marker_file is None and common.get("markerfile"):
        logger.warning(f"{path.name} was read without markers: {common['markerfile']} is missing.")

    source = Source(path.name, raw, layout=layout_from_info(path.name, raw.info))
    _read_channel_infos(source, header["channel infos"])
    if common.get("segmentationtype", "").upper() in ("MARKERBASED", "FIXTIME"):
        source.inst = _segments(raw, markers, common, path.name)
    else:
        set_markers(raw, markers, path.name)
    return source


def _text(path: Path) -> str:
    return read_text(path, encoding="latin-1")  # what the format means by ANSI


def _parse(text: str) -> Header:
    header: Header = {"common infos": {}, "binary infos": {}, "channel infos": {}}
    section: dict[str, str] = {}
    for line in map(str.strip, text.splitlines()):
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
    return existing_file(data_file), _companion(path, common.get("markerfile", ""), (".vmrk",))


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


def _check_layout(name: str, header: Header, data_file: Path) -> None:
    common, binary = header["common infos"], header["binary infos"]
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
    if n_channels != len(header["channel infos"]):
        check_size(name, n_channels, 2)
        raise InputError(
            f"{name} declares {n_channels} channels and describes {len(header['channel infos'])}. "
            "Restore the original header."
        )
    width = _BYTES.get(binary.get("binaryformat", ""))
    if width is None or common.get("dataformat") != "BINARY":
        return
    n_samples, rest = divmod(data_file.stat().st_size, width * max(n_channels, 1))
    check_size(name, n_channels, n_samples)
    declared = int(common.get("datapoints") or n_samples)
    if common.get("dataorientation") == "VECTORIZED" and (rest or declared != n_samples):
        raise InputError(
            f"{data_file.name} is truncated or is not the size that its header gives, and it "
            "stores one channel after another, so no part can be trusted. Copy it again."
        )
    if rest or declared > n_samples:
        logger.warning(f"{data_file.name} is truncated. Its {n_samples:,} whole samples were read.")


def _open(
    header: str, data_file: Path, marker_file: Path | None
) -> tuple[mne.io.BaseRaw, mne.Annotations]:
    """MNE reads copies of the text files in UTF-8, the one encoding that it always accepts."""

    def copy(text: str, path: Path) -> Path:
        path.write_text(re.sub(r"(?im)^Codepage=.*$", "Codepage=UTF-8", text), encoding="utf-8")
        return path

    with tempfile.TemporaryDirectory() as folder:
        raw = mne.io.read_raw_brainvision(
            copy(header, Path(folder, "header.vhdr")),
            eog=(),
            misc=[],
            overrides={"data_fname": data_file.absolute(), "marker_fname": False},
        )
        if simulated := re.search(rf"(?m)^{SIMULATION_MARK}[^\r\n]*", header):
            raw.info["description"] = simulated[0]
        if marker_file is None:
            return raw, mne.Annotations([], [], [])
        markers = copy(_text(marker_file), Path(folder, "markers.vmrk"))
        found = mne.read_annotations(markers, raw.info["sfreq"])
    return raw, mne.Annotations(found.onset, found.duration, found.description)


def _read_channel_infos(source: Source, entries: dict[str, str]) -> None:
    """Units, types and the reference. MNE knows few spellings of µV, and types by position."""
    types, units, references = {}, [], []
    for number, channel in enumerate(source.inst.info["chs"], start=1):
        _, reference, _, unit, *_ = [*entries[f"ch{number}"].split(","), "", "", ""]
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


def _segments(
    raw: mne.io.BaseRaw, markers: mne.Annotations, common: dict[str, str], name: str
) -> mne.BaseEpochs | mne.Evoked:
    """Analyzer stores segments end to end, each with a `Time 0` marker."""
    samples = np.round(markers.onset * raw.info["sfreq"]).astype(int)
    labels = np.array(markers.description.tolist(), dtype=str)
    starts = samples[np.char.startswith(labels, "New Segment") & (samples > 0)]
    length = int(common.get("segmentdatapoints") or (starts[0] if len(starts) else raw.n_times))
    n_trials, rest = divmod(int(raw.n_times), length)
    is_zero = np.char.startswith(labels, "Time 0")
    offsets = np.unique(samples[is_zero] % length)
    if rest or len(offsets) > 1 or (starts % length).any():
        raise InputError(f"The segments of {name} are truncated or unequal. Export them again.")
    check_size(name, len(raw.ch_names), length, n_trials)
    offset = int(offsets[0]) if len(offsets) else 0
    locking = dict(zip(samples[~is_zero], labels[~is_zero].tolist(), strict=True))
    inst = make_segments(
        raw.get_data().reshape(-1, n_trials, length).swapaxes(0, 1),
        raw.info,
        -offset / raw.info["sfreq"],
        labels=[locking.get(trial * length + offset, "trial") for trial in range(n_trials)],
    )
    if isinstance(inst, mne.Evoked):
        inst.nave = max(int(common.get("averagedsegments") or 1), 1)
    return inst
