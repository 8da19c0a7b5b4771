"""Every sensor-level measure of one TEP, each either measured or left out with its reason."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import mne
import pandas as pd
import xarray as xr

from tmsnet._core.details import TepDetails
from tmsnet._core.threads import one_blas_thread
from tmsnet.errors import InputError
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
from tmsnet.tep._time_frequency import natural_frequency, time_frequency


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


@dataclass
class _Findings:
    values: dict[str, float] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    omitted: dict[str, str] = field(default_factory=dict)
    details: TepDetails = field(default_factory=TepDetails)

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.omitted[name] = str(error)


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
        The site, channels and windows.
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
    options = options or TepOptions()
    found = _Findings()
    with found.attempt("site"):
        eeg = average_eeg(evoked)
        found.details["site"] = eeg.names[site_index(eeg, options)]
        options = options.model_copy(update={"site": found.details["site"]})
    _add_field_power(found, evoked, options, fill_window)
    _add_mean_amplitudes(found, evoked, options, fill_window)
    with found.attempt("pcist"):
        found.values["pcist"] = pcist(evoked)
    with found.attempt("late response"):
        _add_late_response(found, evoked, epochs, options, seed)
    with found.attempt("channel power"):
        power = channel_power(evoked, options, fill_window=fill_window)
        found.tables["channel-power"] = power
        found.tables["channel-power-histogram"] = power_histogram(power)
        found.values["median_channel_power"] = power["relative_power"].median()
    maps = _add_time_frequency(found, epochs, options)
    measures = pd.DataFrame(
        {"measure": list(found.values), "value": [float(v) for v in found.values.values()]}
    )
    return TepMeasures(measures, found.tables, maps, found.omitted, found.details)


def _add_field_power(
    found: _Findings, evoked: mne.Evoked, options: TepOptions, fill_window: Window | None
) -> None:
    curves = {}
    with found.attempt("gmfp"):
        curves["gmfp_uv"] = gmfp(evoked).to_numpy() * 1e6
    with found.attempt("lmfp"):
        local = lmfp(evoked, options)
        curves["lmfp_uv"] = local.to_numpy() * 1e6
        found.details["local_channels"] = local.attrs["channels"]
    if not curves:
        return
    found.tables["field-power"] = pd.DataFrame({"time_ms": (evoked.times * 1e3).round(3), **curves})
    with found.attempt("field power area"):
        eeg = average_eeg(evoked)
        samples = recorded_window(eeg, options.area_ms, "tep.area_ms", fill_window)
        for name, curve in curves.items():
            found.values[name.replace("_uv", "_area_uv_ms")] = (
                curve[samples].sum() * 1e3 / eeg.sfreq
            )


def _add_mean_amplitudes(
    found: _Findings, evoked: mne.Evoked, options: TepOptions, fill_window: Window | None
) -> None:
    tables = []
    for window in options.windows_ms:
        with found.attempt(f"mean amplitude in {window[0]:g}–{window[1]:g} ms"):
            one_window = options.model_copy(update={"windows_ms": (window,)})
            tables.append(mean_amplitudes(evoked, one_window, fill_window=fill_window))
    if tables:
        found.tables["mean-amplitudes"] = pd.concat(tables, ignore_index=True)


def _add_late_response(
    found: _Findings,
    evoked: mne.Evoked,
    epochs: mne.BaseEpochs | None,
    options: TepOptions,
    seed: int,
) -> None:
    table = late_response(evoked if epochs is None else epochs, options, seed=seed)
    near = table[table["near_site"]]
    found.tables["late-response"] = table
    found.values["late_response_uv"] = near["difference_uv"].max()
    found.values["late_response_p"] = near["p_corrected"].min()
    found.values["late_response_present"] = near["response"].any()
    found.details["late_response_test"] = (
        "F test on the average's effective number of samples"
        if epochs is None
        else "random changes of the trials' signs"
    )


def _add_time_frequency(
    found: _Findings, epochs: mne.BaseEpochs | None, options: TepOptions
) -> xr.Dataset | None:
    name = "ERSP, ITC and natural frequency"
    if epochs is None:
        found.omitted[name] = "These need single trials, and the input is an average."
        return None
    maps = None
    with found.attempt(name):
        maps = time_frequency(epochs, options)
    if maps is None:
        return None
    start, stop = options.time_frequency.window_ms
    local = found.details.get("local_channels", maps["channel"])
    coherence = maps["itc"].sel(channel=local, time=slice(start / 1e3, stop / 1e3))
    found.values["ersp_peak_db"] = float(maps["response_db"].max())
    found.values["itc_peak"] = float(coherence.mean(["channel", "time"]).max())
    found.details["ersp_baseline_ms"] = maps.attrs["baseline_ms"]
    with found.attempt("natural frequency"):
        found.values["natural_frequency_hz"] = natural_frequency(maps)
    return maps
