"""Planned outcomes: from channels or ROI series to one number each, which is never missing."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd

from tmsnet._core.options import suggest
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, InsufficientDataError, SettingsError, WindowError
from tmsnet.tep._amplitudes import recorded_window
from tmsnet.tep._options import TepOptions
from tmsnet.tep._outcome_options import Outcome, peak_sign
from tmsnet.tep._outcome_trials import OutcomeTrials
from tmsnet.tep._signals import Eeg, Window, after_fill, average_eeg, local_indices, trial_eeg
from tmsnet.tep._wavelets import Wavelets, clear_cells, power_of, reach

_EARLY = "early local peak-to-peak"

_EARLY_MS = (15.0, 50.0)  # after the pulse's artifact, and before the sensory responses
_CURVE_MS = (-50.0, 300.0)
_CURVE_MARGIN_MS = 50.0
_POWER_RATE_HZ = 200.0  # power changes no faster than its wavelet is long


class _Default(Outcome):
    """An outcome that nobody named."""

    place: str
    """Its channels in a word or two. Outcomes at one place share a figure."""
    largest: bool = False
    """Take the channel with the largest value, and not the channels' mean."""


@dataclass(frozen=True)
class Measured:
    """An outcome in one recording."""

    outcome: Outcome
    trials: OutcomeTrials
    unit: str
    times_ms: np.ndarray
    curve: Callable[[np.ndarray], np.ndarray]
    """From trial numbers to the time course that the outcome is read from."""
    curve_unit: str

    def description(self) -> dict[str, Any]:
        outcome, kind = self.outcome, str(self.outcome.kind)
        where = outcome.roi or " ".join(outcome.channels) or "all channels"
        if outcome.band_hz:
            kind = f"{outcome.power} power, {outcome.band_hz[0]:g}–{outcome.band_hz[1]:g} Hz"
        if isinstance(outcome, _Default) and outcome.largest:
            kind = f"largest {kind}"
        return {
            "kind": kind,
            "where": where,
            "start_ms": outcome.window_ms[0],
            "stop_ms": outcome.window_ms[1],
            "planned": not isinstance(outcome, _Default),
            "curve": outcome.place if isinstance(outcome, _Default) else outcome.name,
        }


