"""Measure one recording on the common montage and time base. `_families.py` names the functions.

Linear measures use all of a condition's trials; the rest, one subset of a set size. A mean over
several subsets would use more trials. But it is less skewed than one subset's value, and
permutation tests take that for a difference.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet import tep
from tmsnet.connectivity import ConnectivityOptions, PropagationResult, analyse_connectivity
from tmsnet.connectivity._internal import LINK, ResponseMeasures, change_evidence
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.group._families import FAMILIES
from tmsnet.group._mirror import mirrored_vertices
from tmsnet.group._montage import CommonMontage
from tmsnet.group._options import GroupOptions
from tmsnet.group._oscillations import oscillation_sheets
from tmsnet.group._propagation import response_sheet
from tmsnet.group._stacks import NODE_KEYS, Stack, sheet, single_sheet, to_arrays
from tmsnet.head import template_head
from tmsnet.source import Inverse, RoiFilter
from tmsnet.stats._internal import SENSOR_BIN_S, SOURCE_BIN_S, TimeBins, cortex_grid, time_bins
from tmsnet.tep._internal import group_measures

Sheets = dict[str, pd.DataFrame]


@dataclass
class Recording:
    """What the measures are taken from."""

    data: mne.BaseEpochs | mne.Evoked
    """On the common time base, with its own channels."""
    measures: pd.DataFrame
    """Its own: `condition`, `measure` and `value`."""
    inverse: Inverse | None
    roi_filter: RoiFilter | None
    common: CommonMontage
    mirrored: bool
    options: GroupOptions
    tep: tep.TepOptions
    connectivity: ConnectivityOptions
    seed: int
    omit: Callable[[str, object], None]
    """Is told what is left out, and why."""
    meps: Mapping[str, pd.Series] = field(default_factory=dict, kw_only=True)
    """The measures of each condition's MEPs, by name."""
    indices: Callable[[mne.BaseEpochs], pd.Series] | None = field(default=None, kw_only=True)
    """Gives SCD, SCS and PCI, if they are wanted."""

    propagation: PropagationResult | None = field(default=None, kw_only=True)
    """Of all trials of `data`, through the shared ROIs."""

    @cached_property
    def response_measures(self) -> ResponseMeasures | None:
        found = self.propagation
        return ResponseMeasures(found) if found and found.regions["reached"].any() else None

    @cached_property
    def channel_map(self) -> np.ndarray:
        return self.common.channel_map(self.data.info, mirrored=self.mirrored)

    def bins(self, width: float = SENSOR_BIN_S) -> TimeBins:
        return time_bins(self.common.times, self.common.window, width, "group.window_ms")


class Condition(NamedTuple):
    name: str
    average: mne.Evoked
    """Of all its trials."""
    subset: mne.BaseEpochs | mne.Evoked
    """As many trials as those that it is compared with."""
    subset_average: mne.Evoked
    evoked: mne.Evoked
    """The subset's average on the common montage."""
    n_trials: int
    """All that it has; none if the recording is only an average."""


def measure_conditions(
    recording: Recording, labels: pd.Series
) -> tuple[dict[str, Any], dict[str, int | None]]:
    """Each family's `to_arrays` and what grand averages need; and the size of each subset.

    `labels` has each trial's condition.
    """
    trials = {name: np.flatnonzero(labels == name) for name in sorted(set(labels) - {"all"})}
    for name, own in list(trials.items()):
        if len(own) < recording.options.min_trials:
            reason = f"It has {len(trials.pop(name))} trials (group.min_trials)."
            recording.omit(f"the condition '{name}' at the group level", reason)
    size = recording.common.n_condition_trials or min(map(len, trials.values()), default=None)
    sizes = {"all": recording.common.n_trials} | dict.fromkeys(trials, size)
    trials = {"all": np.arange(len(labels))} | trials
    rng, sheets, evokeds, maps = np.random.default_rng(recording.seed), [], [], []
    functions = dict.fromkeys(globals()[family.taken_by] for family in FAMILIES.values())
    for name, own in trials.items():
        subset = average = part = recording.data
        if isinstance(recording.data, mne.BaseEpochs):
            subset = recording.data[np.sort(rng.permutation(own)[: sizes[name]])]
            average, part = (tep.average(d, recording.tep) for d in (recording.data[own], subset))
        evoked = recording.common.evoked(recording.channel_map @ part.data, part.nave)
        condition = Condition(name, average, subset, part, evoked, len(own))
        sheets.append({k: v for take in functions for k, v in take(recording, condition).items()})
        evokeds.append(recording.channel_map @ average.data)
        if recording.inverse is not None:
            maps.append(_magnitude(recording, recording.inverse, part))
    names = dict.fromkeys(name for found in sheets for name in found)
    arrays = to_arrays({name: Stack.of([found.get(name) for found in sheets]) for name in names})
    arrays |= {"conditions": list(trials), "evoked": np.array(evokeds, np.float32)}
    if maps:
        arrays["maps"] = np.array(maps, np.float32)
    if recording.roi_filter is not None:
        scalp = recording.roi_filter.patterns.reindex(channel=recording.data.ch_names, fill_value=0)
        arrays["patterns"] = scalp.values @ recording.channel_map.T
        arrays["weights"] = recording.roi_filter.weights.reindex_like(scalp, fill_value=0).values
    return arrays, sizes


