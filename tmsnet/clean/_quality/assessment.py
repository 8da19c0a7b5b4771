"""How large and how long a recording's artifacts are, before any cleaning."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import ndimage

from tmsnet._core.progress import track
from tmsnet._core.threads import one_blas_thread
from tmsnet.clean._artifacts.line_noise import detect_line, line_amplitude
from tmsnet.clean._data.arrays import Recording, between, names_of
from tmsnet.clean._data.reader import Reader
from tmsnet.clean._options import CleanOptions
from tmsnet.clean._pulses.detection import Pulses, locate_pulses, search_channels
from tmsnet.clean._pulses.realign import measure_delays
from tmsnet.clean._quality.advice import advise
from tmsnet.clean._records import QualityReport
from tmsnet.errors import InputError, InsufficientDataError

_WINDOW = (-0.01, 0.1)
_FAR = 500e-6  # V from the baseline; a repeated extreme nearer than this is chance
_EXPORT_LIMIT = 32.767e-3  # V: 16 bits at 1 µV a step


@one_blas_thread()
def assess_quality(
    inst: Recording, options: CleanOptions | None = None, *, intensities: ArrayLike | None = None
) -> QualityReport:
    """Measure the artifacts of a raw recording, or of its raw trials.

    It covers the pulse artifact's size and duration, saturation, clipping by an export, the offsets
    and their drift, the markers' timing and mains noise (Saladini and Turchiarulo 2025).

    Parameters
    ----------
    inst
        The recording, in V. EEG channels are measured, or EMG channels if there are no others.
    options
        Only `pulses` and `line.freq_hz` are used.
    intensities
        The stimulator's intensity in any unit, (trial,). With them it also finds the range over
        which the artifact grows in proportion.

    Returns
    -------
    QualityReport
        Tables by channel and by trial, the main figures, and advice.

    Raises
    ------
    InsufficientDataError
        If `intensities` has fewer than three levels.
    InputError
        If no pulse is found, or `intensities` does not have one value a trial.
    """
    reader, options = Reader(inst), options or CleanOptions()
    return measure_quality(reader, locate_pulses(reader, options.pulses), options, intensities)


def measure_quality(
    reader: Reader, pulses: Pulses, options: CleanOptions, intensities: ArrayLike | None = None
) -> QualityReport:
    """`assess_quality`, for pulses that have been found."""
    if intensities is not None and np.size(intensities) != len(pulses.samples):
        raise InputError(
            f"There are {np.size(intensities)} intensities for {len(pulses.samples)} trials. "
            "Give one a trial."
        )
    picks = mne.pick_types(reader.info, eeg=True, exclude=())
    picks = picks if len(picks) else search_channels(reader.info)
    names = names_of(reader.info, picks)
    artifacts = _measure_artifacts(reader, pulses, picks)
    freq, mains = _measure_mains(reader, pulses, picks, options)

    by_channel, by_trial = (artifacts.groupby(key, sort=False) for key in ("name", "trial"))
    channels = pd.DataFrame(
        {
            "peak_to_peak_uv": by_channel["peak_to_peak_uv"].median(),
            "duration_ms": by_channel["duration_ms"].median(),
            "saturated_percent": 100 * by_channel["saturated"].mean(),
            "clipped_percent": 100 * by_channel["clipped"].mean(),
            "offset_mv": by_channel["offset_mv"].median(),
            "offset_drift_uv_per_trial": 1e3 * by_channel["offset_mv"].agg(_slope),
            "mains_uv": pd.Series(1e6 * mains, names),
        }
    )
    trials = pulses.trials[["trial", "onset_s", "marker", "marker_lag_ms"]].assign(
        delay_ms=1e3 * measure_delays(reader, pulses) / reader.sfreq,
        peak_to_peak_uv=by_trial["peak_to_peak_uv"].max().to_numpy(),
        duration_ms=by_trial["duration_ms"].median().to_numpy(),
        n_saturated=by_trial["saturated"].sum().to_numpy(),
        n_clipped=by_trial["clipped"].sum().to_numpy(),
    )
    channels = channels.loc[names].rename_axis("name").reset_index()
    tables = {"channels": channels, "trials": trials, "artifacts": artifacts}
    summary = _summarise(channels, pulses, reader.sfreq, freq)
    if intensities is not None:
        tables["intensities"] = _linearity(trials["peak_to_peak_uv"], intensities)
        linear = tables["intensities"].query("linear")["intensity"]
        summary["linear_up_to"] = float(linear.max())
    return QualityReport(
        tables, summary, advise(tables, summary), mne.pick_info(reader.info, picks)
    )


def _measure_artifacts(reader: Reader, pulses: Pulses, picks: np.ndarray) -> pd.DataFrame:
    first, last = (reader.samples(edge) for edge in _WINDOW)
    times = np.arange(first, last + 1) / reader.sfreq
    rows = []
    for zero in track(pulses.samples, "Measuring artifacts"):
        data = reader.around(picks, zero, first, last)
        offset = data[:, times <= -0.002].mean(axis=1)
        data = np.where(np.isfinite(data), data, offset[:, None])
        high, low = data.max(axis=1), data.min(axis=1)
        at_high, at_low = (np.sum(data == edge[:, None], axis=1) for edge in (high, low))
        duration = _duration(data - offset[:, None], times, reader.sfreq)
        rows.append([offset, high, low, at_high, at_low, duration])
    offset, high, low, at_high, at_low, duration = np.array(rows).transpose(1, 0, 2)

    railed, clipped = np.zeros((2, *offset.shape), bool)
    for extreme, count in ((high, at_high), (-low, at_low)):
        # A limit shows as the very same extreme, reached again and again.
        at_limit = (extreme == np.fmax.reduce(extreme, axis=0)) & (high - low > _FAR)
        at_limit &= np.sum(count * at_limit, axis=0) >= 4
        railed |= at_limit
        clipped |= at_limit & (np.abs(extreme / _EXPORT_LIMIT - 1) < 1e-3)
    return pd.DataFrame(
        {
            "trial": np.repeat(pulses.trials["trial"].to_numpy(), len(picks)),
            "name": np.tile(names_of(reader.info, picks), len(offset)),
            "peak_to_peak_uv": 1e6 * (high - low).ravel(),
            "duration_ms": 1e3 * duration.ravel(),
            "offset_mv": 1e3 * offset.ravel(),
            "saturated": (railed & ~clipped).ravel(),
            "clipped": clipped.ravel(),
        }
    )


def _duration(data: np.ndarray, times: np.ndarray, sfreq: float) -> np.ndarray:
    """When the moving variance falls back under the mean + 3 SD of its values before the pulse."""
    # The published widths are 2 ms at 2 kHz and 0.6 ms at 16 kHz; a power law joins them.
    width = max(3, round(sfreq * 0.002 * (sfreq / 2000) ** (np.log(0.3) / np.log(8))))
    mean, square = (ndimage.uniform_filter1d(values, width) for values in (data, data**2))
    variance = square - mean**2
    before = variance[:, between(times, _WINDOW[0], -0.002)]
    limit = before.mean(axis=1) + 3 * before.std(axis=1)
    above = variance > limit[:, None] + 1e-18
    peak = np.argmax(np.where(between(times, -0.002, 0.01), variance, -1), axis=1)
    # A saturated amplifier is quiet, but has not recovered.
    stuck = (np.diff(data, prepend=np.nan) == 0) & (np.abs(data) > _FAR)
    settled = ~above & ~stuck & (np.arange(len(times)) >= peak[:, None])
    ends = np.where(settled.any(axis=1), times[settled.argmax(axis=1)], times[-1])
    ends = np.where(above[np.arange(len(data)), peak], ends.clip(0), 0)
    return np.where(np.isfinite(limit), ends, np.nan)


def _measure_mains(
    reader: Reader, pulses: Pulses, picks: np.ndarray, options: CleanOptions
) -> tuple[float | None, np.ndarray]:
    firsts = [group[0] for group in pulses.groups[:: -(-len(pulses.groups) // 20)]]
    room = int(np.median([first - reader.bounds(first)[0] for first in firsts]))
    span = -min(reader.samples(0.52), room), -reader.samples(0.02)
    if span[1] - span[0] < reader.samples(0.06):
        return None, np.full(len(picks), np.nan)
    quiet = np.nan_to_num([reader.around(picks, first, *span) for first in firsts])
    freq = options.line.freq_hz
    found = detect_line(quiet, reader.sfreq) if isinstance(freq, str) else freq
    return found, line_amplitude(quiet, reader.sfreq, found or reader.info["line_freq"] or 50.0)


def _slope(values: pd.Series) -> float:
    known = values.reset_index(drop=True).dropna()
    return float(np.polyfit(known.index, known, 1)[0]) if len(known) > 1 else np.nan


def _linearity(sizes: pd.Series, intensities: ArrayLike) -> pd.DataFrame:
    """R² of size on intensity as levels are added, and whether it has stayed at 0.95 or above."""
    table = sizes.groupby(np.asarray(intensities, float).ravel()).agg(["size", "mean"])
    if len(table) < 3:
        raise InsufficientDataError("The linear range needs trials at three or more intensities.")
    table = table.set_axis(["n_trials", "peak_to_peak_uv"], axis=1).rename_axis("intensity")
    table = table.reset_index()
    fit = table["intensity"].expanding(3).corr(table["peak_to_peak_uv"]) ** 2
    fit.iloc[2:] = fit.iloc[2:].fillna(0)  # a constant size follows no line
    return table.assign(r_squared=fit, linear=~(fit < 0.95).cummax())


def _summarise(
    channels: pd.DataFrame, pulses: Pulses, sfreq: float, line_freq: float | None
) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    found = pulses.record.details
    return {
        "n_trials": found["n_trials"],
        "n_with_artifact": found["n_with_artifact"],
        "n_unmarked": found["n_unmarked"],
        "sfreq_hz": sfreq,
        "worst_channel": str(channels["name"][channels["peak_to_peak_uv"].fillna(0).idxmax()]),
        "largest_peak_to_peak_uv": number(channels["peak_to_peak_uv"].max()),
        "median_duration_ms": number(channels["duration_ms"].median()),
        "longest_duration_ms": number(channels["duration_ms"].max()),
        "n_saturated_channels": int((channels["saturated_percent"] > 0).sum()),
        "n_clipped_channels": int((channels["clipped_percent"] > 0).sum()),
        "largest_offset_mv": number(channels["offset_mv"].abs().max()),
        "marker_lag_ms": found["marker_lag_ms"],
        "marker_jitter_ms": found["marker_jitter_ms"],
        "line_freq_hz": line_freq,
        "largest_mains_uv": number(channels["mains_uv"].max()),
    }