@one_blas_thread()
def measure_outcomes(
    data: mne.BaseEpochs | mne.Evoked,
    outcomes: Sequence[Outcome],
    options: TepOptions | None = None,
    *,
    fill_window: Window | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Measure outcomes at channels, in the plain average of the trials.

    Parameters
    ----------
    data
        Trials or an average, in volts. An average gives values without errors, and no band power.
    outcomes
        What to measure.
    options
        `time_frequency.n_cycles`, for band power.
    fill_window
        The start and end in s of the samples that were filled in across the pulse.
    seed
        Seeds the bootstrap and the sign flips.

    Returns
    -------
    pandas.DataFrame
        A row for each outcome, with the columns of `outcomes.tsv` for the condition `all`: among
        them `value`, `se`, `unit` and `noise_floor`.

    Raises
    ------
    SettingsError
        If a channel's name is unknown, or an outcome is at an ROI.
    WindowError
        If a window reaches outside the epoch, or into `fill_window`.
    InsufficientDataError
        If an electrode was not recorded, or band power is asked of an average.
    """
    eeg, options = as_trials(data), options or TepOptions()
    found = [take_outcome(outcome, eeg, options, fill_window) for outcome in outcomes]
    return outcome_table(found, {"all": np.arange(len(eeg.data))}, seed)


def as_trials(data: mne.BaseEpochs | mne.Evoked) -> Eeg:
    """An average counts as one trial."""
    if isinstance(data, mne.Evoked):
        eeg = average_eeg(data)
        return replace(eeg, data=eeg.data[None])
    return trial_eeg(data, at_least=1, purpose="An outcome")


def take_defaults(
    eeg: Eeg, options: TepOptions, fill_window: Window | None
) -> tuple[list[Measured], dict[str, str]]:
    """The early local peak-to-peak and the window means; and why any of them is left out."""
    omitted: dict[str, str] = {}
    outcomes: list[dict[str, Any]] = []
    places: dict[str, Sequence[str]] = {"GMFP": ()}
    try:
        local = [eeg.names[row] for row in local_indices(eeg, options)]
        if len(local) < len(eeg.names):  # the mean of all is the reference, and so zero
            places["local"] = local
        start, stop = after_fill(_EARLY_MS, fill_window)
        if start >= stop:
            raise WindowError(f"The pulse was filled in until {start:g} ms.")
        early = {"window_ms": (round(start, 3), stop), "kind": "peak-to-peak", "largest": True}
        outcomes.append({"name": _EARLY, "place": "early-response", "channels": local} | early)
    except InputError as error:
        omitted[f"the {_EARLY}"] = str(error)
    channels = [name for name in eeg.names if name.lower() == "cz"]
    if options.channels != "auto":
        channels = list(options.channels)
    places |= {name: (name,) for name in channels}
    places |= {name: tuple(dict.fromkeys(group)) for name, group in options.groups.items()}
    outcomes += [
        {"name": f"{place} {start:g}–{stop:g} ms", "place": place, "channels": members}
        | {"window_ms": (start, stop), "kind": "mean" if members else "field-power"}
        for place, members in places.items()
        for start, stop in dict.fromkeys(options.windows_ms)
    ]
    found = []
    for values in outcomes:
        try:
            found.append(take_outcome(_Default(**values), eeg, options, fill_window))
        except InputError as error:
            omitted[f"the outcome '{values['name']}'"] = str(error)
    return found, omitted


def take_outcome(
    outcome: Outcome,
    eeg: Eeg,
    options: TepOptions,
    fill_window: Window | None,
    roi_unit: str | None = None,
) -> Measured:
    """With `roi_unit`, the rows of `eeg` are ROI series in that unit."""
    setting = f"the outcome '{outcome.name}'"
    if outcome.roi is None:
        _check_recorded(outcome, eeg)
        rows = eeg.indices(outcome.channels, setting) or list(range(len(eeg.names)))
        scale, unit = 1e6, "µV"
    elif roi_unit is None:
        raise SettingsError(f"The outcome '{outcome.name}' is at an ROI, so it needs `tmsnet.run`.")
    elif outcome.roi not in eeg.names:
        hint = suggest(outcome.roi, eeg.names)
        raise SettingsError(f"There is no ROI '{outcome.roi}' ({setting}). {hint}")
    else:
        rows = [eeg.names.index(outcome.roi)]
        scale, unit = (1e9, "nA·m") if roi_unit == "A·m" else (1.0, roi_unit)
    if outcome.kind == "band-power":
        n_cycles = options.time_frequency.n_cycles
        series = replace(eeg, data=scale * eeg.data[:, rows])
        return _band_power(outcome, series, unit, n_cycles, fill_window)
    window, shown = (
        recorded_window(eeg, outcome.window_ms, setting, fill_window),
        _shown(eeg, outcome),
    )
    if outcome.kind in ("peak-to-peak", "slope") and window.stop - window.start < 2:
        raise WindowError(
            f"The window of {setting} holds one sample at {eeg.sfreq:g} Hz. Widen it."
        )
    samples = scale * eeg.data[:, rows, window]
    is_largest = isinstance(outcome, _Default) and outcome.largest
    if outcome.kind != "field-power" and not is_largest:
        samples = samples.mean(axis=1, keepdims=True)

    def curve(trials: np.ndarray) -> np.ndarray:
        weights = np.bincount(trials, minlength=len(eeg.data)) / len(trials)
        average = scale * np.array([weights @ eeg.data[:, row, shown] for row in rows])
        if is_largest:  # the site's, since each condition may have another best channel
            return average[0]
        return _field_power(average) if outcome.kind == "field-power" else average.mean(axis=0)

    own_unit = f"{unit}/ms" if outcome.kind == "slope" else unit
    trials = _trials(outcome, samples, 1e3 * eeg.times[window])
    return Measured(outcome, trials, own_unit, (1e3 * eeg.times[shown]).round(3), curve, unit)


def outcome_table(
    found: Iterable[Measured], conditions: Mapping[str, np.ndarray], seed: int
) -> pd.DataFrame:
    """`outcomes.tsv`. `conditions` has each one's trial numbers."""
    rows = []
    for measured in found:
        for condition, members in conditions.items():
            # A generator each, so that no number depends on which other outcomes there are.
            own, rng = measured.trials[members], np.random.default_rng(seed)
            can_split = len(own) >= 4
            rows.append(
                {
                    "condition": condition,
                    "outcome": measured.outcome.name,
                    "value": own.value(),
                    "se": own.standard_error(rng),
                    "unit": measured.unit,
                    "noise_floor": own.noise_floor(None, rng),
                    "odd_half": own[::2].value() if can_split else np.nan,
                    "even_half": own[1::2].value() if can_split else np.nan,
                    "n_trials": len(own),
                    **measured.description(),
                }
            )
    return pd.DataFrame(rows)


def curves_of(found: Iterable[Measured]) -> dict[str, Measured]:
    """For each curve that is drawn, the outcome that shows most of it."""
    curves: dict[str, Measured] = {}
    for measured in found:
        name = measured.description()["curve"]
        if name not in curves or len(measured.times_ms) > len(curves[name].times_ms):
            curves[name] = measured
    return curves


def _check_recorded(outcome: Outcome, eeg: Eeg) -> None:
    """An electrode that this cap lacks is no typing error: other recordings may have it."""
    known = {name.lower() for name in eeg.names}
    absent = [name for name in outcome.channels if name.lower() not in known]
    if absent:
        standard = mne.channels.make_standard_montage("fsaverage_1005").ch_names
        if {name.lower() for name in absent} <= {name.lower() for name in standard}:
            raise InsufficientDataError(f"The recording has no {', '.join(absent)}.")


def _band_power(
    outcome: Outcome, eeg: Eeg, unit: str, n_cycles: float, fill_window: Window | None
) -> Measured:
    """`eeg` has only the outcome's series, in `unit`."""
    assert outcome.band_hz is not None
    setting, (low, high) = f"the outcome '{outcome.name}'", outcome.band_hz
    if high > (limit := min(eeg.sfreq / 2, eeg.info["lowpass"])):
        raise SettingsError(
            f"The data hold nothing above {limit:g} Hz. Lower the band of {setting}."
        )
    if len(eeg.data) < 3:
        raise InsufficientDataError("Band power needs single trials, three at least.")
    # Neighbours lie at most half a wavelet's spectral SD apart.
    freqs = np.linspace(low, high, 1 + int(np.ceil(2 * n_cycles * (high - low) / low)))
    step = max(1, int(eeg.sfreq // _POWER_RATE_HZ))
    asked = np.zeros(len(eeg.times), bool)
    asked[eeg.window(outcome.window_ms, setting)] = True
    clear = clear_cells(eeg.times, freqs, n_cycles, fill_window)[0]  # the longest wavelet's
    times_ms, used = (1e3 * eeg.times[::step]).round(3), (asked & clear)[::step]
    seen = f"A wavelet at {low:g} Hz sees {1e3 * reach(low, n_cycles):.0f} ms to either side"
    if not used.any():
        raise WindowError(
            f"{seen}, so the whole window of {setting} is within reach of the pulse or of an end "
            "of the epoch. Move or widen the window, or raise the band."
        )
    if (asked & ~clear).any():
        span = (
            times_ms[used][0],
            min(outcome.window_ms[1], times_ms[used][-1] + 1e3 * step / eeg.sfreq),
        )
        outcome = outcome.model_copy(update={"window_ms": span})
        warn(
            "range-narrowed",
            f"{seen}, so {setting} uses only {span[0]:.0f} to {span[1]:.0f} ms, clear of the pulse "
            "and of the ends of the epoch.",
        )
    shown = np.zeros(len(eeg.times), bool)
    shown[_shown(eeg, outcome)] = True
    shown, clear = shown[::step], clear[::step]
    wavelets = Wavelets(len(eeg.times), eeg.sfreq, freqs, n_cycles, step)
    by_freq = [coefficients[..., shown] for coefficients in wavelets.transform(eeg.data)]
    coefficients = np.concatenate(by_freq, axis=1)

    def curve(trials: np.ndarray) -> np.ndarray:
        power = getattr(power_of(coefficients[trials]), outcome.power).mean(axis=0)
        return np.where(clear[shown], power, np.nan)

    cells = coefficients[..., used[shown]].reshape(len(coefficients), -1)
    unit = "µV²" if unit == "µV" else f"({unit})²"
    trials = OutcomeTrials(cells, power=outcome.power)
    return Measured(outcome, trials, unit, times_ms[shown], curve, unit)


def _trials(outcome: Outcome, samples: np.ndarray, times_ms: np.ndarray) -> OutcomeTrials:
    """`samples` is (trial, series, time)."""
    if outcome.kind == "mean":
        return OutcomeTrials(samples.mean(axis=(1, 2)))
    if outcome.kind == "slope":
        centred = times_ms - times_ms.mean()
        return OutcomeTrials(samples[:, 0] @ centred / (centred @ centred))
    functions: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "peak": partial(_peak, peak_sign(outcome)),
        "peak-to-peak": lambda averages: np.ptp(averages, axis=2).max(axis=1),
        "field-power": lambda averages: _field_power(averages).mean(axis=1),
    }
    return OutcomeTrials(samples.astype(np.float32), functions[outcome.kind])


def _peak(sign: int, averages: np.ndarray) -> np.ndarray:
    series = averages[:, 0]
    at = np.argmax(sign * series if sign else np.abs(series), axis=1)
    return series[np.arange(len(series)), at]


def _field_power(averages: np.ndarray) -> np.ndarray:
    """Of (..., series, time): the SD over several series, and the magnitude of one."""
    return averages.std(axis=-2) if averages.shape[-2] > 1 else np.abs(averages[..., 0, :])


def _shown(eeg: Eeg, outcome: Outcome) -> slice:
    start = min(_CURVE_MS[0], outcome.window_ms[0] - _CURVE_MARGIN_MS)
    stop = max(_CURVE_MS[1], outcome.window_ms[1] + _CURVE_MARGIN_MS)
    return slice(*np.searchsorted(1e3 * eeg.times, [start - 0.01, stop + 0.01]))
