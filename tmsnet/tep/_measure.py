"""Every sensor-level measure of one TEP, each either measured or left out with its reason."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from numbers import Real

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.details import TepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet._core.user_code import UserCodeError, call_function
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.tep._amplitudes import (
    channel_power,
    gmfp,
    lmfp,
    mean_amplitudes,
    power_histogram,
    recorded_window,
)
from tmsnet.tep._late import late_response
from tmsnet.tep._options import TepOptions
from tmsnet.tep._pcist import pcist
from tmsnet.tep._signals import Window, average_eeg, site_index
from tmsnet.tep._time_frequency import lowest_frequency, natural_frequency, time_frequency


@dataclass(frozen=True)
class TepMeasures:
    """What `measure_tep` found.

    Attributes
    ----------
    measures
        `measure, value`, with the unit in the measure's name.
    tables
        `field-power`, `mean-amplitudes`, `late-response`, `channel-power` and its `-histogram`.
    time_frequency
        What the function `time_frequency` returns. None without trials, or if it was omitted.
    omitted
        Each measure that could not be taken, with the reason.
    details
        What was chosen from the data: the site, its electrodes, the late response's test.
    """

    measures: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    time_frequency: xr.Dataset | None
    omitted: dict[str, str]
    details: TepDetails

    def __repr__(self) -> str:
        found = ", ".join(f"{row.measure} {row.value:.3g}" for row in self.measures.itertuples())
        return f"<TepMeasures | {found or 'no measures'} | {len(self.omitted)} omitted>"


@dataclass(frozen=True)
class Measure:
    """A row of `MEASURES`. What `take` returns reaches `measures.tsv` and a group's tests."""

    name: str
    """What is said to be left out if it raises an `InputError`."""
    take: Callable[["Findings"], Mapping[str, float]]
    of_trials: bool = False
    """In a group it gets a set number of trials, where the others get only their average."""
    untested: tuple[str, ...] = ()
    """Those of its numbers that mean nothing in a group's tests."""
    as_recorded: tuple[str, ...] = ()
    """Those that need trials and do not lean with their number, so the recording's own serve."""


@dataclass
class Findings:
    """One TEP, and what the measures have found in it so far."""

    evoked: mne.Evoked
    epochs: mne.BaseEpochs | None
    options: TepOptions
    fill_window: Window | None
    seed: int = 0
    values: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    maps: xr.Dataset | None = None
    omitted: dict[str, str] = field(default_factory=dict)
    details: TepDetails = field(default_factory=TepDetails)

    @property
    def trials(self) -> mne.BaseEpochs:
        if self.epochs is None:
            raise InsufficientDataError("These need single trials, and the input is an average.")
        return self.epochs

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        try:
            yield
        except UserCodeError:
            raise
        except InputError as error:
            self.omitted[name] = str(error)

    def add(self, measure: Measure) -> None:
        with self.attempt(measure.name):
            self.values |= {name: float(value) for name, value in measure.take(self).items()}


@one_blas_thread()
def measure_tep(
    evoked: mne.Evoked,
    epochs: mne.BaseEpochs | None = None,
    options: TepOptions | None = None,
    *,
    fill_window: Window | None = None,
    seed: int = 0,
) -> TepMeasures:
    """Take every measure but the peaks that applies to an average and, if given, its trials.

    A measure that the data do not allow is listed in `omitted`, and the rest go on.

    Parameters
    ----------
    evoked
        The average, in volts.
    epochs
        Its trials. The ERSP, ITC and natural frequency need them, and so does the exact test of the
        late response.
    options
        The site, channels and windows, and your own `extra_measures`.
    fill_window
        The start and end in s of the samples that were filled in across the pulse.
    seed
        Seeds the late response's test.

    Returns
    -------
    TepMeasures
        The tables, the maps, and those of these measures that could be taken: `gmfp_area_uv_ms,
        lmfp_area_uv_ms, pcist, late_response_uv, late_response_p, late_response_present,
        median_channel_power, ersp_peak_db, itc_peak, natural_frequency_hz`. The median is that of
        `relative_power` in `channel_power`.
    """
    found = Findings(evoked, epochs, options or TepOptions(), fill_window, seed)
    for measure in _with_users(found.options):
        found.add(measure)
    measures = pd.DataFrame({"measure": list(found.values), "value": list(found.values.values())})
    return TepMeasures(measures, found.tables, found.maps, found.omitted, found.details)


def group_measures(
    evoked: mne.Evoked,
    epochs: mne.BaseEpochs | None,
    options: TepOptions,
    fill: Window | None,
    recorded: Mapping[str, float],
) -> dict[str, float]:
    """The numbers that a group's tests compare, from a set number of trials and their average."""
    found = Findings(evoked, None, options, fill)
    for measure in _with_users(options):
        found.epochs = epochs if measure.of_trials else None
        found.add(measure)
        found.values |= {name: recorded[name] for name in measure.as_recorded if name in recorded}
    untested = {name for measure in MEASURES for name in measure.untested}
    return {name: value for name, value in found.values.items() if name not in untested}