def channel_series(recording: Recording, condition: Condition) -> Sheets:
    bins, nodes = recording.bins(), [("tep", name, "") for name in recording.common.channels]
    microvolts = 1e6 * recording.channel_map @ bins.average(condition.average.data)
    return {"tep": sheet(microvolts, nodes, bins.centres, "µV")}


def roi_series(recording: Recording, condition: Condition) -> Sheets:
    if recording.roi_filter is None:
        return {}
    bins, nodes = recording.bins(), [("roi", name, "") for name in recording.common.rois]
    series = bins.average(recording.roi_filter.apply(condition.average).values)
    return {"roi": sheet(series, nodes, bins.centres, recording.roi_filter.unit)}


def field_power(recording: Recording, condition: Condition) -> Sheets:
    bins, microvolts = recording.bins(), 1e6 * condition.evoked.data
    gmfp = bins.average(microvolts.std(axis=0))[None]
    rms = np.sqrt(bins.average(microvolts**2).mean(axis=1))
    return {
        "gmfp": sheet(gmfp, [("gmfp", "", "")], bins.centres, "µV"),
        "rms": sheet(rms, [("rms", name, "") for name in recording.common.channels], unit="µV"),
    }


def single_values(recording: Recording, condition: Condition) -> Sheets:
    own = recording.measures[recording.measures["condition"] == condition.name]
    recorded = dict(zip(own["measure"], own["value"], strict=True))
    trials = condition.subset if isinstance(condition.subset, mne.BaseEpochs) else None
    fill = recording.common.fill_window
    values = group_measures(condition.evoked, trials, recording.tep, fill, recorded)
    nodes = [(name, "", "") for name in values]
    return {"measures": sheet(np.array([*values.values()]), nodes)} if nodes else {}


def peaks(recording: Recording, condition: Condition) -> Sheets:
    guide, fill = recording.common.guide_table(), recording.common.fill_window
    if guide.empty:
        return {}
    try:
        found = tep.find_peaks(condition.evoked, recording.tep, fill_window=fill, guide=guide)
    except InputError as error:
        recording.omit("its peaks at the group level", error)
        return {}
    found = guide[["peak", "channel"]].merge(found)
    long = found.melt(["peak", "channel"], ["amplitude_uv", "latency_ms"])
    nodes = [(f"{row.peak}:{row.variable}", row.channel, "") for row in long.itertuples()]
    return {"peaks": sheet(long["value"].to_numpy(), nodes)}


def motor_responses(recording: Recording, condition: Condition) -> Sheets:
    values = recording.meps.get(condition.name)
    return {} if values is None or values.empty else {"meps": single_sheet(values)}


def trial_count(recording: Recording, condition: Condition) -> Sheets:
    if not condition.n_trials:
        return {}
    return {"trials": single_sheet(pd.Series({"trials_kept": condition.n_trials}), "trials")}


def source_indices(recording: Recording, condition: Condition) -> Sheets:
    """They count significant sources, and so rise with the number of trials."""
    inverse, subset = recording.inverse, condition.subset
    if inverse is None or recording.indices is None or condition.name != "all":
        return {}
    try:
        values = recording.indices(subset)
    except InputError as error:
        recording.omit("its SCD, SCS and PCI at the group level", error)
        return {}
    if inverse.method == "dSPM":  # its unit is all trials' noise
        values["scd"] *= np.sqrt(len(subset) / len(recording.data))
    return {"indices": single_sheet(values, inverse.unit)}


def oscillations(recording: Recording, condition: Condition) -> Sheets:
    """Fewer trials leave them unbiased but more skewed, so they too are of the subset."""
    common, subset = recording.common, condition.subset
    if not isinstance(subset, mne.BaseEpochs):
        return {}
    data = recording.channel_map @ subset.get_data(copy=False)
    epochs = mne.EpochsArray(data, common.info, tmin=common.times[0], verbose="warning")
    rois = None if recording.roi_filter is None else recording.roi_filter.apply(subset)
    try:
        return oscillation_sheets(epochs, rois, recording.tep, common)
    except InputError as error:
        recording.omit("its oscillations at the group level", error)
        return {}


