"""Zero-phase filters and resampling, the same for every channel."""

import mne
import numpy as np
from scipy import interpolate, signal

from tmsnet._core.threads import thread_map

_KERNEL_REACH = 3  # output samples on each side


def decimation_reach(factor: int) -> int:
    """The input samples that `decimate` needs beyond its first and last output."""
    return _KERNEL_REACH * factor


def decimate(data: np.ndarray, factor: int, delay: float) -> np.ndarray:
    """Every `factor`th sample of (channel, time) data, taken `delay` samples later.

    The kernel is short, so that what is left of the pulse spreads by 3 ms at most. It protects
    the band below a fifth of the new rate.
    """
    reach = decimation_reach(factor)
    if factor == 1 and abs(delay) < 0.05:
        return data[:, reach:-reach]
    offsets = (np.arange(-reach, reach + 1) - delay) / factor
    taper = np.i0(6 * np.sqrt(np.clip(1 - (offsets / (_KERNEL_REACH + 0.5)) ** 2, 0, 1)))
    kernel = np.sinc(offsets) * taper
    windows = np.lib.stride_tricks.sliding_window_view(data, len(kernel), axis=1)
    return np.einsum("ctk,k->ct", windows[:, ::factor], kernel / kernel.sum())


def band_pass(data: np.ndarray, sfreq: float, low: float | None, high: float | None) -> None:
    """Filter (trial, channel, time) data in place, forwards and backwards (Butterworth)."""
    if low:
        # Mirrored, not inverted, ends: inversion would turn the last sample's noise into a step.
        sections = signal.butter(2, low, "highpass", fs=sfreq, output="sos")
        zero_phase(data, sections, "even", data.shape[2])
    if high:
        sections = signal.butter(4, high, fs=sfreq, output="sos")
        zero_phase(data, sections, "odd", round(5 * sfreq / high))


def zero_phase(data: np.ndarray, sections: np.ndarray, padding: str, length: int) -> None:
    """Apply second-order sections in place, a trial at a time."""

    def apply(trial: np.ndarray) -> None:
        trial[:] = signal.sosfiltfilt(
            sections, trial, padtype=padding, padlen=min(length, data.shape[2] - 1)
        )

    thread_map(apply, list(data))


def sample_at(data: np.ndarray, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Band-limited (trial, channel, time) data at other times."""
    places = (wanted - times[0]) / (times[1] - times[0])
    if np.allclose(places, np.round(places), rtol=0, atol=1e-4):
        return np.take(data, np.round(places).astype(int), axis=2)
    out = np.empty((*data.shape[:2], len(wanted)))
    for row, trial in zip(out, data, strict=True):
        row[:] = interpolate.make_interp_spline(times, trial, k=5, axis=1)(wanted)
    return out


def updated_info(
    info: mne.Info, sfreq: float, low: float | None = None, high: float | None = None
) -> mne.Info:
    """`info` at another rate and band. MNE lets only its own operations set these."""
    blank = mne.EvokedArray(np.zeros((info["nchan"], 64)), info, verbose="error")
    if low or high:
        design = {"order": 1, "ftype": "butter", "padlen": 0}
        blank.filter(low, high, picks="all", method="iir", iir_params=design, verbose="error")
    if sfreq != info["sfreq"]:
        blank.resample(sfreq, verbose="error")
    return blank.info
