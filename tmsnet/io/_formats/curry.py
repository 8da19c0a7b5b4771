"""Curry 7, 8 and 9 in their raw float format.

MNE's reader loads the whole file several times to open it, and loses the time zero of epochs.
"""

import re
from pathlib import Path

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._formats.companions import find_beside
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.layout import Layout, make_layout
from tmsnet.io._recordings.channel_names import fiducial_name
from tmsnet.io._recordings.lazy_raw import FloatFile, InMemory, LazyRaw, Samples
from tmsnet.io._recordings.markers import make_markers, set_markers
from tmsnet.io._recordings.source import (
    Source,
    check_size,
    choose_average,
    make_segments,
    unique_names,
    volts_per_unit,
)
from tmsnet.io._tables.text import read_text

_COMPRESSED = "{2912E8D8-F5C8-4E25-A8E7-A1385967DA09}"


def files(path: Path) -> list[Path]:
    if path.suffix.lower() == ".cdt":
        names = [path.name + end for end in (".dpa", ".dpo", ".cef", ".ceo")]
    else:
        names = [path.stem + end for end in (".dap", ".rs3", ".cef", ".ceo")]
    return [path, *filter(None, (find_beside(path, name) for name in names))]


def read(path: Path, options: InputOptions) -> Source:
    texts = {file.suffix.lower(): read_text(file, encoding="cp1252") for file in files(path)[1:]}
    header = texts.get(".dpa") or texts.get(".dpo") or texts.get(".dap")
    if header is None:
        raise InputError(f"The Curry header of {path.name} (.dpa, .dpo or .dap) is not beside it.")
    sensors = texts.get(".rs3", header)
    names, types, gains = _channels(header, sensors)
    interval = float(_value(header, "SampleTimeUsec") or 0)
    sfreq = 1e6 / interval if interval else float(_value(header, "SampleFreqHz"))
    n_trials = int(_value(header, "NumTrials") or 1)
    samples = _samples(path, header, len(names), n_trials)
    raw = LazyRaw(mne.create_info(unique_names(path.name, names), sfreq, types), [samples], gains)
    source = Source(path.name, raw, unit=float(np.median(gains)), layout=_layout(path, sensors))
    tmin = float(_value(header, "TriggerOffsetUsec") or 0) / 1e6
    if n_trials > 1 or tmin < 0:
        source.inst = _segments(source, header, n_trials, tmin, options)
    else:
        set_markers(raw, _markers(texts.get(".cef") or texts.get(".ceo", ""), sfreq), path.name)
    return source


def _value(text: str, key: str) -> str:
    """A header's value. Older versions spell NumSamples as NUM_SAMPLES."""
    pattern = re.sub(r"(?<=.)([A-Z])", r"_?\1", key)
    match = re.search(rf"(?im)^[ \t]*{pattern}[ \t]*=(.*)$", text)
    return match[1].strip() if match else ""


def _list(text: str, key: str) -> list[str]:
    match = re.search(rf"(?ms)^{key} START_LIST[^\n]*\n(.*?)^{key} END_LIST", text)
    return [line.strip() for line in match[1].splitlines()] if match else []


def _channels(header: str, sensors: str) -> tuple[list[str], list[str], np.ndarray]:
    """Names, types and volts a unit, in the order of the data. The header lists them by group."""
    rows: list[tuple[int, str, str, float]] = []
    groups = re.findall(r"(?ms)^DEVICE_PARAMETERS(\w*) START(.*?)^DEVICE_PARAMETERS\1 END", header)
    for group, parameters in groups:
        size = volts_per_unit(_value(parameters, "DataUnit"))
        kind = "eeg" if size and "OTHER" not in group else "misc"
        labels = _list(sensors, f"LABELS{group}")
        places = [int(place) for place in _list(header, f"CHAN_IN_FILE{group}")]
        places = places or [len(rows) + 1 + index for index in range(len(labels))]
        rows += [(p, label, kind, size or 1.0) for p, label in zip(places, labels, strict=True)]
    stored = sorted(row for row in rows if row[0])  # 0 is a channel that was not saved
    if len(stored) != int(_value(header, "NumChannels")):
        raise ValueError("the header's channel groups do not add up to its number of channels")
    _, names, types, gains = zip(*stored, strict=True)
    return list(names), list(types), np.array(gains)


def _samples(path: Path, header: str, n_channels: int, n_trials: int) -> Samples:
    if _value(header, "DataGuid") == _COMPRESSED or _value(header, "DataSampOrder") == "CHAN":
        raise InputError(
            f"{path.name} is compressed or stored channel by channel. Save it again in Curry's "
            "Raw Float format."
        )
    declared = int(_value(header, "NumSamples"))
    check_size(path.name, n_channels, max(declared, 2), n_trials)
    samples: Samples
    if "ASCII" in (_value(header, "DataFormat"), _value(header, "DataByteOrder")):
        values = np.loadtxt(path, ndmin=2, encoding="latin-1").T
        samples = InMemory(path, values.shape[1], values)
    else:
        samples = FloatFile(path, path.stat().st_size // (4 * n_channels), n_channels)
    check_size(path.name, n_channels, samples.n_times)
    if samples.n_times < declared * n_trials:
        if n_trials > 1:
            raise InputError(f"{path.name} is truncated. Copy it again.")
        warn(
            "file-damaged", f"{path.name} is truncated. Its {samples.n_times:,} samples were read."
        )
    elif declared > 0:
        samples.n_times = declared * n_trials
    return samples


def _layout(path: Path, sensors: str) -> Layout:
    labelled = list(zip(_list(sensors, "LABELS"), _list(sensors, "SENSORS"), strict=False))
    landmarks = zip(_list(sensors, "LM_REMARKS"), _list(sensors, "LANDMARKS"), strict=False)
    labelled += [(label, row) for label, row in landmarks if fiducial_name(label)]
    points = [(label, map(float, row.split()[:3])) for label, row in labelled]
    return make_layout(path.name, points).in_system("LPS")


def _markers(events: str, sfreq: float) -> mne.Annotations:
    rows = [row.split() for row in _list(events, "NUMBER_LIST") if row]
    remarks = _list(events, "REMARK_LIST") + [""] * len(rows)
    labels = [remark or row[2] for row, remark in zip(rows, remarks, strict=False)]
    return make_markers([int(row[0]) / sfreq for row in rows], labels)


def _segments(
    source: Source, header: str, n_trials: int, tmin: float, options: InputOptions
) -> mne.BaseEpochs | mne.Evoked:
    raw = source.inst
    data = raw.get_data().reshape(len(raw.ch_names), n_trials, -1).swapaxes(0, 1)
    labels = _list(header, "EPOCH_LABELS")
    labels = (
        [label or "trial" for label in labels] if len(labels) == n_trials else ["trial"] * n_trials
    )
    averaged = [int(row.split()[0]) for row in _list(header, "EPOCH_INFORMATION") if row]
    if max(averaged, default=1) == 1:
        return make_segments(data, raw.info, tmin, labels=labels)
    chosen = choose_average(source.name, labels, options.condition)
    return mne.EvokedArray(data[chosen], raw.info, tmin, labels[chosen], averaged[chosen])
