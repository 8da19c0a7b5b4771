"""Bridging a gap in a signal from its two sides."""

import numpy as np
from scipy import signal

from tmsnet.clean._data.arrays import Window, between


def fill_window(data: np.ndarray, times: np.ndarray, window: Window, method: str) -> None:
    """Replace, in place, the samples of (..., time) data that lie in `window` (s)."""
    inside = np.flatnonzero(between(times, *window))
    if len(inside):
        bridge(data, inside[0], inside[-1] + 1, method, 1 / (times[1] - times[0]))


def bridge(data: np.ndarray, start: int, stop: int, method: str, sfreq: float) -> None:
    """Replace, in place, the samples from `start` up to `stop`."""
    n_times = data.shape[-1]
    start, stop = max(start, 0), min(stop, n_times)
    if start >= stop or stop - start == n_times:
        return
    room = min(start, n_times - stop)
    if room == 0:
        data[..., start:stop] = data[..., [start - 1 if start else stop]]
    elif method == "linear" or room < 4:
        share = np.linspace(0, 1, stop - start + 2)[1:-1]
        data[..., start:stop] = data[..., [start - 1]] * (1 - share) + data[..., [stop]] * share
    elif method == "cubic":
        _bridge_by_cubic(data, start, stop, min(room, max(2, (stop - start) // 2)))
    else:
        _bridge_by_prediction(data, start, stop, min(room, round(0.1 * sfreq)))


def _bridge_by_cubic(data: np.ndarray, start: int, stop: int, flank: int) -> None:
    """The cubic that meets both edges, and comes closest to `flank` samples beyond each."""
    place = (np.arange(start - flank, stop + flank) - (start - 1)) / (stop - start + 1)
    known = np.r_[:flank, len(place) - flank : len(place)]
    line = data[..., [start - 1]] * (1 - place) + data[..., [stop]] * place
    bends = np.array([place * (1 - place), place * (1 - place) * (1 - 2 * place)])
    off_line = data[..., start - flank + known] - line[..., known]
    fitted = line + off_line @ np.linalg.pinv(bends[:, known]) @ bends
    data[..., start:stop] = fitted[..., flank:-flank]


def _bridge_by_prediction(data: np.ndarray, start: int, stop: int, flank: int) -> None:
    """Autoregressive forecasts from both sides, faded into each other.

    One model serves all channels, so that filling delays none against another.
    """
    before = data[..., start - flank : start]
    after = data[..., stop : stop + flank][..., ::-1]
    history = np.nan_to_num(signal.detrend(np.nan_to_num(before), type="constant"))
    history = history.reshape(-1, flank)
    weights = _burg(history[:: max(1, len(history) // 500)], order=min(flank // 3, 40))
    fade = np.sin(np.linspace(0, np.pi / 2, stop - start + 2)[1:-1]) ** 2
    forward, backward = (_forecast(side, weights, stop - start) for side in (before, after))
    data[..., start:stop] = forward * (1 - fade) + backward[..., ::-1] * fade


def _burg(series: np.ndarray, order: int) -> np.ndarray:
    """The weights, oldest sample first, of one stable predictor for all rows of `series`."""
    forward, backward, polynomial = series[:, 1:], series[:, :-1], np.ones(1)
    for _ in range(order):
        energy = np.sum(forward**2) + np.sum(backward**2)
        reflection = -2 * np.sum(forward * backward) / max(energy, 1e-300)
        polynomial = np.r_[polynomial, 0] + reflection * np.r_[0, polynomial[::-1]]
        forward, backward = (
            (forward + reflection * backward)[:, 1:],
            (backward + reflection * forward)[:, :-1],
        )
    return -polynomial[:0:-1]


def _forecast(history: np.ndarray, weights: np.ndarray, n_steps: int) -> np.ndarray:
    order, level = len(weights), history.mean(axis=-1, keepdims=True)
    path = np.zeros((*history.shape[:-1], order + n_steps))
    path[..., :order] = history[..., -order:] - level
    for step in range(n_steps):
        path[..., order + step] = path[..., step : step + order] @ weights
    return path[..., order:] + level
