"""Latencies and time windows of figures. Times are in seconds."""

import mne
import numpy as np
import pandas as pd

from tmsnet.errors import WindowError
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import number


def sample_at(times: np.ndarray, latency: float, what: str = "the data") -> int:
    """The index of the time nearest to `latency`, which must lie within half a step of `times`."""
    slack = np.diff(times).max() / 2 if len(times) > 1 else 0.0
    if not times[0] - slack - 1e-9 <= latency <= times[-1] + slack + 1e-9:
        raise WindowError(
            f"{1e3 * latency:g} ms is outside the {1e3 * times[0]:.0f} to {1e3 * times[-1]:.0f} ms "
            f"of {what}. Change figures.latencies_ms."
        )
    return int(np.abs(times - latency).argmin())


def map_at(stc: mne.SourceEstimate, latency: float) -> np.ndarray:
    return stc.data[:, sample_at(stc.times, latency, "the source maps")]


def in_window(times: np.ndarray, options: FigureOptions) -> np.ndarray:
    """Which times lie on the figures' time axis."""
    start, stop = options.window_ms
    inside = (1e3 * times >= start - 1e-6) & (1e3 * times <= stop + 1e-6)
    if inside.sum() < 2:
        raise WindowError(
            f"figures.window_ms ({start:g} to {stop:g} ms) lies outside the data, which run from "
            f"{1e3 * times[0]:.0f} to {1e3 * times[-1]:.0f} ms."
        )
    return inside


def peak_latencies(peaks: pd.DataFrame | None, options: FigureOptions) -> dict[float, str]:
    """The latencies of the options, or else of a table of peaks, each with its peak's name."""
    if options.latencies_ms or peaks is None:
        return {ms / 1e3: "" for ms in options.latencies_ms}
    present = peaks.dropna(subset="latency_ms").sort_values("latency_ms")
    rows = present.to_dict("records")
    return {r["latency_ms"] / 1e3: f"{r['peak']}{'†' * bool(r.get('too_early'))}" for r in rows}


def latency_label(latency: float, peak: str = "", separator: str = ", ") -> str:
    time = f"{number(1e3 * latency, 4 if abs(latency) >= 1 else 3)} ms"
    return f"{peak}{separator}{time}" if peak else time


def frame_samples(times: np.ndarray, most: int) -> np.ndarray:
    """Indices of at most `most` evenly spaced times, no closer than 2 ms."""
    step = max(np.ceil(len(times) / most), np.round(0.002 / np.diff(times).mean()))
    return np.arange(0, len(times), int(step))
