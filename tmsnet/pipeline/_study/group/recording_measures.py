"""A worker's second task: measure one finished recording within the study's frame."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet import tep
from tmsnet._core.details import GroupMeasureDetails
from tmsnet.connectivity import ConnectivityOptions, analyse_connectivity
from tmsnet.connectivity._internal import change_evidence
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.head import template_head
from tmsnet.pipeline._folder.provenance import read_provenance, step_key
from tmsnet.pipeline._folder.store import Notes, ResultStore
from tmsnet.pipeline._recording import load_recording
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._study.group.common_grid import Frame
from tmsnet.pipeline._study.group.measure_arrays import NODE_KEYS, Stack, sheet, to_arrays
from tmsnet.pipeline._study.group.mirror import mirrored_vertices
from tmsnet.source import Roi, RoiFilter, make_roi_filter
from tmsnet.stats._internal import SENSOR_BIN_S, SOURCE_BIN_S, TimeBins, cortex_grid, time_bins

MEASURES_FILE = "measures.npz"
SHARED_SECTIONS = ("tep", "sources", "rois", "connectivity", "seed")
"""These come from the study, whatever a recording's own settings: its results must compare."""

_STEPS_USED = ("clean", "conditions", "tep", "head", "coregistration")
_NOT_TESTED = ("late_response_p", "late_response_present")

Data: TypeAlias = mne.BaseEpochs | mne.Evoked
Sheets = dict[str, pd.DataFrame]


def measure_recording(
    folder: str,
    out: str,
    settings: Settings,
    frame: dict[str, Any],
    mirrored: bool,
    force: bool = False,
) -> None:
    """Write `measures.npz` into `out`, unless it is there from the same result and frame."""
    provenance = read_provenance(Path(folder))
    provenance["steps"] = {n: step for n, step in provenance["steps"].items() if n in _STEPS_USED}
    steps = [step["key"] for step in provenance["steps"].values()]
    chosen = settings.model_dump(mode="json", include=set(SHARED_SECTIONS))
    key = step_key(steps, chosen, frame, mirrored, settings.group.band, settings.group.min_trials)

    def compute(scratch: Path) -> Notes:
        context = Context(folder, settings, load_recording(Path(folder), provenance))
        measurer = _Measurer(context, Frame(**frame), mirrored, Notes({}))
        measurer.write(scratch / MEASURES_FILE)
        return measurer.notes

    with ResultStore(
        out, kind="group measures", plan={"measures": key}, inputs={}, force=force
    ) as store:
        store.step("measures", compute)


