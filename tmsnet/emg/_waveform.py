"""The amplitude and onset of the response in prepared sweeps."""

import numpy as np
from scipy import interpolate

from tmsnet.emg._sweeps import Sweeps

_FINE_RATE_HZ = 2500.0
_EARLIEST_ONSET_S = 0.005
_LEVEL_SPAN_S = 0.01
# The response has surely begun once it passes both of these,
_SURE_SHARE, _SURE_SD = 0.1, 5.0
# and it began where it last left both of these.
_ONSET_SHARE, _ONSET_SD = 0.005, 2.0


def amplitudes(sweeps: Sweeps) -> np.ndarray:
    """Peak to peak in the window, in volts. At low rates, peaks between samples are restored."""
    data, times = sweeps.data[:, sweeps.window], sweeps.times[sweeps.window]
    if (times[1] - times[0]) * _FINE_RATE_HZ > 1:
        fine = np.linspace(times[0], times[-1], 5 * len(times) - 4)
        data = interpolate.CubicSpline(times, data, axis=1)(fine)
    return np.ptp(data, axis=1)


def background_amplitudes(sweeps: Sweeps) -> np.ndarray:
    """Peak to peak, in volts, in as much of the background as the window is long; or zeros."""
    if sweeps.background is None:
        return np.zeros(len(sweeps.data))
    length = sweeps.window.stop - sweeps.window.start
    return np.ptp(sweeps.data[:, sweeps.background][:, -length:], axis=1)


def response_size(sweeps: Sweeps) -> float:
    """The mean amplitude in volts beyond that of the background."""
    return float(np.mean(amplitudes(sweeps) - background_amplitudes(sweeps)))


def peaks_on_edge(sweeps: Sweeps) -> np.ndarray:
    """Which trials swing furthest in the window's first or last sample, as drift and tails do."""
    data = sweeps.data[:, sweeps.window]
    furthest = np.abs(data - np.median(data, axis=1, keepdims=True)).argmax(axis=1)
    return (furthest == 0) | (furthest == data.shape[1] - 1)


def onset(sweeps: Sweeps, trial: int) -> float:
    """When the first phase of the response leaves the level before it, in seconds; or NaN."""
    trace, times, window = sweeps.data[trial], sweeps.times, sweeps.window
    noise = np.nan_to_num(sweeps.noise[trial])
    earliest = min(int(np.searchsorted(times, _EARLIEST_ONSET_S)), window.start)
    span = max(3, round(_LEVEL_SPAN_S / (times[1] - times[0])))

    def lead_up(sample: int) -> slice:
        return slice(max(earliest, sample - span), sample + 1)

    size = np.abs(trace[window] - np.median(trace[lead_up(window.start)]))
    if size.max() <= _SURE_SD * noise:
        return np.nan
    inside = window.start + int(np.argmax(size >= max(_SURE_SHARE * size.max(), _SURE_SD * noise)))
    rising, when = trace[lead_up(inside)], times[lead_up(inside)]
    rising = rising - np.median(rising)
    rising *= np.sign(rising[-1])
    margin = max(_ONSET_SHARE * size.max(), _ONSET_SD * noise)
    if rising[-1] <= margin:  # a slow swing, with no onset to speak of
        return np.nan
    last = np.flatnonzero(rising <= margin)[-1]
    return float(np.interp(margin, rising[last : last + 2], when[last : last + 2]))
