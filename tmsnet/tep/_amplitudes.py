"""Mean field power, mean amplitudes in windows, and the power of each channel."""

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet.errors import InsufficientDataError, SettingsError, WindowError
from tmsnet.tep._options import TepOptions
from tmsnet.tep._signals import Eeg, Window, after_fill, average_eeg, local_indices, named_traces


def gmfp(evoked: mne.Evoked) -> xr.DataArray:
    """Global mean field power: the SD over good EEG channels.

    Parameters
    ----------
    evoked
        The average, in volts.

    Returns
    -------
    xarray.DataArray
        In volts, over `time` in seconds.

    Raises
    ------
    InsufficientDataError
        If there are fewer than two good EEG channels, or all are flat.
    NonFiniteError
        If a good channel holds NaN or infinity.
    """
    eeg = average_eeg(evoked)
    return _over_time(field_power(eeg.data), eeg, "gmfp")


def lmfp(evoked: mne.Evoked, options: TepOptions | None = None) -> xr.DataArray:
    """Local mean field power: the SD over the nine electrodes around the site.

    Parameters
    ----------
    evoked
        The average, in volts. If it has nine good EEG channels or fewer, all are used.
    options
        `site`, the electrode under the coil.

    Returns
    -------
    xarray.DataArray
        In volts, over `time` in seconds. `attrs["channels"]` names the electrodes, the site first.

    Raises
    ------
    SettingsError
        If the site is not a good EEG channel.
    InputError
        If the electrodes have neither positions nor 10-05 names, or as for `gmfp`.
    """
    eeg = average_eeg(evoked)
    rows = local_indices(eeg, options or TepOptions())
    power = _over_time(field_power(eeg.data[rows]), eeg, "lmfp")
    return power.assign_attrs(channels=[eeg.names[row] for row in rows])


def mean_amplitudes(
    evoked: mne.Evoked, options: TepOptions | None = None, *, fill_window: Window | None = None
) -> pd.DataFrame:
    """The mean of the GMFP, and of each chosen channel and group, in windows of time.

    Parameters
    ----------
    evoked
        The average, in volts.
    options
        `windows_ms`, which exclude their end, `channels` and `groups`.
    fill_window
        The start and end in s of the samples that were filled in across the pulse.

    Returns
    -------
    pandas.DataFrame
        `channel, start_ms, stop_ms, amplitude_uv`. `channel` is "GMFP", a channel or a group.

    Raises
    ------
    WindowError
        If a window reaches outside the epoch, or overlaps `fill_window`, where samples are made up.
    SettingsError
        If a chosen channel is not a good EEG channel, or a group's name is taken.
    """
    options = options or TepOptions()
    eeg = average_eeg(evoked)
    traces = {"GMFP": field_power(eeg.data), **named_traces(eeg, options)}
    rows = []
    for window_ms in options.windows_ms:
        samples = recorded_window(eeg, window_ms, "tep.windows_ms", fill_window)
        rows += [(name, *window_ms, trace[samples].mean() * 1e6) for name, trace in traces.items()]
    return pd.DataFrame(rows, columns=["channel", "start_ms", "stop_ms", "amplitude_uv"])


def channel_power(
    evoked: mne.Evoked, options: TepOptions | None = None, *, fill_window: Window | None = None
) -> pd.DataFrame:
    """Each good EEG channel's mean square in a window.

    Parameters
    ----------
    evoked
        The average, in volts.
    options
        `late.power_window_ms`.
    fill_window
        The start and end in s of the samples that were filled in across the pulse. Only the part of
        the window after it is used.

    Returns
    -------
    pandas.DataFrame
        `channel, power_uv2, relative_power`: in µV², and as a share of the largest channel's.

    Raises
    ------
    WindowError
        If the window is empty or reaches outside the epoch.
    InsufficientDataError
        If every channel is zero in it.
    """
    window_ms = after_fill((options or TepOptions()).late.power_window_ms, fill_window)
    eeg = average_eeg(evoked)
    power = np.square(eeg.data[:, eeg.window(window_ms, "tep.late.power_window_ms")]).mean(axis=1)
    if not power.any():
        raise InsufficientDataError("Every channel is zero in tep.late.power_window_ms.")
    return pd.DataFrame(
        {"channel": eeg.names, "power_uv2": power * 1e12, "relative_power": power / power.max()}
    )


def power_histogram(power: pd.DataFrame, *, n_bins: int = 10) -> pd.DataFrame:
    """Count channels by their relative power.

    Parameters
    ----------
    power
        A table from `channel_power`.
    n_bins
        The number of equal bins from 0 to 1.

    Returns
    -------
    pandas.DataFrame
        A row for each bin: `low, high, n_channels`. Only the last bin includes its `high`.

    Raises
    ------
    SettingsError
        If `n_bins` is below 1.
    """
    if n_bins < 1:
        raise SettingsError(f"n_bins must be at least 1, not {n_bins}.")
    counts, edges = np.histogram(power["relative_power"], bins=np.arange(n_bins + 1) / n_bins)
    return pd.DataFrame({"low": edges[:-1], "high": edges[1:], "n_channels": counts})


def field_power(data: np.ndarray) -> np.ndarray:
    if len(data) < 2:
        raise InsufficientDataError("Mean field power needs at least two good EEG channels.")
    return data.std(axis=0)


def recorded_window(eeg: Eeg, window_ms: Window, setting: str, fill_window: Window | None) -> slice:
    """The samples of a window that must hold no filled-in ones."""
    if fill_window is not None:
        start, stop = np.round(np.multiply(fill_window, 1e3), 6)
        if window_ms[0] < stop and window_ms[1] > start:
            raise WindowError(
                f"The window {window_ms[0]:g} to {window_ms[1]:g} ms overlaps the pulse, which was "
                f"filled in from {start:g} to {stop:g} ms. Start it later in {setting}."
            )
    return eeg.window(window_ms, setting)


def _over_time(values: np.ndarray, eeg: Eeg, name: str) -> xr.DataArray:
    return xr.DataArray(values, {"time": eeg.times.copy()}, "time", name, {"units": "V"})
