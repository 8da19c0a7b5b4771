"""Event-related spectral perturbation, inter-trial coherence and the natural frequency."""

import mne
import numpy as np
import xarray as xr

from tmsnet._core.threads import thread_map
from tmsnet.errors import InsufficientDataError, SettingsError, WindowError
from tmsnet.tep._options import TepOptions, TimeFrequencyOptions
from tmsnet.tep._signals import Eeg, Window, local_indices, trial_eeg
from tmsnet.tep._wavelets import Wavelets

_MIN_TRIALS = 10
_OUTPUT_RATE_HZ = 200.0
_EARLIEST_BASELINE_MS = -600.0
_MIN_BASELINE_MS = 50.0
_MIN_PEAK_SE = 3.0


def time_frequency(epochs: mne.BaseEpochs, options: TepOptions | None = None) -> xr.Dataset:
    """ERSP and inter-trial coherence by Morlet wavelets.

    Parameters
    ----------
    epochs
        The trials.
    options
        The frequencies, wavelets, windows and channels in `time_frequency`, and `site`.

    Returns
    -------
    xarray.Dataset
        `ersp` (dB against the baseline) and `itc` (0 to 1) run over `channel`, `freq` (Hz) and
        `time` (s), without the ends of the epoch where the longest wavelet does not fit.
        `response_db` is the ERSP by frequency around the site in
        `options.time_frequency.window_ms`, and `response_se_db` its standard error over trials. The
        attributes are `n_trials, n_cycles, baseline_ms, window_ms`.

    Raises
    ------
    InsufficientDataError
        If there are fewer than 10 trials, or a channel is flat in one.
    WindowError
        If the epochs are too short for the windows and the longest wavelet.
    SettingsError
        If the frequencies pass the data's low-pass or Nyquist frequency, or the site is not a good
        EEG channel.
    """
    options = options or TepOptions()
    settings = options.time_frequency
    eeg = trial_eeg(epochs, at_least=_MIN_TRIALS, purpose="Time-frequency analysis")
    freqs = _frequencies(eeg, settings)
    usable_ms, baseline_ms = _windows(eeg, settings)
    step = max(1, int(eeg.sfreq // _OUTPUT_RATE_HZ))
    usable = _decimated(eeg, usable_ms, "tep.time_frequency.range_hz", step)
    baseline = _decimated(eeg, baseline_ms, "tep.time_frequency.baseline_ms", step)
    response = _decimated(eeg, settings.window_ms, "tep.time_frequency.window_ms", step)
    local = local_indices(eeg, options)
    rows = local if settings.channels == "local" else np.arange(len(eeg.names))

    wavelets = Wavelets(len(eeg.times), eeg.sfreq, freqs, settings.n_cycles, step)

    def measure(row: int) -> tuple[np.ndarray, ...]:
        if not np.ptp(eeg.data[:, row], axis=-1).all():
            raise InsufficientDataError(
                f"{eeg.names[row]} is flat in some trials, so it has no phase. Mark it as bad."
            )
        powers, phases, at_rest, responding = [], [], [], []
        for coefficients in wavelets.transform(eeg.data[:, row]):
            power = coefficients.real**2 + coefficients.imag**2
            powers.append(power[:, usable].mean(axis=0))
            phases.append(
                np.mean(coefficients[:, usable] * (1 / np.sqrt(power[:, usable])), axis=0)
            )
            at_rest.append(power[:, baseline].mean(axis=1))
            responding.append(power[:, response].mean(axis=1))
        reference = np.mean(at_rest, axis=1)
        return (
            10 * np.log10(powers / reference[:, None]),
            np.minimum(np.abs(phases), 1),
            np.transpose(at_rest) / reference,
            np.transpose(responding) / reference,
        )

    by_channel = thread_map(measure, rows.tolist(), "Time-frequency analysis")
    ersp, itc, before, after = (np.array(part, float) for part in zip(*by_channel, strict=True))
    near = np.isin(rows, local)
    rise_db, error_db = _rise(before[near].mean(axis=0), after[near].mean(axis=0))

    maps = ("channel", "freq", "time")
    return xr.Dataset(
        {
            "ersp": (maps, ersp, {"units": "dB"}),
            "itc": (maps, itc),
            "response_db": ("freq", rise_db),
            "response_se_db": ("freq", error_db),
        },
        {
            "channel": [eeg.names[row] for row in rows],
            "freq": freqs,
            "time": eeg.times[::step][usable],
        },
        {
            "n_trials": len(eeg.data),
            "n_cycles": settings.n_cycles,
            "baseline_ms": list(baseline_ms),
            "window_ms": list(settings.window_ms),
        },
    )


def natural_frequency(maps: xr.Dataset) -> float:
    """The frequency at which the ERSP around the site peaks.

    Parameters
    ----------
    maps
        From `time_frequency`, with `response_db` and `response_se_db` over `freq` alone.

    Returns
    -------
    float
        In hertz.

    Raises
    ------
    InsufficientDataError
        If power does not rise by 3 standard errors at its peak, or peaks at an end of the range.
    """
    rise, freqs = maps["response_db"].to_numpy(), maps["freq"].to_numpy()
    peak = int(np.argmax(rise))
    if not rise[peak] > _MIN_PEAK_SE * maps["response_se_db"].to_numpy()[peak]:
        raise InsufficientDataError(
            f"Power does not rise above the baseline by {_MIN_PEAK_SE:g} standard errors at its "
            "peak, so there is no natural frequency."
        )
    if peak in (0, len(freqs) - 1):
        raise InsufficientDataError(
            f"The ERSP is largest at {freqs[peak]:g} Hz, the end of its range, so its peak may lie "
            "outside. Widen tep.time_frequency.range_hz."
        )
    return float(freqs[peak])


def _frequencies(eeg: Eeg, settings: TimeFrequencyOptions) -> np.ndarray:
    low, high = settings.range_hz
    limit = min(eeg.sfreq / 2, eeg.info["lowpass"])
    if high > limit:
        raise SettingsError(
            f"The data hold nothing above {limit:g} Hz. Lower the end of "
            f"tep.time_frequency.range_hz from {high:g} Hz."
        )
    return np.arange(low, high + settings.step_hz / 1e3, settings.step_hz)


def _windows(eeg: Eeg, settings: TimeFrequencyOptions) -> tuple[Window, Window]:
    """The span in which every wavelet fits to two SD of its envelope, and the baseline."""
    margin = 2e3 * settings.n_cycles / (2 * np.pi * settings.range_hz[0])
    usable = (eeg.times[0] * 1e3 + margin, eeg.times[-1] * 1e3 - margin)
    if settings.baseline_ms == "auto":
        start = max(usable[0], min(_EARLIEST_BASELINE_MS, -2 * margin))
        baseline = (min(start, -margin - _MIN_BASELINE_MS), -margin)
    else:
        baseline = settings.baseline_ms
    first, last = min(baseline[0], settings.window_ms[0]), max(baseline[1], settings.window_ms[1])
    if first < usable[0] or last > usable[1]:
        raise WindowError(
            f"Wavelets down to {settings.range_hz[0]:g} Hz need epochs from {first - margin:.0f} "
            f"to {last + margin:.0f} ms, and these run from {eeg.times[0] * 1e3:.0f} to "
            f"{eeg.times[-1] * 1e3:.0f} ms. Use longer epochs, or raise the start of "
            "tep.time_frequency.range_hz."
        )
    return usable, (float(baseline[0]), float(baseline[1]))


def _decimated(eeg: Eeg, window_ms: Window, setting: str, step: int) -> slice:
    samples = eeg.window(window_ms, setting)
    start, stop = -(-samples.start // step), -(-samples.stop // step)
    return slice(start, max(stop, start + 1))


def _rise(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of mean (trial, freq) powers in dB, and its standard error by the delta method."""
    change = after / after.mean(axis=0) - before / before.mean(axis=0)
    error = change.std(axis=0, ddof=1) / np.sqrt(len(change))
    return 10 * np.log10(after.mean(axis=0) / before.mean(axis=0)), 10 / np.log(10) * error
