"""MAT files: FieldTrip's raw and timelock structures, EEGLAB's struct, or a matrix of sweeps.

MNE's FieldTrip readers need the original recording's Info and take every value for volts.
"""

from collections import Counter
from pathlib import Path

import mne
import numpy as np

from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._formats import eeglab, matlab
from tmsnet.io._formats.matlab import Struct
from tmsnet.io._options import InputOptions
from tmsnet.io._positions.layout import Layout, make_layout
from tmsnet.io._recordings.lazy_raw import InMemory, LazyRaw
from tmsnet.io._recordings.markers import make_markers, set_markers
from tmsnet.io._recordings.source import (
    LONGEST_TRIAL_S,
    Recording,
    Source,
    check_size,
    declared_type,
    make_segments,
    unique_names,
    volts_per_unit,
)
from tmsnet.io._tables.text import listing


def may_hold_recording(path: Path) -> bool:
    """Whether a MAT file has a struct in it, which is all that its index shows."""
    from pymatreader import whosmat
    from scipy.io.matlab import MatReadError

    try:
        return any(kind == "struct" for _, _, kind in whosmat(path))
    except (MatReadError, ValueError, OSError):  # FSL's text matrices are .mat too
        return False


def read(path: Path, options: InputOptions) -> Source:
    variables = matlab.load(path, ignoring=("previous", "callinfo"))
    if "nbchan" in variables or isinstance(variables.get("EEG"), dict):
        return eeglab.read(path, options)
    candidates = {path.stem: variables} | variables  # `save -struct` stores the fields loose
    found = {name: value for name, value in candidates.items() if _is_fieldtrip(value)}
    if not found:
        return _read_sweeps(path.name, variables, options)
    names = sorted(found)
    if len(names) > 1 and options.condition not in names:
        raise InputError(
            f"{path.name} holds the FieldTrip structures {listing(names)}. Set input.condition to "
            "the name of one."
        )
    return _from_struct(path, found[options.condition if len(names) > 1 else names[0]])


def _is_fieldtrip(value: object) -> bool:
    return (
        isinstance(value, dict)
        and {"label", "time"} <= set(value)
        and bool({"trial", "avg"} & set(value))
    )


def _from_struct(path: Path, struct: Struct) -> Source:
    names = unique_names(path.name, [matlab.text(x) for x in matlab.items(struct["label"])])
    trials, times = _trials(struct, len(names))
    check_size(path.name, len(names), min(map(len, times)), len(trials))
    sfreq = (len(times[0]) - 1) / (times[0][-1] - times[0][0])
    stated = float(np.ravel(struct.get("fsample", sfreq))[0])
    sfreq = stated if np.isclose(stated, sfreq, rtol=1e-4) else round(sfreq, 6)
    if any(abs(np.diff(time) * sfreq - 1).max() > 0.1 for time in times):
        raise InputError(f"The time axis of {path.name} is not evenly sampled. Resample it.")

    types, unit = _types_and_unit(struct, names)
    info = mne.create_info(names, sfreq, types)
    gains = np.where(np.array(types) == "stim", 1.0, unit)
    inst: Recording
    uncut = times[0][0] >= 0 or np.ptp(times[0]) > LONGEST_TRIAL_S
    if len(trials) == 1 and "trial" in struct and uncut:
        inst = LazyRaw(info, [InMemory(path, len(times[0]), trials[0])], gains)
        set_markers(inst, _markers(path.name, struct, sfreq), path.name)
    else:
        inst = _segments(path.name, struct, trials, times, info, gains)
    return Source(path.name, inst, unit=unit, layout=_layout(path.name, struct))