def source_map(recording: Recording, condition: Condition) -> Sheets:
    if (inverse := recording.inverse) is None:
        return {}
    grid, times = cortex_grid(template_head())[0], recording.bins(SOURCE_BIN_S).centres
    values = _magnitude(recording, inverse, condition.subset_average)[grid]
    return {"source": sheet(values, [("source", str(v), "") for v in grid], times, inverse.unit)}


def _magnitude(recording: Recording, inverse: Inverse, average: mne.Evoked) -> np.ndarray:
    bins, data, n_trials = recording.bins(SOURCE_BIN_S), recording.data, recording.common.n_trials
    values = inverse.magnitude(bins.average(average.get_data(inverse.ch_names)))
    if inverse.method == "dSPM" and isinstance(data, mne.BaseEpochs) and n_trials:
        values *= np.sqrt(n_trials / len(data))  # its unit is all trials' noise
    return values[mirrored_vertices()] if recording.mirrored else values


def propagation(recording: Recording, condition: Condition) -> Sheets:
    result, measures = recording.propagation, recording.response_measures
    if result is None or measures is None:
        return {}
    return {
        "propagation": response_sheet(result, measures, condition.name, condition.subset.selection)
    }


def connectivity(recording: Recording, condition: Condition) -> Sheets:
    if recording.roi_filter is None:
        return {}
    try:
        series = recording.roi_filter.apply(condition.subset)
        return _network(recording, series, with_change=condition.name == "all")
    except InputError as error:
        recording.omit("its connectivity at the group level", error)
        return {}


def _network(recording: Recording, series: xr.DataArray, *, with_change: bool) -> Sheets:
    band, values = recording.options.band, recording.connectivity.model_dump()
    options: dict[str, Any] = values | {
        "test": "none",
        "order": recording.common.order,
        "window_ms": [1e3 * time for time in recording.common.window],
        "bands_hz": {name: hz for name, hz in values["bands_hz"].items() if name == band},
    }
    chosen = ConnectivityOptions(**options)
    fill, lowpass, seed = recording.common.fill_window, recording.common.lowpass, recording.seed
    found = analyse_connectivity(series, chosen, fill_window=fill, lowpass=lowpass, seed=seed)
    if band not in found.dataset["band"]:
        raise InsufficientDataError(f"The data do not reach the {band} band (group.band).")
    estimates = found.dataset.sel(condition="all", band=band)
    flow = found.flow[found.flow["band"] == band]
    flow = flow.melt(["time_ms", "roi"], ["outflow", "inflow"], var_name="measure")
    flow["source"] = flow["roi"].where(flow["measure"] == "outflow", "")
    flow["target"] = flow["roi"].where(flow["measure"] == "inflow", "")
    graph = found.graph[found.graph["band"] == band]
    graph = graph.assign(measure="graph:" + graph["metric"], source=graph["node"], target="")
    sheets = {
        LINK: _of_links(estimates[LINK]),
        "flow": _from_long(flow),
        "graph": _from_long(graph),
    }
    if found.baseline is not None and with_change:
        moved = estimates[LINK] - estimates["baseline"].mean("baseline_time")
        metrics = pd.concat([sheets["flow"], sheets["graph"]])
        before = found.baseline[found.baseline["band"] == band].set_index(["metric", "node"])
        keys = [(m.removeprefix("graph:"), s or t) for m, s, t in metrics.index]
        metrics = metrics.sub(before["mean"].reindex(keys).to_numpy(), axis=0)
        metrics = metrics.drop(["graph:in_strength", "graph:out_strength"], level="measure")
        sheets["change"] = pd.concat([_of_links(moved), metrics])
        evidence = change_evidence(series, chosen, fill_window=fill, lowpass=lowpass, seed=seed)
        sheets["evidence"] = _of_links(evidence)
    return sheets


def _of_links(values: xr.DataArray) -> pd.DataFrame:
    links = values.to_series().rename("value").reset_index()
    links = links[links["source"] != links["target"]]
    return _from_long(links.assign(measure=LINK, time_ms=(1e3 * links["time"]).round(3)))


def _from_long(table: pd.DataFrame) -> pd.DataFrame:
    wide = table.pivot(index=NODE_KEYS, columns="time_ms", values="value")
    return sheet(wide.to_numpy(float), wide.index, wide.columns.to_numpy(float) / 1e3)
