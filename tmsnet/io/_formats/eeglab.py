"""EEGLAB data sets: continuous, epoched or averaged, in any MATLAB version.

MNE's reader loads version 7.3 data whole, names an epoch after all its events, and leaves the
fiducials in other axes than the electrodes, so the struct is read here.
"""

from dataclasses import dataclass
from pathlib import Path

import h5py
import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._formats import matlab
from tmsnet.io._formats.companions import find_beside
from tmsnet.io._formats.matlab import Struct
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.layout import Layout, make_layout
from tmsnet.io._recordings.channel_names import fiducial_name
from tmsnet.io._recordings.lazy_raw import FloatFile, InMemory, LazyRaw, Samples
from tmsnet.io._recordings.markers import make_markers, markers_at, set_markers, trial_labels
from tmsnet.io._recordings.source import (
    LONGEST_TRIAL_S,
    Source,
    check_size,
    declared_type,
    make_segments,
    unique_names,
)
from tmsnet.io._tables.text import existing_file

_LARGE_FIELDS = ("data", "icaact", "times", "specdata", "specicaact", "etc", "dipfit", "epoch")
_AXES_BY_NOSE = {"+X": "ALS", "-X": "PRS", "+Y": "RAS", "-Y": "LPS"}


@dataclass
class _Hdf5Matrix(Samples):
    """MATLAB's (channel, time, trial), which HDF5 holds in the reverse order."""

    path: Path
    n_times: int
    key: str

    def read(self, picks: np.ndarray, start: int, stop: int) -> np.ndarray:
        with h5py.File(self.path, "r") as file:
            data = file[self.key]
            if data.ndim == 2:
                return data[start:stop].T[picks]
            first, skipped = divmod(start, data.shape[1])
            trials = data[first : (stop - 1) // data.shape[1] + 1]
        return trials.reshape(-1, trials.shape[2])[skipped : skipped + stop - start].T[picks]


def files(path: Path) -> list[Path]:
    twin = find_beside(path, f"{path.stem}.fdt")
    if twin is not None:
        return [path, twin]
    data = _load(path)["data"]
    return [path, _data_file(path, data)] if isinstance(data, str) else [path]


def read(path: Path, options: InputOptions) -> Source:
    return from_struct(path, _load(path))


def _load(path: Path) -> Struct:
    variables = matlab.load(path, ignoring=_LARGE_FIELDS)
    eeg = variables.get("EEG", variables)
    if not isinstance(eeg, dict) or "nbchan" not in eeg or np.size(eeg["nbchan"]) != 1:
        raise InputError(
            f"{path.name} does not hold one EEGLAB data set. Save it with pop_saveset."
        )
    if "data" not in eeg:  # version 7.3
        with h5py.File(path, "r") as file:
            data = file["EEG/data" if "EEG" in variables else "data"]
            if data.attrs.get("MATLAB_class") == b"char":
                eeg["data"] = "".join(map(chr, data[()].ravel()))
            else:
                eeg["data"] = _Hdf5Matrix(path, data.size // int(eeg["nbchan"]), data.name)
    return eeg


def from_struct(path: Path, eeg: Struct) -> Source:
    n_channels, n_times, n_trials = (int(eeg[key]) for key in ("nbchan", "pnts", "trials"))
    check_size(path.name, n_channels, n_times, n_trials)
    channels = eeg.get("chanlocs")
    labels = map(matlab.text, matlab.field(channels, "labels", n_channels))
    names = unique_names(path.name, list(labels))
    types = [declared_type(kind) or "eeg" for kind in matlab.field(channels, "type", n_channels)]
    info = mne.create_info(names, float(eeg["srate"]), types)
    gains = np.where(np.array(types) == "stim", 1.0, 1e-6)
    raw = LazyRaw(info, [_samples(path, eeg["data"], n_channels, n_times, n_trials)], gains)
    source = Source(path.name, raw, unit=1e-6, layout=_layout(path.name, eeg, info.ch_names))
    source.reference = matlab.text(eeg.get("ref")) or None

    events = eeg.get("event")
    count = len(matlab.items(events.get("latency", []))) if isinstance(events, dict) else 0
    samples = matlab.numbers(matlab.field(events, "latency", count)) - 1
    kinds = [matlab.text(kind) or "event" for kind in matlab.field(events, "type", count)]
    tmin = float(eeg.get("xmin", 0))
    if n_trials == 1 and (tmin >= 0 or raw.duration > LONGEST_TRIAL_S):
        kinds = ["boundary" if kind == "-99" else kind for kind in kinds]
        durations = matlab.numbers(matlab.field(events, "duration", count))
        markers = make_markers(samples / info["sfreq"], kinds, durations / info["sfreq"])
        set_markers(raw, markers, path.name)
        return source

    locking = markers_at(np.arange(n_trials) * n_times - tmin * info["sfreq"], samples)
    source.inst = make_segments(
        raw.get_data().reshape(n_channels, n_trials, n_times).swapaxes(0, 1),
        info,
        tmin,
        labels=trial_labels([[kinds[event] for event in events] for events in locking]),
        onsets=_original_onsets(eeg, locking, count),
    )
    _warn_of_marked_trials(path.name, eeg)
    return source


def _data_file(path: Path, declared: str) -> Path:
    """Like EEGLAB, prefer the file with the data set's own name, which survives renaming."""
    found = find_beside(path, f"{path.stem}.fdt") or find_beside(path, declared)
    if found is None:
        raise InputError(
            f"The data of {path.name} are missing: neither {declared} nor {path.stem}.fdt is "
            "beside it. Copy both files of the data set."
        )
    if found.suffix.lower() != ".fdt":
        raise InputError(f"{path.name} is in an old EEGLAB format. Load and save it in EEGLAB.")
    return existing_file(found)


def _samples(path: Path, data: object, n_channels: int, n_times: int, n_trials: int) -> Samples:
    expected = n_times * n_trials
    samples: Samples
    if isinstance(data, str):
        file = _data_file(path, data)
        samples = FloatFile(file, file.stat().st_size // (4 * n_channels), n_channels)
    elif isinstance(data, Samples):
        samples = data
    else:
        values = np.reshape(np.asarray(data), (n_channels, -1), order="F")
        samples = InMemory(path, values.shape[1], values)
    if n_trials == 1 and 1 < samples.n_times < expected:
        warn(
            "file-damaged",
            f"The data of {path.name} are truncated: {samples.n_times:,} of {expected:,} samples "
            "remain, and were read.",
        )
    elif samples.n_times != expected:
        raise InputError(
            f"{path.name} describes {expected:,} samples a channel, but its data hold "
            f"{samples.n_times:,}. They are truncated, or belong to another data set."
        )
    return samples


def _points(struct: object, count: int) -> np.ndarray:
    return np.column_stack([matlab.numbers(matlab.field(struct, axis, count)) for axis in "XYZ"])


def _layout(name: str, eeg: Struct, names: list[str]) -> Layout:
    labelled = list(zip(names, _points(eeg.get("chanlocs"), len(names)), strict=True))
    extras = matlab.child(eeg, "chaninfo")
    unrecorded = extras.get("nodatchans")
    if isinstance(unrecorded, dict):
        labels = [matlab.text(label) for label in matlab.items(unrecorded.get("labels", []))]
        others = zip(labels, _points(unrecorded, len(labels)), strict=True)
        labelled += [(label, point) for label, point in others if fiducial_name(label)]
    nose = matlab.text(extras.get("nosedir")).upper() or "+X"
    return make_layout(name, labelled).in_system(_AXES_BY_NOSE.get(nose))


def _original_onsets(eeg: Struct, locking: list[list[int]], count: int) -> np.ndarray | None:
    """When each epoch occurred in the continuous recording, which `urevent` remembers."""
    originals = eeg.get("urevent")
    if not all(locking) or not isinstance(originals, dict) or "latency" not in originals:
        return None
    n_originals = len(matlab.items(originals["latency"]))
    latencies = matlab.numbers(matlab.field(originals, "latency", n_originals))
    firsts = [events[0] for events in locking]
    indices = matlab.numbers(matlab.field(eeg["event"], "urevent", count))[firsts]
    if not ((indices >= 1) & (indices <= n_originals)).all():
        return None
    return (latencies[indices.astype(int) - 1] - 1) / float(eeg["srate"])


def _warn_of_marked_trials(name: str, eeg: Struct) -> None:
    marks = matlab.child(eeg, "reject").get("rejmanual", [])
    if np.any(marks):
        warn(
            "trials-in-file",
            f"{np.count_nonzero(marks)} epochs of {name} are marked for rejection but still in the "
            "file, and were read. Remove them in EEGLAB to leave them out.",
        )
