"""ROI series made ready for a model: checked, cropped, decimated and standardised."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.signal import resample_poly

from tmsnet._core.warning_kinds import warn
from tmsnet.connectivity._models.estimators import as_trials, standardised
from tmsnet.connectivity._options import ConnectivityOptions
from tmsnet.errors import InputError, InsufficientDataError, SettingsError, WindowError

_OVERSAMPLING = 3  # the model's rate over the highest frequency analysed
_LEAD_IN = 0.2  # s before the reported times, in which adaptive filters settle
_MIN_SAMPLES = 8
# The automatic baseline, in s. Filters spread the response back, and spoil a trial's edge.
_EARLIEST, _CLEAR_OF_PULSE, _CLEAR_OF_EDGE = -0.8, 0.05, 0.02


@dataclass(frozen=True)
class Series:
    """Standardised ROI series at the model's rate."""

    trials: np.ndarray
    """(trial, roi, time)"""
    names: list[str]
    times: np.ndarray
    sfreq: float
    highest: float
    """The highest frequency in Hz that the series carry."""
    measured: np.ndarray
    """False at the samples that were interpolated across the pulse."""
    reported: np.ndarray
    """The samples at which results are given."""
    baseline: "Series | None" = None
    """The same trials before the pulse, on the same scale."""
    no_baseline: str = ""
    """Why there is none."""


def prepare_series(
    series: xr.DataArray,
    options: ConnectivityOptions,
    *,
    fill_window: tuple[float, float] | None,
    lowpass: float | None,
    on_average: bool,
) -> Series:
    """Keep the reported times and, for trials, the margins that windows and filters need."""
    trials, names, times, sfreq = unpack_series(series)
    highest = min(lowpass or np.inf, sfreq / 2)
    step = _decimation(sfreq, highest, options)
    trials, times = decimate(trials, times, step, is_smooth=highest <= 0.4 * sfreq / step)
    sfreq /= step

    measured = np.ones(len(times), dtype=bool)
    if fill_window is not None:
        measured = (times < fill_window[0]) | (times > fill_window[1])
    reported = _reported(times, measured, sfreq, options.window_ms)
    start, stop = times[reported][[0, -1]]
    if not on_average:
        margin = (options.model.width_ms + options.model.max_delay_ms) / 1000
        start, stop = start - max(_LEAD_IN, margin), stop + margin
    kept = (times >= start) & (times <= stop)
    prepared = Series(
        trials=standardised(trials[..., kept], names),
        names=names,
        times=times[kept],
        sfreq=sfreq,
        highest=min(highest, sfreq / 2),
        measured=measured[kept],
        reported=np.flatnonzero(reported[kept]),
    )
    if on_average:
        return replace(prepared, no_baseline="An average has no trials to test against.")
    before, reason = _baseline(times, reported, min(0, (fill_window or [0])[0]), options)
    if reason:
        return replace(prepared, no_baseline=reason)
    centre, spread = (f(trials[..., kept], axis=(0, 2))[:, None] for f in (np.mean, np.std))
    baseline = replace(
        prepared,
        trials=(trials[..., before] - centre) / spread,
        times=times[before],
        measured=measured[before],
        reported=np.arange(before.sum()),
    )
    return replace(prepared, baseline=baseline)


def _baseline(
    times: np.ndarray, reported: np.ndarray, pulse: float, options: ConnectivityOptions
) -> tuple[np.ndarray, str]:
    """The baseline's samples, or the reason why there is none. `pulse` is when its gap begins."""
    if options.baseline_ms == "none":
        return ~reported, 'connectivity.baseline_ms is "none".'
    if times[reported][0] < 0:
        return ~reported, "connectivity.window_ms starts before the pulse."
    start, stop = max(_EARLIEST + pulse, times[0] + _CLEAR_OF_EDGE), pulse - _CLEAR_OF_PULSE
    if options.baseline_ms != "auto":
        start, stop = np.divide(options.baseline_ms, 1000)
        if stop > pulse:
            raise SettingsError(
                f"connectivity.baseline_ms must end before the pulse, by {1000 * pulse:g} ms."
            )
    before = (times >= start - 1e-6) & (times <= stop + 1e-6)
    step_ms = 1000 * (times[1] - times[0])
    held, needed = step_ms * before.sum(), options.model.width_ms + options.model.max_delay_ms
    if held >= needed + 2 * step_ms:
        return before, ""
    reason = (
        f"The trials start at {1000 * times[0]:.0f} ms and hold {held:.0f} ms of baseline, and the "
        f"test needs {needed + 2 * step_ms:.0f} ms."
    )
    if options.baseline_ms != "auto":
        raise WindowError(f"{reason} Widen connectivity.baseline_ms.")
    return before, f"{reason} Cut trials from -500 ms or earlier."


