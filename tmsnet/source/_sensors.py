"""Sensor data and lead fields as checked, average-referenced arrays."""

from collections.abc import Sequence
from typing import TypeAlias

import mne
import numpy as np

from tmsnet.clean._internal import directions
from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError, WindowError

N_PER_HEMISPHERE = 10_242
N_VERTICES = 2 * N_PER_HEMISPHERE
_MIN_CHANNELS = 8
_MIN_RANK = 4
# Single precision, in which FIF stores samples, leaves eigenvalues near 1e-15 of the largest.
_ROUNDING = 1e-7  # what single precision leaves of the average reference
_RANK_TOLERANCE = 1e-12

Data: TypeAlias = mne.BaseEpochs | mne.Evoked


def usable_channels(data: Data, forward: mne.Forward) -> list[str]:
    """The data's good EEG channels, all of which the forward model must have."""
    if not isinstance(data, Data):
        raise InputError(
            f"Source imaging needs Epochs or an Evoked, not {type(data).__name__}. Cut a "
            "continuous recording into trials with tmsnet.clean.clean_recording."
        )
    names = [data.ch_names[i] for i in mne.pick_types(data.info, eeg=True, exclude="bads")]
    if len(names) < _MIN_CHANNELS:
        raise InsufficientDataError(
            f"Source imaging needs at least {_MIN_CHANNELS} good EEG channels, and the data have "
            f"{len(names)}. Stop after the sensor measures with --until tep."
        )
    if missing := [name for name in names if name not in forward["sol"]["row_names"]]:
        raise InputError(
            f"The forward model lacks the channels {', '.join(missing)}. Make it from these "
            "data with tmsnet.head.make_forward(data.info)."
        )
    if forward["sol"]["data"].shape[1] != 3 * N_VERTICES:
        raise InputError(
            f"The forward model must have {N_VERTICES:,} sources of free orientation. Make it "
            "with tmsnet.head.make_forward."
        )
    return names


def read_samples(data: Data, ch_names: Sequence[str]) -> np.ndarray:
    """Average-referenced volts, shaped ([trial,] channel, time). They may be the data's own."""
    if absent := [n for n in ch_names if n not in data.ch_names or n in data.info["bads"]]:
        raise InputError(
            f"The operator was made with the channels {', '.join(absent)}, which these data "
            "lack or mark as bad. Make it again from these data."
        )
    is_whole = isinstance(data, mne.BaseEpochs) and data.ch_names == list(ch_names)
    if is_whole:
        samples = data.get_data(copy=False, verbose="error").view()
    elif isinstance(data, mne.BaseEpochs):
        samples = data.get_data(picks=list(ch_names), verbose="error")
    else:
        samples = data.get_data(picks=list(ch_names)).astype(float)
    if samples.size == 0:
        raise InsufficientDataError("The data hold no trials. Check why they were all dropped.")
    common = samples.mean(axis=-2, keepdims=True)
    if not np.isfinite(common).all():
        raise NonFiniteError(
            "The data hold NaN or infinity. Mark the channels as bad or drop the trials first."
        )
    if not is_whole:
        samples -= common
    elif np.linalg.norm(common) > _ROUNDING * np.linalg.norm(samples[:, 0]):
        samples = samples - common
    samples.flags.writeable = False
    return samples


def lead_field(forward: mne.Forward, ch_names: Sequence[str], vertices: np.ndarray) -> np.ndarray:
    """Average-referenced gain in V/(A·m), shaped (channel, vertex, xyz in head coordinates)."""
    rows = [forward["sol"]["row_names"].index(name) for name in ch_names]
    solution = forward["sol"]["data"]
    columns = (3 * vertices[:, None] + np.arange(3)).ravel()
    gain = solution.take(columns, 1).take(rows, 0).astype(float).reshape(len(rows), -1, 3)
    if forward["surf_ori"]:
        axes = forward["source_nn"].reshape(-1, 3, 3)[vertices]
        gain = np.einsum("cvk,vkx->cvx", gain, axes)
    return gain - gain.mean(axis=0)


def electrode_sites(forward: mne.Forward, ch_names: Sequence[str]) -> np.ndarray:
    """Unit vectors from the centre of the head to the electrodes, as they lie on its scalp."""
    info = forward["info"]
    return directions(info, np.array([info["ch_names"].index(name) for name in ch_names]))


def cortex_normals(forward: mne.Forward) -> np.ndarray:
    """Outward unit normals of all vertices, in head coordinates."""
    return np.concatenate([space["nn"][space["vertno"]] for space in forward["src"]])


def in_window(times: np.ndarray, window_ms: tuple[float, float]) -> np.ndarray:
    """Which samples lie in the window, ends included."""
    return (times >= window_ms[0] / 1e3 - 1e-9) & (times <= window_ms[1] / 1e3 + 1e-9)


def cropped(samples: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """`samples[..., inside]` for one stretch of time, without a copy."""
    first = int(inside.argmax())
    return samples[..., first : first + inside.sum()]


def require_window(times: np.ndarray, window_ms: tuple[float, float], setting: str) -> np.ndarray:
    """As `in_window`, for a window that must hold samples."""
    inside = in_window(times, window_ms)
    if inside.sum() < 2:
        raise outside_error(times, window_ms, setting)
    return inside


def outside_error(times: np.ndarray, window_ms: tuple[float, float], setting: str) -> WindowError:
    return WindowError(
        f"The data run from {times[0] * 1e3:.0f} to {times[-1] * 1e3:.0f} ms and do not cover "
        f"enough of {window_ms[0]:g} to {window_ms[1]:g} ms. Change `{setting}`."
    )


def second_moment(samples: np.ndarray) -> np.ndarray:
    """The mean outer product over trials and time, (channel, channel)."""
    trials = samples.reshape(-1, *samples.shape[-2:])
    return sum(trial @ trial.T for trial in trials) / (trials.shape[0] * trials.shape[2])


def induced_covariance(trials: np.ndarray) -> np.ndarray:
    """The covariance of single trials about their average."""
    average = trials.mean(axis=0)
    products = sum(rest @ rest.T for rest in (trial - average for trial in trials))
    return products / (trials.shape[2] * (len(trials) - 1))


def data_subspace(samples: np.ndarray, rank: int | None) -> np.ndarray:
    """An orthonormal basis (channel, rank) of the patterns that cleaning has left possible.

    Referencing, interpolation and ICA each remove dimensions, which the lead field must lose too.
    """
    n_channels = samples.shape[-2]
    values, vectors = np.linalg.eigh(second_moment(samples))
    if values[-1] == 0:
        raise InputError("Every EEG channel holds the same signal, so there is nothing to locate.")
    found = int((values > _RANK_TOLERANCE * values[-1]).sum())
    # A short or noise-free response spans few dimensions, though none was removed from it.
    few_samples = samples.size < 2 * n_channels**2
    lone = samples.ndim == 2 or len(samples) == 1
    if found < _MIN_RANK or few_samples or (lone and found < n_channels / 2):
        return np.linalg.eigh(np.eye(n_channels) - 1 / n_channels)[1][:, 1:]
    if rank is not None and rank < _MIN_RANK:
        raise InsufficientDataError(
            f"Cleaning left {rank} independent signals, and source imaging needs {_MIN_RANK}. "
            "Remove fewer components or channels."
        )
    return vectors[:, -min(found, rank or found) :]
