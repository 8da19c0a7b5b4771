"""Between MNE objects and the (trial, channel, time) arrays that the steps compute on."""

from collections.abc import Iterable
from typing import TypeAlias

import mne
import numpy as np

from tmsnet._core.options import suggest
from tmsnet.clean._data.in_place import is_spare
from tmsnet.errors import InputError, NonFiniteError, SettingsError, WindowError

Recording: TypeAlias = "mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked"
PulseLocked: TypeAlias = "mne.BaseEpochs | mne.Evoked"
Window: TypeAlias = tuple[float, float]

MAD_TO_SD = 1.4826


def good_eeg(info: mne.Info) -> np.ndarray:
    """The indices of the EEG channels that are not marked bad."""
    picks = mne.pick_types(info, eeg=True, exclude="bads")
    if not len(picks):
        raise InputError("There is no good EEG channel to clean. Check the channel types.")
    return picks


def names_of(info: mne.Info, picks: Iterable[int]) -> list[str]:
    """The names of the channels at `picks`."""
    return [info["ch_names"][pick] for pick in picks]


def match_names(wanted: Iterable[str], names: list[str], setting: str) -> list[str]:
    """The channels that the user means, in any case."""
    spelling = {name.lower(): name for name in names}
    for name in wanted:
        if name.lower() not in spelling:
            raise SettingsError(f"{setting} names no channel '{name}'. {suggest(name, names)}")
    return [spelling[name.lower()] for name in wanted]


def get_trials(
    inst: Recording, picks: np.ndarray, *, finite: bool = True, scratch: bool = False
) -> np.ndarray:
    """The data, to change at will. A continuous recording or an average is one trial.

    Of trials that may be overwritten, this is their own memory, unless it is only for `scratch`.
    """
    if is_spare(inst) and not scratch:
        data = inst.get_data(copy=False)[:, as_slice(picks)]
    elif is_epochs(inst):
        data = inst.get_data(picks, verbose="warning")
    else:
        data = inst.get_data(picks)[None]
    if finite and not all(np.isfinite(trial).all() for trial in data):
        raise NonFiniteError(
            "The data hold NaN or infinity. Fill or drop those samples first, or use "
            "clean_recording, which does."
        )
    return data


def as_slice(indices: np.ndarray) -> slice | np.ndarray:
    """Consecutive indices as a slice, which takes from an array without copying."""
    consecutive = len(indices) and (np.diff(indices) == 1).all()
    return slice(indices[0], indices[-1] + 1) if consecutive else indices


def duplicate(inst: Recording) -> Recording:
    """A copy, unless `inst` may be overwritten."""
    return inst if is_spare(inst) else inst.copy()


def with_trials(inst: Recording, picks: np.ndarray, data: np.ndarray) -> Recording:
    """A `duplicate` of `inst` in which the channels `picks` hold `data`."""
    out = duplicate(inst)
    if isinstance(out, mne.Evoked):
        out.data[picks] = data[0]
    elif is_epochs(out):
        out.load_data().get_data(copy=False)[:, as_slice(picks)] = data
    else:
        out.load_data(verbose="warning")[picks] = data[0]
    return out


def is_epochs(inst: Recording) -> bool:
    """Whether `inst` holds trials."""
    return isinstance(inst, mne.BaseEpochs)


def is_continuous(inst: Recording) -> bool:
    """Whether `inst` is a continuous recording."""
    return isinstance(inst, mne.io.BaseRaw)


def require_pulse_locked(inst: Recording, what: str, *, trials: bool = False) -> None:
    """Refuse continuous data, data that do not span the pulse and, with `trials`, an average."""
    if trials and not is_epochs(inst):
        raise InputError(f"{what} needs single trials.")
    if is_continuous(inst):
        raise InputError(f"{what} needs trials or an average. Cut the recording into epochs first.")
    if not inst.times[0] < 0 < inst.times[-1]:
        raise WindowError(f"{what} needs data on both sides of the pulse, which is at time 0.")


def between(times: np.ndarray, start: float, stop: float) -> np.ndarray:
    """A mask of the times from `start` to `stop`, both included."""
    return (times >= start - 1e-9) & (times <= stop + 1e-9)


def seconds(window_ms: Window) -> Window:
    """A window in milliseconds, in seconds."""
    return window_ms[0] / 1e3, window_ms[1] / 1e3


def runs(mask: np.ndarray) -> np.ndarray:
    """The (start, stop) of each run of True, with `stop` one past its end."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def robust_sd(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The standard deviation, from the median absolute deviation."""
    centre = np.median(values, axis=axis, keepdims=True)
    return MAD_TO_SD * np.median(np.abs(values - centre), axis=axis)


def median_trial(data: np.ndarray) -> np.ndarray:
    """Of (trial, channel, time) data. A channel at a time, since a median copies its input."""
    return np.array([np.median(channel, axis=0) for channel in data.swapaxes(0, 1)])


def block_means(data: np.ndarray, block: int) -> np.ndarray:
    """The mean of each whole `block` of samples in (trial, channel, time) data."""
    whole = data[..., : data.shape[2] // block * block]
    return whole.reshape(*data.shape[:2], -1, block).mean(axis=3)


def covariance(data: np.ndarray) -> np.ndarray:
    """The mean product of each pair of channels, over trials and time."""
    return sum(trial @ trial.conj().T for trial in data) / (data.shape[0] * data.shape[2])


def as_blocks(series: np.ndarray, length: int) -> np.ndarray:
    """Continuous (channel, time) data as trials. The last overlaps the one before it."""
    length = min(length, series.shape[1])
    starts = np.minimum(np.arange(0, series.shape[1], length), series.shape[1] - length)
    return np.stack([series[:, start : start + length] for start in starts])


def from_blocks(blocks: np.ndarray, n_times: int) -> np.ndarray:
    """The inverse of `as_blocks`."""
    rest = n_times - (len(blocks) - 1) * blocks.shape[2]
    return np.concatenate([*blocks[:-1], blocks[-1][:, -rest:]], axis=1)


def quiet_trials(inst: Recording, picks: np.ndarray, most: int | None = None) -> np.ndarray:
    """Stretches of ongoing EEG: what precedes each pulse, or a sample of continuous data.

    They are read-only, and show later changes of `inst`. Trials are thinned out to `most`.
    """
    if is_continuous(inst):
        length = min(round(inst.info["sfreq"]), inst.n_times)
        starts = np.linspace(0, inst.n_times - length, min(60, inst.n_times // length))
        return np.stack([inst.get_data(picks, s, s + length) for s in starts.astype(int)])
    before, after = inst.times < -0.015, inst.times > 0.3
    enough = before.sum() >= min(0.25 * inst.info["sfreq"], after.sum())
    quiet = np.flatnonzero(before if enough else after)
    if len(quiet) < 4:
        raise WindowError("The data hold no ongoing EEG before the pulse. Use longer epochs.")
    whole = inst.get_data(copy=False, verbose="warning") if is_epochs(inst) else inst.data[None]
    step = -(-len(whole) // most) if most else 1
    stretches = whole[::step, as_slice(picks), quiet[0] : quiet[-1] + 1]
    stretches.flags.writeable = False
    return stretches
