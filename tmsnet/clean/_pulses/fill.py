"""Measuring how long the pulse and the recharge spoil the signal, and filling those stretches."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet.clean._data.arrays import (
    PulseLocked,
    Recording,
    Window,
    between,
    duplicate,
    get_trials,
    good_eeg,
    require_pulse_locked,
    runs,
    seconds,
    with_trials,
)
from tmsnet.clean._data.reader import Reader
from tmsnet.clean._options import FillOptions, PulseOptions
from tmsnet.clean._pulses.bridge import bridge, fill_window
from tmsnet.clean._pulses.detection import Pulses, locate_pulses
from tmsnet.clean._pulses.spikes import flat_gaps, sharpness
from tmsnet.clean._records import StepRecord, span_ms
from tmsnet.errors import WindowError

USUAL_WINDOW = (-0.002, 0.010)
_LONGEST_RINGING = 0.008  # s; what is still sharp after this is muscle
_LONGEST_TWITCH = 0.015  # s; filling further would take the first peaks of the response
_LONGEST_SATURATION = 0.02  # s; a channel that takes longer to recover is given up
_LEFT_OF_PULSE = 200e-6  # V, of the second difference
_RAIL = 500e-6  # V from the baseline, beyond which a constant signal is saturated


@dataclass(frozen=True)
class PulseExtent:
    """When the artifact of a pulse begins and ends, in seconds from the pulse."""

    start: float
    pulse_end: float
    """The end of the pulse itself: its ringing, saturation or hold."""
    sharp_end: float
    """The time by which the signal is as smooth again as before the pulse."""

    @property
    def window(self) -> Window:
        """The stretch to fill if nothing else removes the artifact."""
        return self.start, max(self.sharp_end, USUAL_WINDOW[1])


@one_blas_thread()
def fill_pulses(
    inst: Recording, options: FillOptions | None = None, *, pulses: PulseOptions | None = None
) -> tuple[Recording, StepRecord]:
    """Replace the pulse artifact in the EEG channels by a smooth bridge.

    Do this before any filter or resampling, which would spread the pulse.

    Parameters
    ----------
    inst
        Continuous data, trials or an average, in V. Continuous data are loaded whole.
    options
        The window and the kind of bridge. With `window_ms="auto"` the window is measured, and data
        without an artifact are left as they are.
    pulses
        How pulses are found.

    Returns
    -------
    cleaned : mne.io.Raw, mne.Epochs or mne.Evoked
        A copy with the pulses filled.
    record : StepRecord
        If they were filled, its details have `window_ms` and `method`.

    Raises
    ------
    WindowError
        If `options.window_ms`, or data that are already cut, do not span the pulse.
    InputError
        If there is no good EEG channel, or no pulse is found.
    """
    options, reader = options or FillOptions(), Reader(inst)
    picks = good_eeg(reader.info)
    found = locate_pulses(reader, pulses or PulseOptions())
    window = None
    if isinstance(options.window_ms, tuple):
        window = user_window(options.window_ms)
    elif options.window_ms == "auto" and found.has_artifact:
        window = measure_extent(reader, found, picks).window
    if window is None:
        return inst.copy(), describe_fill(None, options)
    data = get_trials(reader.inst, picks, finite=False)
    first, last = (reader.samples(edge) for edge in window)
    # Pulses too close for a bridge to rest between them share one.
    for group in np.split(
        found.every, 1 + np.flatnonzero(np.diff(found.every) > 2 * (last - first))
    ):
        trial, sample = divmod(group[0], data.shape[2])
        stop = sample + np.ptp(group) + last + 1
        bridge(data[trial], sample + first, stop, options.method, reader.sfreq)
    return with_trials(reader.inst, picks, data), describe_fill(window, options)


def user_window(window_ms: Window) -> Window:
    """The user's fill window in seconds, which must hold the pulse."""
    if not window_ms[0] <= 0 < window_ms[1]:
        raise WindowError(
            f"clean.fill.window_ms is {list(window_ms)}, and must span the pulse at 0 ms."
        )
    return seconds(window_ms)


