"""The last steps of every recipe: filters, rate, reference and baseline."""

import mne
import numpy as np
from scipy import signal

from tmsnet._core.details import CleaningStepDetails
from tmsnet.clean._data.arrays import Recording, Window, between, is_continuous, seconds
from tmsnet.clean._data.in_place import is_spare, trials_like
from tmsnet.clean._finishing.filters import band_pass, sample_at, updated_info
from tmsnet.clean._options import CleanOptions
from tmsnet.clean._pulses.epoching import time_grid
from tmsnet.clean._records import StepRecord, span_ms
from tmsnet.errors import SettingsError, WindowError

_LOWPASS = 80.0
_SFREQ = 500.0
_BASELINE = 0.1  # s


def output_rate(inst: Recording, options: CleanOptions, working_rate: float) -> float:
    """The sampling rate of the result."""
    if options.sfreq_hz != "auto":
        if options.sfreq_hz > inst.info["sfreq"]:
            raise SettingsError(
                f"clean.sfreq_hz is above the recording's own {inst.info['sfreq']:g} Hz."
            )
        return options.sfreq_hz
    if options.recipe == "none" or (options.recipe == "auto" and isinstance(inst, mne.Evoked)):
        return working_rate
    if isinstance(options.lowpass_hz, float):
        return min(working_rate, max(_SFREQ, 4 * options.lowpass_hz))
    return working_rate if options.lowpass_hz == "none" else min(working_rate, _SFREQ)


def filter_and_resample(
    epochs: mne.BaseEpochs, options: CleanOptions, sfreq: float, window: Window
) -> tuple[mne.BaseEpochs, StepRecord]:
    """Filter the padded trials, and keep `window` of them at `sfreq`."""
    data, own_rate = epochs.get_data(copy=False), epochs.info["sfreq"]
    low = None if options.highpass_hz == "none" else options.highpass_hz
    high = _lowpass(data, epochs.info, options, sfreq)
    if low and low >= (high or sfreq / 2):
        raise SettingsError("clean.highpass_hz must be below clean.lowpass_hz.")
    out = in_band(epochs, (low, high), sfreq, window)
    times = out.times
    done = [f"high-passed at {low:g} Hz"] if low else []
    done += [f"low-passed at {high:g} Hz"] if high else []
    summary = "The data were not filtered, and"
    if done:
        summary = f"The data were {' and '.join(done)} (zero-phase Butterworth), and"
    summary += f" were kept from {span_ms((times[0], times[-1]))} at {sfreq:g} Hz."
    details: CleaningStepDetails = {"highpass_hz": low, "lowpass_hz": high, "sfreq_hz": sfreq}
    return out, StepRecord("filter", bool(done) or sfreq != own_rate, summary, details)


def in_band(
    epochs: mne.BaseEpochs, band: tuple[float | None, float | None], sfreq: float, window: Window
) -> mne.BaseEpochs:
    """Filtered trials at another rate."""
    data, (low, high) = epochs.get_data(copy=not is_spare(epochs)), band
    band_pass(data, epochs.info["sfreq"], low, high)
    window = max(window[0], epochs.times[0]), min(window[1], epochs.times[-1])
    times = time_grid(window, sfreq) / sfreq
    info = updated_info(epochs.info, sfreq, low, high)
    return trials_like(epochs, sample_at(data, epochs.times, times), info, tmin=times[0])


def _lowpass(data: np.ndarray, info: mne.Info, options: CleanOptions, sfreq: float) -> float | None:
    if isinstance(options.lowpass_hz, float):
        if options.lowpass_hz > 0.4 * sfreq:
            raise SettingsError(
                f"clean.lowpass_hz can be at most {0.4 * sfreq:g} Hz at {sfreq:g} samples a second."
            )
        return options.lowpass_hz
    against_aliasing = 0.3 * sfreq if sfreq < info["sfreq"] else None
    if options.lowpass_hz == "none" or options.recipe == "none":
        return against_aliasing
    if options.recipe == "auto" and _is_smooth(data, info, min(_LOWPASS, sfreq / 2)):
        return None
    return _LOWPASS if 0.4 * sfreq >= _LOWPASS else against_aliasing


def _is_smooth(data: np.ndarray, info: mne.Info, freq: float) -> bool:
    """Whether data were low-passed at `freq`, or are an average with next to nothing above it."""
    if info["lowpass"] <= freq or len(data) > 1:
        return bool(info["lowpass"] <= freq)
    freqs, power = signal.periodogram(data[0], info["sfreq"], "hann", detrend="linear")
    return bool(power[:, freqs > freq].sum() < 1e-3 * power[:, freqs >= 4].sum())


def choose_baseline(
    inst: Recording, epochs: mne.BaseEpochs, options: CleanOptions, end: float
) -> Window | None:
    """The baseline window in seconds. `end` is when the first pulse's artifact begins."""
    times = epochs.times
    if isinstance(options.baseline_ms, tuple):
        window = seconds(options.baseline_ms)
        if window[0] < times[0] - 1 / epochs.info["sfreq"] or not between(times, *window).any():
            raise WindowError(
                f"clean.baseline_ms lies outside the trials, {span_ms((times[0], times[-1]))}."
            )
        return max(window[0], times[0]), min(window[1], times[-1])
    if options.baseline_ms == "none":
        return None
    own = None if is_continuous(inst) else inst.baseline
    if own is not None and own[1] <= 0 and between(times, own[0], min(own[1], end)).sum() > 1:
        return max(own[0], times[0]), min(own[1], end)
    if isinstance(inst, mne.Evoked) and options.recipe != "basic" and _is_level(epochs):
        return None
    return max(min(end + 0.002, 0) - _BASELINE, times[0]), max(end, times[0])


def _is_level(average: mne.BaseEpochs) -> bool:
    """Whether an average already rests on zero before the pulse."""
    data, times = average.get_data()[0], average.times
    offset = data[:, times < 0].mean(axis=1).std()
    return bool(offset < 0.1 * data[:, between(times, 0.02, 0.3)].std())


def set_reference(
    epochs: mne.BaseEpochs, baseline: Window | None
) -> tuple[mne.BaseEpochs, StepRecord]:
    """Set the average reference and the baseline, in place."""
    summary = "The only EEG channel kept its own reference"
    if len(epochs.ch_names) > 1:
        if idle := [i for i, proj in enumerate(epochs.info["projs"]) if not proj["active"]]:
            epochs.del_proj(idle)
        epochs.set_eeg_reference("average", verbose="warning")
        summary = "Channels were referred to their average"
    if baseline is not None:
        epochs.apply_baseline(baseline, verbose="warning")
        summary += f", and the mean from {span_ms(baseline)} was subtracted"
    details: CleaningStepDetails = {
        "baseline_ms": baseline and [round(1e3 * float(edge), 3) for edge in baseline]
    }
    return epochs, StepRecord("reference", True, summary + ".", details)
