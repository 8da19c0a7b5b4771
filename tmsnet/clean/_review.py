"""What a step saw, in a form small enough to store: for a person who checks its choices."""

from collections.abc import Sequence

import mne
import numpy as np
import xarray as xr

from tmsnet.clean._data.arrays import between, median_trial, names_of
from tmsnet.clean._data.sphere_model import directions, has_position

_TRACE_RATE = 100.0  # Hz
_CHANNEL_SPAN = 3.0  # s


def component_review(
    labels: Sequence[str],
    patterns: np.ndarray,
    sources: np.ndarray,
    times: np.ndarray,
    info: mne.Info,
    picks: np.ndarray,
    filters: np.ndarray | None = None,
) -> xr.Dataset:
    """Of (channel, component) patterns and their (trial, component, time) sources.

    Patterns peak at 1, so `average_uv` and `largest_uv` (its largest trial) are at that channel.
    `filter` (component, channel) gives the part of each that is subtracted.
    """
    peaks = patterns[np.abs(patterns).argmax(axis=0), np.arange(patterns.shape[1])]
    shown = between(times, -0.3, 0.6)
    courses = 1e6 * peaks[:, None] * sources[..., shown]
    if (before := times[shown] < -0.01).any():
        courses -= courses[..., before].mean(axis=2, keepdims=True)
    placed = has_position(info, picks).all()
    sites = directions(info, picks) if placed else np.full((len(picks), 3), np.nan)
    # Seen from above, with the equator at 1.
    flat = sites[:, :2].T * np.arccos(sites[:, 2]) / (np.pi / 2 * np.hypot(*sites[:, :2].T) + 1e-9)
    review = xr.Dataset(
        {
            "label": ("component", list(labels)),
            "pattern": (("component", "channel"), (patterns / peaks).T),
            "average_uv": (("component", "time"), courses.mean(axis=0).astype(np.float32)),
        },
        {
            "channel": names_of(info, picks),
            "x": ("channel", flat[0]),
            "y": ("channel", flat[1]),
            "time": times[shown],
        },
    )
    if len(courses) > 1:
        largest = courses[courses.std(axis=2).argmax(axis=0), np.arange(len(peaks))]
        review["largest_uv"] = ("component", "time"), largest.astype(np.float32)
    if filters is not None:
        review["filter"] = ("component", "channel"), filters * peaks[:, None]
    return review


def trial_review(
    data: np.ndarray,
    times: np.ndarray,
    numbers: np.ndarray,
    names: list[str],
    closeness: np.ndarray,
) -> xr.Dataset:
    """Each trial's largest departure from the median trial. A `closeness` of 1 drops a trial."""
    step = max(1, round(1 / _TRACE_RATE / (times[1] - times[0])))
    data = data[..., ::step]
    usual = median_trial(data)
    worst = np.array([np.abs(trial - usual).max(axis=1).argmax() for trial in data])
    traces = 1e6 * (data[np.arange(len(data)), worst] - usual[worst])
    return xr.Dataset(
        {
            "trace_uv": (("trial", "time"), traces.astype(np.float32)),
            "channel": ("trial", [names[index] for index in worst]),
            "closeness": ("trial", closeness),
        },
        {"trial": numbers, "time": times[::step]},
    )


def channel_review(
    quiet: np.ndarray, sfreq: float, names: list[str], closeness: np.ndarray
) -> xr.Dataset:
    """Stretches of each channel's ongoing EEG from all over the session, end to end."""
    count = min(len(quiet), int(np.ceil(_CHANNEL_SPAN * sfreq / quiet.shape[2])))
    block = max(1, min(round(sfreq / _TRACE_RATE), quiet.shape[2]))
    some = quiet[
        np.linspace(0, len(quiet) - 1, count).astype(int), :, : quiet.shape[2] // block * block
    ]
    some = np.nan_to_num(some).reshape(count, len(names), -1, block).mean(axis=3)
    traces = 1e6 * np.hstack(list(some - some.mean(axis=2, keepdims=True)))
    return xr.Dataset(
        {
            "trace_uv": (("name", "time"), traces.astype(np.float32)),
            "closeness": ("name", closeness),
        },
        {"name": names, "time": np.arange(traces.shape[1]) * block / sfreq},
    )