def describe_fill(window: Window | None, options: FillOptions) -> StepRecord:
    """The record of filling `window`."""
    if window is None:
        reason = "filling was off" if options.window_ms == "none" else "no artifact was found at it"
        return StepRecord("fill", False, f"The pulse was not filled, as {reason}.")
    summary = f"The pulse was replaced from {span_ms(window)} by {options.method} interpolation."
    details: CleaningStepDetails = {
        "window_ms": [round(1e3 * edge, 3) for edge in window],
        "method": options.method,
    }
    return StepRecord("fill", True, summary, details)


def check_pulse_is_gone(epochs: PulseLocked) -> str:
    """A sentence on what is left of the pulse in the trials, or "" if nothing."""
    data, times, picks = epochs.get_data(copy=False), epochs.times, good_eeg(epochs.info)
    near = np.flatnonzero(between(times, -0.06, 0.06))
    some = data[:: -(-len(data) // 40), :, near][:, picks]
    bends = np.abs(np.diff(some - np.median(some, axis=1, keepdims=True) * (len(picks) > 2), 2))
    # A pulse that jitters against its marker is in every trial, but at no one time.
    size = np.median(bends.max(axis=(1, 2)))
    if size < max(_LEFT_OF_PULSE, 10 * np.median(bends.max(axis=1))):
        return ""
    at = times[near][np.median(bends.max(axis=1).argmax(axis=1)).astype(int) + 1]
    return f"A sharp artifact remains at {1e3 * at:.0f} ms, with steps of {5e5 * size:.0f} µV."


def measure_extent(reader: Reader, pulses: Pulses, picks: np.ndarray) -> PulseExtent:
    """Measure the artifact on up to 40 trials, at the recording's own rate."""
    before, after = reader.samples(0.1), reader.samples(0.06)
    times = np.arange(-before, after + 1) / reader.sfreq
    shown = np.flatnonzero(pulses.trials["has_artifact"])
    levels, gaps, saturated = [], [], []
    for trial in shown[:: -(-len(shown) // 40)]:
        zero, group = pulses.samples[trial], pulses.groups[trial]
        data = reader.around(picks, zero, -before, after)
        level = sharpness(data, slice(before - 2))
        held = [times[[a, b - 1]] for a, b in flat_gaps(data, level, reader.sfreq)]
        held = [gap for gap in held if gap[0] < 0.005 and gap[1] > -0.002]
        gaps.append((held[0][0], held[-1][1]) if held else (0.0, 0.0))
        saturated.append(saturation_end(data, times))
        # The other pulses of a pair are filled in their own right.
        if group[0] < zero:
            level[: before - 1] = 1
        if (others := group[group > zero] - zero).size:
            level[before + others[0] - 1 :] = 1
        levels.append(level)

    level = np.median(levels, axis=0)
    peak = level[between(times, -0.002, 0.01)].max()
    ringing = _run_around_pulse(level > max(3, 0.02 * peak), times)
    sharp = _run_around_pulse(level > 2, times)
    recovery = np.percentile(saturated, 80, axis=0)
    pulse_end = max(
        min(ringing[1], _LONGEST_RINGING),
        np.max(gaps),
        recovery[recovery <= _LONGEST_SATURATION].max(initial=0),
    )
    sample = 1 / reader.sfreq
    start = min(USUAL_WINDOW[0], max(sharp[0], -0.01) - sample, np.min(gaps) - sample)
    pulse_end += max(sample, 0.001)
    sharp_end = max(pulse_end, min(sharp[1], _LONGEST_TWITCH))
    return PulseExtent(float(start), float(pulse_end), float(sharp_end))


def _run_around_pulse(above: np.ndarray, times: np.ndarray) -> Window:
    """The stretch around time 0 over which `above` holds, but for lapses of 2 ms."""
    width = 2 * max(1, round(0.001 / (times[1] - times[0]))) + 1
    closed = ndimage.binary_closing(above | between(times, 0, 0.001), np.ones(width))
    spans = times[runs(closed) - [0, 1]]
    return next(((a, b) for a, b in spans if a <= 0 <= b), (0.0, 0.0))


def saturated_samples(data: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Where (channel, time) data rest on their own extreme, far from the baseline."""
    data = np.nan_to_num(data)
    rest = np.median(data[:, times < 0], axis=1, keepdims=True)
    extreme = (data == data.max(axis=1, keepdims=True)) | (data == data.min(axis=1, keepdims=True))
    railed = extreme & (np.abs(data - rest) > _RAIL)
    railed[:, 1:] &= data[:, 1:] == data[:, :-1]
    return railed & (times >= 0)


def saturation_end(data: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The last time at which each channel is saturated, or 0."""
    return np.max(saturated_samples(data, times) * times, axis=1)


def fill_recharge(
    inst: PulseLocked, options: FillOptions | None = None, *, after: float = 0.02
) -> tuple[PulseLocked, StepRecord]:
    """Fill the spike that the stimulator's recharge leaves at a fixed time after each pulse.

    Parameters
    ----------
    inst
        Trials or an average, in V, with the pulse at time 0.
    options
        Its `recharge_ms` is the stretch to fill, and its `method` the kind of bridge.
    after
        With `recharge_ms="auto"`, the time in s from which the spike is looked for.

    Returns
    -------
    cleaned : mne.Epochs or mne.Evoked
        A copy, which is unchanged if no spike was found.
    record : StepRecord
        If any was filled, its details have `windows_ms`, a start and stop for each.

    Raises
    ------
    WindowError
        If `options.recharge_ms` lies outside the trials.
    InputError
        If the data are continuous, do not span the pulse, hold NaN or have no good EEG channel.
    """
    options = options or FillOptions()
    require_pulse_locked(inst, "Filling the recharge artifact")
    picks = good_eeg(inst.info)
    data = get_trials(inst, picks)
    windows = []
    if isinstance(options.recharge_ms, tuple):
        windows = [seconds(options.recharge_ms)]
        if not inst.times[0] < windows[0][0] < windows[0][1] < inst.times[-1]:
            raise WindowError("clean.fill.recharge_ms lies outside the trials.")
    elif options.recharge_ms == "auto":
        windows = _find_recharge(data, inst.times, after)
    if not windows:
        return duplicate(inst), StepRecord("recharge", False, "No recharge artifact was found.")
    for window in windows:
        fill_window(data, inst.times, window, options.method)
    summary = f"A recharge artifact was replaced from {' and '.join(map(span_ms, windows))}."
    details: CleaningStepDetails = {"windows_ms": np.round(1e3 * np.array(windows), 3).tolist()}
    return with_trials(inst, picks, data), StepRecord("recharge", True, summary, details)


def _find_recharge(data: np.ndarray, times: np.ndarray, after: float) -> list[Window]:
    """Brief spikes that stand out from their surroundings in the median trial."""
    sfreq = 1 / (times[1] - times[0])
    some = data[:: -(-len(data) // 30)]
    usual = np.array([np.median(one - one[:, :1], axis=0) for one in some.swapaxes(0, 1)])
    level = sharpness(usual)
    around = np.maximum(ndimage.median_filter(level, 2 * round(0.012 * sfreq) + 3), 1)
    windows = []
    for start, stop in runs(ndimage.binary_closing(level > 1.5 * around, np.ones(3))):
        inside = times[start] >= after and stop < len(times) - 3
        if inside and (level / around)[start:stop].max() > 3:
            size = np.abs(np.diff(usual[:, start - 2 : stop], 2)).max()
            if size > 5e-6 and stop - start <= 0.015 * sfreq + 2:
                windows.append((float(times[start - 1]), float(times[stop])))
    return windows if len(windows) <= 3 else []  # more than that is not a stimulator's doing