def _trials(struct: Struct, n_channels: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each trial as (channel, time), and its time axis."""
    data, time = struct["trial" if "trial" in struct else "avg"], struct["time"]
    if isinstance(data, list):
        trials = [np.asarray(trial) for trial in data]
    else:  # one trial, or a timelock structure that kept its trials
        stacked = np.ndim(data) == (3 if n_channels > 1 else 2)
        trials = list(np.asarray(data)) if stacked else [np.asarray(data)]
    axes = time if isinstance(time, list) else [time] * len(trials)
    times = [np.ravel(axis).astype(float) for axis in axes]
    trials = [np.atleast_2d(trial) for trial in trials]
    if any(x.shape != (n_channels, len(t)) for x, t in zip(trials, times, strict=True)):
        raise ValueError("its data are not channels by time")
    return trials, times


def _types_and_unit(struct: Struct, names: list[str]) -> tuple[list[str], float]:
    """From the header of the original recording. FieldTrip leaves most EEG in µV."""
    header = matlab.child(struct, "hdr")
    labels = [matlab.text(label) for label in matlab.items(header.get("label", []))]
    kinds = dict(zip(labels, matlab.field(header, "chantype", len(labels)), strict=True))
    units = Counter(
        volts_per_unit(matlab.text(u)) for u in matlab.items(header.get("chanunit", []))
    )
    del units[None]
    types = [declared_type(kinds.get(name)) or "eeg" for name in names]
    return types, units.most_common(1)[0][0] or 1e-6 if units else 1e-6


def _first_samples(struct: Struct, n_trials: int) -> np.ndarray | None:
    spans = np.atleast_2d(struct.get("sampleinfo", []))
    return spans[:, 0].astype(float) - 1 if spans.shape == (n_trials, 2) else None


def _markers(name: str, struct: Struct, sfreq: float) -> mne.Annotations:
    """Events count the samples of the original file, so they hold only if the rate is unchanged."""
    config = matlab.child(struct, "cfg")
    events = struct.get("event", config.get("event"))
    first = _first_samples(struct, 1)
    header = matlab.child(struct, "hdr")
    if not isinstance(events, dict):
        return mne.Annotations([], [], [])
    if not np.isclose(header.get("Fs", sfreq), sfreq):
        warn("markers", f"{name} was resampled after its events were read, so they were not used.")
        return mne.Annotations([], [], [])
    count = len(matlab.items(events["sample"]))
    samples = matlab.numbers(matlab.field(events, "sample", count)) - 1
    parts = zip(*(matlab.field(events, key, count) for key in ("type", "value")), strict=True)
    labels = ["/".join(filter(None, map(matlab.text, pair))) or "event" for pair in parts]
    return make_markers((samples - (0 if first is None else first[0])) / sfreq, labels)


def _segments(
    name: str,
    struct: Struct,
    trials: list[np.ndarray],
    times: list[np.ndarray],
    info: mne.Info,
    gains: np.ndarray,
) -> Recording:
    firsts = np.array([round(time[0] * info["sfreq"]) for time in times])
    lengths = np.array([len(time) for time in times])
    start, stop = firsts.max(), (firsts + lengths).min()
    if stop - start < lengths.max() / 2:
        raise InputError(
            f"The trials of {name} cover different times. Cut them alike around the pulse, or "
            "save the continuous data."
        )
    if stop - start < lengths.max():
        warn(
            "trials-in-file",
            f"The trials of {name} differ in length, and were cut to their common part.",
        )
    data = np.array(
        [x[:, start - f : stop - f] for x, f in zip(trials, firsts, strict=True)], float
    )
    codes = np.asarray(struct.get("trialinfo", []))
    known = codes.dtype.kind in "iuf" and codes.shape[:1] == (len(trials),)
    samples = _first_samples(struct, len(trials))
    inst = make_segments(
        data * gains[:, np.newaxis],
        info,
        start / info["sfreq"],
        labels=[matlab.text(np.ravel(row)[0]) for row in codes] if known else None,
        onsets=None if samples is None else (samples - firsts) / info["sfreq"],
    )
    if isinstance(inst, mne.Evoked) and not matlab.is_empty(struct.get("dof")):
        inst.nave = max(int(np.max(struct["dof"])), 1)
    return inst


def _layout(name: str, struct: Struct) -> Layout | None:
    electrodes = struct.get("elec")
    if not isinstance(electrodes, dict):
        return None
    labels = [matlab.text(label) for label in matlab.items(electrodes.get("label", []))]
    for key in ("chanpos", "elecpos", "pnt"):
        if np.shape(electrodes.get(key, [])) == (len(labels), 3):
            layout = make_layout(name, zip(labels, electrodes[key], strict=True))
            return layout.in_system(matlab.text(electrodes.get("coordsys")))
    return None


def _read_sweeps(name: str, variables: Struct, options: InputOptions) -> Source:
    matrices = {
        key: value
        for key, value in variables.items()
        if isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "iuf"
    }
    if len(matrices) != 1:
        raise InputError(
            f"{name} holds no FieldTrip structure, EEGLAB data set or single matrix of EMG sweeps. "
            f"Its variables are: {listing(variables) or 'none'}."
        )
    ((key, sweeps),) = matrices.items()
    if options.sweep_rate_hz == "none" or options.pulse_ms == "auto":
        raise InputError(
            f"{name} holds only a {sweeps.shape[0]} × {sweeps.shape[1]} matrix, '{key}', with no "
            "sampling rate or time axis. If those are sweeps of one EMG channel, set "
            "input.sweep_rate_hz, and input.pulse_ms to the pulse's time from their start."
        )
    # A signal changes less from sample to sample than from sweep to sweep.
    sweeps = sweeps.astype(float)
    down, across = (np.nanmean(abs(np.diff(sweeps, axis=axis))) for axis in (0, 1))
    if max(down, across) < 1.2 * min(down, across):
        raise InputError(
            f"It is not clear whether the sweeps in {name} are its rows or its columns. Save them "
            "as a FieldTrip structure, or as EEGLAB or FIF epochs."
        )
    sweeps = sweeps.T if down < across else sweeps
    check_size(name, 1, sweeps.shape[1], len(sweeps))
    info = mne.create_info(["EMG"], options.sweep_rate_hz, "emg")
    return Source(name, make_segments(1e-6 * sweeps[:, np.newaxis], info, 0.0), unit=1e-6)