@dataclass
class _Measurer:
    context: Context
    frame: Frame
    mirrored: bool
    notes: Notes[GroupMeasureDetails]

    def write(self, path: Path) -> None:
        """Linear measures use all of a condition's trials; the rest, one subset of a set size.

        A mean over several subsets would use more trials. But it is less skewed than one subset's
        value, and permutation tests take that for a difference.
        """
        sheets, evokeds, maps = [], [], []
        conditions = self._conditions()
        for name, (whole, subset) in conditions.items():
            average, part = self._average(whole), self._average(subset)
            evoked = self.frame.evoked(self._channel_map @ part.data, part.nave)
            found = self._linear(average) | self._field(evoked)
            found |= self._attempt("peaks", self._peaks, evoked)
            found |= self._attempt(
                "connectivity", partial(self._network, with_change=name == "all"), subset
            )
            if self.frame.has_sources:
                maps.append(self._map(part))
                nodes = [("source", str(vertex), "") for vertex in self._grid]
                found["source"] = sheet(maps[-1][self._grid], nodes, self._source_bins.centres)
            sheets.append(self._with_natural_frequency(found, name))
            evokeds.append(self._channel_map @ average.data)
        names = dict.fromkeys(name for found in sheets for name in found)
        arrays = to_arrays({name: Stack.of([f.get(name) for f in sheets]) for name in names})
        arrays |= {"conditions": list(conditions), "evoked": np.array(evokeds, np.float32)}
        if maps:
            arrays["maps"] = np.array(maps, np.float32)
            self.notes.details["source_unit"] = self.context.inverse.unit
        if self._filter is not None:
            patterns = self._filter.patterns.reindex(channel=self._data.ch_names, fill_value=0)
            arrays["patterns"] = patterns.values @ self._channel_map.T
            self.notes.details["roi_unit"] = self._filter.unit
        np.savez(path, **arrays)

    def _conditions(self) -> dict[str, tuple[Data, Data]]:
        """Each condition's trials, and a random subset of the size at which it is compared."""
        if isinstance(self._data, mne.Evoked):
            return {"all": (self._data, self._data)}
        settings, labels = self.context.settings, self.context.data.metadata["condition"]
        members = {name: np.flatnonzero(labels == name) for name in sorted(set(labels) - {"all"})}
        for name, trials in list(members.items()):
            if len(trials) < settings.group.min_trials:
                reason = f"It has {len(members.pop(name))} trials (group.min_trials)."
                self.notes.omit(f"the condition '{name}' at the group level", reason)
        size = self.frame.n_condition_trials or min(map(len, members.values()), default=None)
        sizes = {"all": self.frame.n_trials} | dict.fromkeys(members, size)
        self.notes.details["n_trials"] = sizes
        rng, conditions = np.random.default_rng(settings.seed), {}
        for name, trials in ({"all": np.arange(len(labels))} | members).items():
            subset = np.sort(rng.permutation(trials)[: sizes[name]])
            conditions[name] = self._data[trials], self._data[subset]
        return conditions

    def _average(self, data: Data) -> mne.Evoked:
        if isinstance(data, mne.Evoked):
            return data
        return tep.average(data, self.context.settings.tep)

    def _linear(self, average: mne.Evoked) -> Sheets:
        bins = self._sensor_bins
        microvolts = 1e6 * self._channel_map @ bins.average(average.data)
        found = {"tep": sheet(microvolts, self._channel_nodes("tep"), bins.centres)}
        if self._filter is not None:
            series = bins.average(self._filter.apply(average).values)
            found["roi"] = sheet(series, [("roi", n, "") for n in self.frame.rois], bins.centres)
        return found

    def _attempt(self, what: str, measure: Callable[[Data], Sheets], data: Data) -> Sheets:
        try:
            return measure(data)
        except InputError as error:
            self.notes.omit(f"its {what} at the group level", error)
            return {}

    def _field(self, evoked: mne.Evoked) -> Sheets:
        bins, microvolts = self._sensor_bins, 1e6 * evoked.data
        gmfp = bins.average(microvolts.std(axis=0))[None]
        rms = np.sqrt(bins.average(microvolts**2).mean(axis=1))
        found = {
            "gmfp": sheet(gmfp, [("gmfp", "", "")], bins.centres),
            "rms": sheet(rms, self._channel_nodes("rms")),
        }
        options = self.context.settings.tep
        table = tep.measure_tep(evoked, None, options, fill_window=self.frame.fill_window).measures
        table = table[~table["measure"].isin(_NOT_TESTED)]
        if len(table):
            nodes = [(name, "", "") for name in table["measure"]]
            found["measures"] = sheet(table["value"].to_numpy(), nodes)
        return found

    def _with_natural_frequency(self, found: Sheets, condition: str) -> Sheets:
        """It needs trials and does not lean with their number, so the recording's own serves."""
        table, name = self.context.result.measures, "natural_frequency_hz"
        assert table is not None
        value = table.loc[(table["condition"] == condition) & (table["measure"] == name), "value"]
        if len(value):
            own = sheet(value.to_numpy(), [(name, "", "")])
            found["measures"] = pd.concat([found.get("measures"), own])
        return found

    def _peaks(self, evoked: mne.Evoked) -> Sheets:
        guide = self.frame.guide_table()
        if guide.empty:
            return {}
        options, fill = self.context.settings.tep, self.frame.fill_window
        peaks = tep.find_peaks(evoked, options, fill_window=fill, guide=guide)
        peaks = guide[["peak", "channel"]].merge(peaks)
        long = peaks.melt(["peak", "channel"], ["amplitude_uv", "latency_ms"])
        nodes = [(f"{row.peak}:{row.variable}", row.channel, "") for row in long.itertuples()]
        return {"peaks": sheet(long["value"].to_numpy(), nodes)}

    def _map(self, average: mne.Evoked) -> np.ndarray:
        inverse, epochs = self.context.inverse, self.context.result.epochs
        values = inverse.magnitude(self._source_bins.average(average.get_data(inverse.ch_names)))
        if inverse.method == "dSPM" and epochs is not None and self.frame.n_trials:
            values *= np.sqrt(self.frame.n_trials / len(epochs))  # its unit is all trials' noise
        return values[mirrored_vertices()] if self.mirrored else values

    def _network(self, data: Data, with_change: bool) -> Sheets:
        if self._filter is None:
            return {}
        settings = self.context.settings
        band, values = settings.group.band, settings.connectivity.model_dump()
        options: dict[str, Any] = values | {
            "test": "none",
            "order": self.frame.order,
            "window_ms": [1e3 * time for time in self.frame.window],
            "bands_hz": {name: hz for name, hz in values["bands_hz"].items() if name == band},
        }
        series, chosen = self._filter.apply(data), ConnectivityOptions(**options)
        fill, lowpass, seed = self.frame.fill_window, self.frame.lowpass, settings.seed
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
            "adtf": _of_links(estimates["adtf"]),
            "flow": _from_long(flow),
            "graph": _from_long(graph),
        }
        if found.baseline is not None and with_change:
            moved = estimates["adtf"] - estimates["baseline"].mean("baseline_time")
            metrics = pd.concat([sheets["flow"], sheets["graph"]])
            before = found.baseline[found.baseline["band"] == band].set_index(["metric", "node"])
            keys = [(m.removeprefix("graph:"), s or t) for m, s, t in metrics.index]
            metrics = metrics.sub(before["mean"].reindex(keys).to_numpy(), axis=0)
            metrics = metrics.drop(["graph:in_strength", "graph:out_strength"], level="measure")
            sheets["change"] = pd.concat([_of_links(moved), metrics])
            evidence = change_evidence(series, chosen, fill_window=fill, lowpass=lowpass, seed=seed)
            sheets["evidence"] = _of_links(evidence)
        return sheets

    def _channel_nodes(self, measure: str) -> list[tuple[str, str, str]]:
        return [(measure, name, "") for name in self.frame.channels]

    @cached_property
    def _data(self) -> Data:
        return self.frame.conform(self.context.data)

    @cached_property
    def _channel_map(self) -> np.ndarray:
        return self.frame.channel_map(self._data.info, mirrored=self.mirrored)

    @cached_property
    def _grid(self) -> np.ndarray:
        return cortex_grid(template_head())[0]

    @cached_property
    def _sensor_bins(self) -> TimeBins:
        return time_bins(self.frame.times, self.frame.window, SENSOR_BIN_S, "group.window_ms")

    @cached_property
    def _source_bins(self) -> TimeBins:
        return time_bins(self.frame.times, self.frame.window, SOURCE_BIN_S, "group.window_ms")

    @cached_property
    def _filter(self) -> RoiFilter | None:
        """The shared ROIs' filter. An average has none among recordings that have trials."""
        context, head = self.context, template_head()
        if not self.frame.rois or (self.frame.n_trials and context.result.epochs is None):
            return None
        rois = []
        for name, vertices in self.frame.rois.items():
            own = np.unique(mirrored_vertices()[vertices] if self.mirrored else vertices)
            rois.append(Roi(name, own, head.mni[own].mean(axis=0)))
        return make_roi_filter(
            self._data,
            context.forward,
            rois,
            context.settings.rois,
            head=context.result.head,
            inverse=context.inverse,
            rank=context.rank,
        )


def _of_links(values: xr.DataArray) -> pd.DataFrame:
    links = values.to_series().rename("value").reset_index()
    links = links[links["source"] != links["target"]]
    return _from_long(links.assign(measure="adtf", time_ms=(1e3 * links["time"]).round(3)))


def _from_long(table: pd.DataFrame) -> pd.DataFrame:
    wide = table.pivot(index=NODE_KEYS, columns="time_ms", values="value")
    return sheet(wide.to_numpy(float), wide.index, wide.columns.to_numpy(float) / 1e3)
