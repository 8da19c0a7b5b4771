"""Power and phase consistency at the site, channels and ROIs, on the grid that contrasts test."""

from typing import Literal, NamedTuple

import mne
import numpy as np
import xarray as xr

from tmsnet._core.threads import thread_map
from tmsnet.errors import InputError, NonFiniteError, WindowError
from tmsnet.tep._options import TepOptions, TimeFrequencyOptions
from tmsnet.tep._signals import Window, local_indices, trial_eeg
from tmsnet.tep._time_frequency import (
    VARIABLES,
    allowed,
    baseline_window,
    lowest_frequency,
    within,
)
from tmsnet.tep._wavelets import Power, Wavelets, clear_cells, power_of

SITE = "site"
"""The name of the mean over the electrodes around the coil."""

# The default wavelet's SD is 0.4 octaves, and 12 ms or more, so a finer grid adds nothing. Even
# steps in hertz would give gamma most of the cells, and so the largest clusters.
_FREQS_AN_OCTAVE = 4
_STEP_S = 0.02
_MIN_TRIALS = 3
_READABLE = {"V": (1e12, "µV²"), "A·m": (1e18, "(nA·m)²")}


class Place(NamedTuple):
    name: str
    kind: Literal["site", "channel", "roi"]
    trials: np.ndarray
    """(trial, series, time). Power and phase consistency are averaged over the series."""
    unit: str


def places(epochs: mne.BaseEpochs, options: TepOptions, rois: xr.DataArray | None) -> list[Place]:
    """The site, each channel if the options ask for all, and each of (trial, roi, time) `rois`."""
    eeg = trial_eeg(epochs, at_least=_MIN_TRIALS, purpose="Time-frequency analysis")
    found = [Place(SITE, "site", eeg.data[:, local_indices(eeg, options)], "V")]
    if options.time_frequency.channels == "all":
        found += [Place(n, "channel", eeg.data[:, i : i + 1], "V") for i, n in enumerate(eeg.names)]
    if rois is None:
        return found
    if rois.dims != ("trial", "roi", "time") or rois.shape[::2] != eeg.data.shape[::2]:
        raise InputError(
            f"The ROIs' series must run over the {len(eeg.data)} trials, `roi` and the "
            f"{len(eeg.times)} times of the epochs, and not over {dict(rois.sizes)}."
        )
    if not np.isfinite(rois.values).all():
        raise NonFiniteError("The ROIs' series hold NaN or infinity. Drop those trials first.")
    unit, names = rois.attrs.get("unit", ""), rois["roi"].values.tolist()
    return found + [Place(n, "roi", rois.values[:, i : i + 1], unit) for i, n in enumerate(names)]


class Grid:
    """The frequencies that the trials allow, and the times of the baseline and of the tests."""

    def __init__(
        self,
        epochs: mne.BaseEpochs,
        settings: TimeFrequencyOptions,
        fill_window: Window | None,
        lowpass: float = np.inf,
    ) -> None:
        times, sfreq = epochs.times, epochs.info["sfreq"]
        low, high = lowest_frequency(settings), settings.range_hz[1]
        count = 1 + int(np.ceil(_FREQS_AN_OCTAVE * np.log2(high / low)))
        freqs = np.unique(np.geomspace(low, high, count).round(2))
        freqs = freqs[freqs <= min(sfreq / 2, epochs.info["lowpass"], lowpass)]
        self.freqs = freqs[allowed(times, freqs, settings, fill_window)]
        self.baseline_ms = baseline_window(settings)
        step = max(1, round(_STEP_S * sfreq))
        ends = (*self.baseline_ms, *settings.tested_ms)
        self._kept = within(times[::step], (min(ends), max(ends)))
        self.times = times[::step][self._kept]
        self.tested = within(self.times, settings.tested_ms)
        clear = clear_cells(times, self.freqs, settings.n_cycles, fill_window)
        self.clear = clear[:, ::step][:, self._kept]
        if not self.clear[:, self.tested].any():
            raise WindowError(
                f"At no frequency from {low:g} to {high:g} Hz do these trials "
                f"({1e3 * times[0]:.0f} to {1e3 * times[-1]:.0f} ms) hold a baseline and a tested "
                "time that are clear of their ends and of the pulse. Use longer epochs, or change "
                "tep.time_frequency.baseline_ms or tested_ms."
            )
        self._wavelets = Wavelets(len(times), sfreq, self.freqs, settings.n_cycles, step)

    def coefficients(self, place: Place) -> np.ndarray:
        """(trial, series, freq, time)."""
        return self._wavelets.coefficients(place.trials)[..., self._kept]

    def power(self, coefficients: np.ndarray, *, jackknife: bool = False) -> Power:
        """Each over (freq, time), or (trial, freq, time) with `jackknife`. NaN where masked."""
        found = power_of(coefficients, jackknife=jackknife)
        return Power(*(np.where(self.clear, kind.mean(axis=-3), np.nan) for kind in found))

    def compared(self, coefficients: np.ndarray, *, jackknife: bool = False) -> np.ndarray:
        """`as_compared`, at the tested times."""
        power = self.power(coefficients, jackknife=jackknife)
        return as_compared(power, self.times, self.baseline_ms)[..., self.tested]


def baseline_power(power: np.ndarray, times: np.ndarray, baseline_ms: Window) -> np.ndarray:
    """The mean over the baseline's unmasked times, which are kept as an axis of one."""
    before = power[..., within(times, baseline_ms)]
    with np.errstate(invalid="ignore"):
        return (np.nansum(before, axis=-1) / np.isfinite(before).sum(axis=-1))[..., None]


def as_compared(power: Power, times: np.ndarray, baseline_ms: Window) -> np.ndarray:
    """The four kinds on a new first axis, with total and induced power in dB against the baseline.

    Evoked power stays absolute: it has no baseline of its own, and against the ongoing power a
    change of that would pass for a change of the response.
    """
    with np.errstate(divide="ignore", invalid="ignore"):  # a series without power has no dB
        total, induced = (
            10 * np.log10(kind / baseline_power(kind, times, baseline_ms))
            for kind in (power.total, power.induced)
        )
    stacked = np.array([total, power.evoked, induced, power.ppc], float)
    return np.where(np.isfinite(stacked), stacked, np.nan)


def readable(measure: str, unit: str) -> tuple[float, str]:
    """The factor and the unit in which tables give one of `as_compared`, of series in `unit`."""
    if measure == "evoked_power":
        return _READABLE.get(unit, (1.0, f"({unit})²" if unit else ""))
    return 1.0, "" if measure == "ppc" else "dB"


def condition_maps(grid: Grid, where: list[Place], trials: dict[str, np.ndarray]) -> xr.Dataset:
    """The four kinds over (condition, place, freq, time), from each condition's trial numbers."""

    def measure(place: Place) -> list[Power]:
        coefficients = grid.coefficients(place)
        return [grid.power(coefficients[own]) for own in trials.values()]

    kinds = np.array(thread_map(measure, where), np.float32).swapaxes(0, 2)
    tested = grid.times[grid.tested & grid.clear.any(axis=0)]
    dims = ("condition", "place", "freq", "time")
    return xr.Dataset(
        {name: (dims, kind) for name, kind in zip(VARIABLES, kinds, strict=True)},
        {
            "condition": list(trials),
            "place": [place.name for place in where],
            "kind": ("place", [place.kind for place in where]),
            "unit": ("place", [place.unit for place in where]),
            "freq": grid.freqs,
            "time": grid.times,
        },
        {"baseline_ms": list(grid.baseline_ms), "tested_ms": 1e3 * tested[[0, -1]]},
    )