def count_trials(series: xr.DataArray) -> int:
    """The number of trials; one for an average."""
    if not isinstance(series, xr.DataArray) or set(series.dims) - {"trial"} != {"roi", "time"}:
        raise InputError(
            "ROI series must be an xarray.DataArray over (trial, roi, time) or (roi, time), as "
            "RoiFilter.apply returns. For a plain array, use tmsnet.connectivity.adtf."
        )
    return int(series.sizes.get("trial", 1))


def unpack_series(series: xr.DataArray) -> tuple[np.ndarray, list[str], np.ndarray, float]:
    trials = as_trials(series.transpose(..., "roi", "time").values)
    names = [str(name) for name in series["roi"].values]
    if len(names) < 2:
        raise InsufficientDataError("Connectivity needs at least two ROIs. Choose more ROIs.")
    if len(set(names)) < len(names):
        raise InputError("Two ROIs have the same name. Give each its own.")
    times = np.asarray(series["time"].values, dtype=float)
    steps = np.diff(times)
    even = len(steps) > 0 and steps.min() > 0 and np.ptp(steps) < 0.01 * steps.min()
    if "time" not in series.coords or not even:
        raise InputError("ROI series need a time coordinate in seconds, ascending in equal steps.")
    return trials, names, times, round(float(1 / steps.mean()), 3)


def _decimation(sfreq: float, highest: float, options: ConnectivityOptions) -> int:
    rate = options.model.rate_hz
    if rate == "native":
        return 1
    wanted = max(band[1] for band in [options.broadband_hz, *options.bands_hz.values()])
    lowest_rate = _OVERSAMPLING * min(wanted, highest) if rate == "auto" else rate
    return max(1, int(sfreq / lowest_rate + 1e-6))


def decimate(
    trials: np.ndarray, times: np.ndarray, step: int, *, is_smooth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Every `step`th sample, counted from the pulse, after a zero-phase filter if one is needed."""
    first = int(np.argmin(np.abs(times))) % step
    if is_smooth or step == 1:
        return trials[..., first::step], times[first::step]
    return resample_poly(trials[..., first:], 1, step, axis=-1, padtype="line"), times[first::step]


def _reported(
    times: np.ndarray, measured: np.ndarray, sfreq: float, window_ms: tuple[float, float]
) -> np.ndarray:
    start, stop = np.divide(window_ms, 1000)
    wanted = (times >= start - 1e-6) & (times <= stop + 1e-6)
    reported = wanted & measured
    if np.count_nonzero(reported) < _MIN_SAMPLES:
        raise WindowError(
            f"connectivity.window_ms ({window_ms[0]:g} to {window_ms[1]:g} ms) holds "
            f"{np.count_nonzero(reported)} measured samples at {sfreq:g} Hz, and a model needs "
            f"{_MIN_SAMPLES}. The data span {1000 * times[0]:g} to {1000 * times[-1]:g} ms: choose "
            "a longer window within them."
        )
    if np.any(np.diff(np.flatnonzero(reported)) > 1):
        raise SettingsError(
            "connectivity.window_ms spans the pulse, where samples are interpolated. Choose a "
            "window wholly before or after it."
        )
    first, last = times[reported][[0, -1]]
    if first > start + 1.5 / sfreq or last < stop - 1.5 / sfreq:
        warn(
            "range-narrowed",
            f"Connectivity covers {1000 * first:.0f} to {1000 * last:.0f} ms, the part of "
            "connectivity.window_ms that holds measured samples.",
        )
    return reported
