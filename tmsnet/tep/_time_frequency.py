"""Maps of power and phase by time and frequency, and the natural frequency."""

import mne
import numpy as np
import xarray as xr

from tmsnet._core.threads import thread_map
from tmsnet.errors import InsufficientDataError, SettingsError, WindowError
from tmsnet.tep._options import TepOptions, TimeFrequencyOptions
from tmsnet.tep._signals import Eeg, Window, local_indices, trial_eeg
from tmsnet.tep._wavelets import Power, Wavelets, clear_cells, power_of, reach, squared

MIN_TRIALS = 10
_OUTPUT_RATE_HZ = 200.0
_EARLIEST_BASELINE_MS = -600.0
_MIN_BASELINE_MS = 50.0
_MIN_PEAK_SE = 3.0
_THETA_HZ = 4.0
_CONTINUED_FROM_HZ = 6.0  # the default start of the range; a higher one was chosen on purpose

VARIABLES = ("total_power", "evoked_power", "induced_power", "ppc")
"""The fields of `Power`, as datasets and tables name them."""


def time_frequency(
    epochs: mne.BaseEpochs,
    options: TepOptions | None = None,
    *,
    fill_window: Window | None = None,
    down_to_hz: float | None = None,
) -> xr.Dataset:
    """Total, evoked and induced power, phase consistency, ERSP and ITC, by Morlet wavelets.

    Parameters
    ----------
    epochs
        The trials.
    options
        The frequencies, wavelets, windows and channels in `time_frequency`, and `site`.
    fill_window
        The start and end in s of the samples that were filled in across the pulse.
    down_to_hz
        Continue the maps below the options' range, as far as the trials leave a baseline. The
        natural frequency is still sought within the range.

    Returns
    -------
    xarray.Dataset
        `ersp` (dB against the baseline) and `itc` (0 to 1) run over `channel`, `freq` (Hz) and
        `time` (s), without the ends of the epoch where the longest wavelet does not fit. So do
        `total_power`, `evoked_power` and `induced_power` (V²) and `ppc`, the pairwise phase
        consistency. These four do not lean with the number of trials, and are NaN where a wavelet
        reaches the pulse or an end of the epoch. `response_db` is the ERSP by frequency around the
        site in `options.time_frequency.window_ms`, and `response_se_db` its standard error over
        trials; both are NaN below the range. The attributes are `n_trials, n_cycles, baseline_ms,
        window_ms`.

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
    eeg = trial_eeg(epochs, at_least=MIN_TRIALS, purpose="Time-frequency analysis")
    in_range = _frequencies(eeg, settings)
    usable_ms, baseline_ms = _windows(eeg, settings)
    if down_to_hz is not None and not down_to_hz > 0:
        raise SettingsError(f"down_to_hz must be above zero, not {down_to_hz:g}.")
    low = in_range[0]
    below = np.arange(low, (down_to_hz or low) - 1e-6, -settings.step_hz)[:0:-1]
    below = below[allowed(eeg.times, below, settings, fill_window)]
    freqs = np.concatenate([below, in_range])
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
        powers, at_rest, responding = [], [], []
        for coefficients in wavelets.transform(eeg.data[:, row]):
            powers.append(power_of(coefficients[:, usable]))
            at_rest.append(squared(coefficients[:, baseline]).mean(axis=1))
            responding.append(squared(coefficients[:, response]).mean(axis=1))
        reference = np.mean(at_rest, axis=1)
        return (
            np.array(powers),
            reference,
            np.transpose(at_rest) / reference,
            np.transpose(responding) / reference,
        )

    by_channel = thread_map(measure, rows.tolist(), "Time-frequency analysis")
    kinds, at_rest, before, after = (np.array(p, float) for p in zip(*by_channel, strict=True))
    power, n = Power(*np.moveaxis(kinds, 2, 0)), len(eeg.data)
    clear = clear_cells(eeg.times, freqs, settings.n_cycles, fill_window)[:, ::step][:, usable]
    near = np.isin(rows, local)
    rise_db, error_db = _rise(before[near].mean(axis=0), after[near].mean(axis=0))
    rise_db[: len(below)] = error_db[: len(below)] = np.nan

    maps = ("channel", "freq", "time")
    return xr.Dataset(
        {
            "ersp": (maps, 10 * np.log10(power.total / at_rest[..., None]), {"units": "dB"}),
            "itc": (maps, np.sqrt(np.clip((power.ppc * (n - 1) + 1) / n, 0, 1))),
            **{
                name: (
                    maps,
                    np.where(clear, kind, np.nan),
                    {} if name == "ppc" else {"units": "V²"},
                )
                for name, kind in zip(VARIABLES, power, strict=True)
            },
            "response_db": ("freq", rise_db),
            "response_se_db": ("freq", error_db),
        },
        {
            "channel": [eeg.names[row] for row in rows],
            "freq": freqs,
            "time": eeg.times[::step][usable],
        },
        {
            "n_trials": n,
            "n_cycles": settings.n_cycles,
            "baseline_ms": list(baseline_ms),
            "window_ms": list(settings.window_ms),
        },
    )


def natural_frequency(maps: xr.Dataset) -> float:
    """The frequency at which the ERSP around the site peaks.

    The ERSP is total power, evoked response included, in dB against the baseline, and is not masked
    near the pulse. Programs that take the peak of evoked or absolute power give other values.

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
    maps = maps[["response_db", "response_se_db"]].dropna("freq", how="all")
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


def lowest_frequency(settings: TimeFrequencyOptions) -> float:
    """That of a run's maps and tests, in trials that are long enough."""
    low = settings.range_hz[0]
    return min(low, _THETA_HZ) if low <= _CONTINUED_FROM_HZ else low


def baseline_window(settings: TimeFrequencyOptions) -> Window:
    """In ms, for trials that are long enough."""
    if settings.baseline_ms != "auto":
        return settings.baseline_ms
    margin = _margin_ms(settings)
    return min(_EARLIEST_BASELINE_MS, -2 * margin), -margin


def allowed(
    times: np.ndarray, freqs: np.ndarray, settings: TimeFrequencyOptions, fill_window: Window | None
) -> np.ndarray:
    """At which frequencies the mask leaves a baseline, and something after the pulse."""
    clear = clear_cells(times, freqs, settings.n_cycles, fill_window)
    before = clear[:, within(times, baseline_window(settings))].sum(axis=1)
    before_ms = 1e3 * (times[1] - times[0]) * before
    return (before_ms >= _MIN_BASELINE_MS) & clear[:, times > 0].any(axis=1)


def within(times: np.ndarray, window_ms: Window) -> np.ndarray:
    """Which times (s) lie from the start of the window up to, but not including, its end."""
    ms = np.round(1e3 * times, 3)
    return (ms >= window_ms[0]) & (ms < window_ms[1])


def _margin_ms(settings: TimeFrequencyOptions) -> float:
    return 1e3 * float(reach(settings.range_hz[0], settings.n_cycles))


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
    margin, baseline = _margin_ms(settings), baseline_window(settings)
    usable = (eeg.times[0] * 1e3 + margin, eeg.times[-1] * 1e3 - margin)
    if settings.baseline_ms == "auto":
        baseline = (min(max(usable[0], baseline[0]), -margin - _MIN_BASELINE_MS), -margin)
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