def recorded_measures(
    evoked: mne.Evoked, epochs: mne.BaseEpochs | None, options: TepOptions, fill: Window | None
) -> pd.DataFrame:
    """`measure, value` of only those that a group takes from the recording itself."""
    found = Findings(evoked, epochs, options, fill)
    for measure in MEASURES:
        if measure.as_recorded or measure.take in (_site, _field_power):  # they choose the channels
            found.add(measure)
    return pd.DataFrame({"measure": list(found.values), "value": list(found.values.values())})


def _with_users(options: TepOptions) -> list[Measure]:
    own = [Measure(name, partial(_users, name), of_trials=True) for name in options.extra_measures]
    return [*MEASURES, *own]


def _users(name: str, found: Findings) -> Mapping[str, float]:
    values, measure = call_function(name, found.trials.copy()), f"'{name}' (tep.extra_measures)"
    if not isinstance(values, Mapping):
        raise UserCodeError(
            f"{measure} must return a dict of numbers, not {type(values).__name__}."
        )
    for key, value in values.items():
        if not isinstance(key, str) or not key or not key.isprintable() or key in found.values:
            raise UserCodeError(f"{measure} cannot name a measure {key!r}. Give it a new name.")
        if not isinstance(value, Real | np.bool_) or np.isinf(float(value)):
            raise UserCodeError(f"{measure} must give one finite number or NaN as '{key}'.")
    return values


def _site(found: Findings) -> dict[str, float]:
    eeg = average_eeg(found.evoked)
    found.details["site"] = eeg.names[site_index(eeg, found.options)]
    if found.options.site.lower() not in ("auto", found.details["site"].lower()):
        warn(
            "channels",
            f"The site {found.options.site} is not among the channels, so local measures use the "
            f"nearest, {found.details['site']}.",
        )
    found.options = found.options.model_copy(update={"site": found.details["site"]})
    return {}


def _field_power(found: Findings) -> dict[str, float]:
    evoked, curves = found.evoked, {}
    with found.attempt("gmfp"):
        curves["gmfp_uv"] = gmfp(evoked).to_numpy() * 1e6
    with found.attempt("lmfp"):
        local = lmfp(evoked, found.options)
        curves["lmfp_uv"] = local.to_numpy() * 1e6
        found.details["local_channels"] = local.attrs["channels"]
    if not curves:
        return {}
    found.tables["field-power"] = pd.DataFrame({"time_ms": (evoked.times * 1e3).round(3), **curves})
    eeg = average_eeg(evoked)
    samples = recorded_window(eeg, found.options.area_ms, "tep.area_ms", found.fill_window)
    return {
        name.replace("_uv", "_area_uv_ms"): curve[samples].sum() * 1e3 / eeg.sfreq
        for name, curve in curves.items()
    }


def _mean_amplitudes(found: Findings) -> dict[str, float]:
    tables = []
    for window in found.options.windows_ms:
        with found.attempt(f"mean amplitude in {window[0]:g}–{window[1]:g} ms"):
            one_window = found.options.model_copy(update={"windows_ms": (window,)})
            tables.append(mean_amplitudes(found.evoked, one_window, fill_window=found.fill_window))
    if tables:
        found.tables["mean-amplitudes"] = pd.concat(tables, ignore_index=True)
    return {}


def _late_response(found: Findings) -> dict[str, float]:
    data = found.evoked if found.epochs is None else found.epochs
    table = found.tables["late-response"] = late_response(data, found.options, seed=found.seed)
    found.details["late_response_test"] = (
        "F test on the average's effective number of samples"
        if found.epochs is None
        else "random changes of the trials' signs"
    )
    near = table[table["near_site"]]
    return {
        "late_response_uv": near["difference_uv"].max(),
        "late_response_p": near["p_corrected"].min(),
        "late_response_present": near["response"].any(),
    }


def _channel_power(found: Findings) -> dict[str, float]:
    power = channel_power(found.evoked, found.options, fill_window=found.fill_window)
    found.tables |= {"channel-power": power, "channel-power-histogram": power_histogram(power)}
    return {"median_channel_power": power["relative_power"].median()}


def _time_frequency(found: Findings) -> dict[str, float]:
    settings = found.options.time_frequency
    found.maps = time_frequency(
        found.trials,
        found.options,
        fill_window=found.fill_window,
        down_to_hz=lowest_frequency(settings),
    )
    maps = found.maps.sel(freq=slice(settings.range_hz[0], None))
    start, stop = settings.window_ms
    local = found.details.get("local_channels", maps["channel"])
    coherence = maps["itc"].sel(channel=local, time=slice(start / 1e3, stop / 1e3))
    found.details["ersp_baseline_ms"] = maps.attrs["baseline_ms"]
    values = {
        "ersp_peak_db": float(maps["response_db"].max()),
        "itc_peak": float(coherence.mean(["channel", "time"]).max()),
    }
    with found.attempt("natural frequency"):
        values["natural_frequency_hz"] = natural_frequency(maps)
    return values


MEASURES = [
    Measure("site", _site),
    Measure("field power area", _field_power),
    Measure("mean amplitudes", _mean_amplitudes),
    Measure("pcist", lambda found: {"pcist": pcist(found.evoked)}),
    Measure("late response", _late_response, untested=("late_response_p", "late_response_present")),
    Measure("channel power", _channel_power),
    Measure(
        "ERSP, ITC and natural frequency", _time_frequency, as_recorded=("natural_frequency_hz",)
    ),
]
