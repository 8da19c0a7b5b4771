"""ROIs, their time series, and the directed connectivity between them."""

from pathlib import Path

import numpy as np
import xarray as xr

from tmsnet import io
from tmsnet._core.details import ConnectivityDetails, RoiDetails
from tmsnet._core.files import safe_names
from tmsnet._result import Result
from tmsnet.connectivity import analyse_connectivity, check_link_ends, write_graphml
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.roi_choice import choose_rois
from tmsnet.source import make_roi_filter, roi_table
from tmsnet.source._internal import read_stored_rois


def compute(context: Context, folder: Path) -> Notes[ConnectivityDetails]:
    result, settings = context.result, context.settings
    choice, rois, site = choose_rois(context)
    roi_filter = make_roi_filter(
        context.data,
        context.forward,
        rois,
        settings.rois,
        head=context.head,
        inverse=context.inverse,
        rank=context.rank,
    )
    series = roi_filter.apply(context.data)
    found = analyse_connectivity(
        series,
        settings.connectivity,
        conditions=context.conditions,
        centres=[roi.centre for roi in rois],
        fill_window=context.fill_window,
        lowpass=context.data.info["lowpass"],
        seed=settings.seed,
    )
    found = check_link_ends(
        found,
        context.data,
        context.forward,
        rois,
        roi_filter,
        settings.connectivity,
        conditions=context.conditions,
        fill_window=context.fill_window,
    )
    averages = [
        roi_filter.apply(result.evokeds[name]) for name in found.dataset.condition.values.tolist()
    ]
    # A FIF file rounds an average's times, and xarray would not align them with the trials'.
    by_condition = xr.concat(averages, found.dataset.condition).assign_coords(time=series.time)
    dataset = found.dataset.assign(
        roi_series=by_condition.rename(time="epoch_time"),
        crosstalk=roi_filter.crosstalk,
        roi_weights=roi_filter.weights,
        roi_patterns=roi_filter.patterns,
    )
    if "trial" in series.dims:
        # The cleaned trials that they come from are stored in single precision too.
        dataset["roi_trials"] = series.rename(time="epoch_time").astype(np.float32)
    file_formats.write_dataset(dataset, folder / "connectivity.nc")
    file_formats.write_tables(
        {"edges": found.edges, "flow": found.flow, "graph": found.graph}, folder
    )
    io.write_table(found.changes, folder / "changes.tsv")
    if found.baseline is not None:
        io.write_table(found.baseline, folder / "baseline.tsv")
    io.write_table(roi_table(rois, context.head), folder / "rois.tsv")
    file_formats.write_json([vars(roi) for roi in rois], folder / "rois.json")
    names = safe_names(context.result.evokeds)  # as for the maps
    for condition in dataset.condition.values.tolist():
        write_graphml(dataset, condition, folder / f"network-{names[condition]}.graphml")
    roi_details: RoiDetails = {
        **roi_filter.details,
        "choice": choice,
        "series": roi_filter.method,
        "site": site,
    }
    return Notes({**found.details, "rois": roi_details}, found.omitted)


def restore(result: Result) -> None:
    result.connectivity = file_formats.read_dataset(result.path / "connectivity.nc")
    if "roi_trials" in result.connectivity:
        result.connectivity["roi_trials"] = result.connectivity["roi_trials"].astype(float)
    result.edges = io.read_written_table(result.path / "edges.tsv")
    if "kind" in result.edges:
        result.changes = io.read_written_table(result.path / "changes.tsv")
    else:
        result.edges = result.edges.assign(kind="untested", baseline_strength=np.nan)
        result.omitted["changes from the baseline"] = (
            "The release that wrote this result did not test them. Run the analysis again."
        )
    if "baseline" in result.connectivity:
        result.tables["baseline"] = io.read_written_table(result.path / "baseline.tsv")
    result.flow = io.read_written_table(result.path / "flow.tsv")
    result.graph = io.read_written_table(result.path / "graph.tsv")
    result.tables["rois"] = io.read_written_table(result.path / "rois.tsv")
    result.rois = read_stored_rois(result.path / "rois.json")
