"""Power and phase consistency across people: a family of tests with an error rate of its own.

A stack's nodes run over measure, place and frequency, which is in `target`.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet import stats
from tmsnet.group._comparisons import Comparison, describe
from tmsnet.group._montage import CommonMontage
from tmsnet.group._stacks import GroupData, Stack, sheet
from tmsnet.stats._internal import OSCILLATION_COLUMNS, describe_cluster, place_adjacency
from tmsnet.tep import TepOptions
from tmsnet.tep._internal import SITE, VARIABLES, Grid, places, readable

_OF_ELECTRODES, _OF_ROIS = "oscillations", "roi_oscillations"
_COLUMNS = ["contrast", *OSCILLATION_COLUMNS, "effect_size", "n_first", "n_second", "significant"]


class Maps(NamedTuple):
    """One measure at one kind of place."""

    measure: str
    kind: str
    unit: str
    places: list[str]
    freqs: np.ndarray
    times: np.ndarray
    values: np.ndarray
    """(row, place, freq, time)."""


def oscillation_sheets(
    epochs: mne.BaseEpochs,
    rois: xr.DataArray | None,
    options: TepOptions,
    common: CommonMontage,
) -> dict[str, pd.DataFrame]:
    """One recording's values. A sheet's unit is that of its evoked power."""
    grid, sheets = Grid(epochs, options.time_frequency, common.fill_window, common.lowpass), {}
    everywhere, times = places(epochs, options, rois), grid.times[grid.tested]
    for family in (_OF_ELECTRODES, _OF_ROIS):
        if own := [p for p in everywhere if (p.kind == "roi") == (family == _OF_ROIS)]:
            values = np.stack([grid.compared(grid.coefficients(place)) for place in own], axis=1)
            factor, unit = readable("evoked_power", own[0].unit)
            values[VARIABLES.index("evoked_power")] *= factor
            nodes = product(VARIABLES, [place.name for place in own], map(str, grid.freqs))
            sheets[family] = sheet(values.reshape(-1, len(times)), nodes, times, unit)
    return sheets


def oscillation_maps(stacks: Mapping[str, Stack]) -> Iterator[Maps]:
    """Each measure at the site, at the channels and at the ROIs, as far as `stacks` hold them."""
    for family in filter(stacks.__contains__, (_OF_ELECTRODES, _OF_ROIS)):
        stack = stacks[family]
        nodes = stack.nodes.to_frame(index=False)
        at_scalp = np.where(nodes["source"] == SITE, "site", "channel")
        nodes["kind"] = "roi" if family == _OF_ROIS else at_scalp
        for _, own in nodes.groupby(["kind", "measure"], sort=False):
            measure, kind = own["measure"].iloc[0], own["kind"].iloc[0]
            unit = stack.unit if measure == "evoked_power" else readable(measure, "")[1]
            names, freqs = list(own["source"].unique()), np.array(own["target"].unique(), float)
            values = stack.values[:, own.index].reshape(
                -1, len(names), len(freqs), len(stack.times)
            )
            yield Maps(measure, kind, unit, names, freqs, stack.times, values)


def compare_oscillations(
    data: GroupData,
    comparison: Comparison,
    covariates: pd.DataFrame | None,
    info: mne.Info,
    arguments: Mapping[str, Any],
) -> list[pd.DataFrame]:
    """A table, if there are maps: each significant cluster, or else a map's strongest."""
    maps = {f"{own.measure} {own.kind}": own for own in oscillation_maps(data.stacks)}
    if not maps:
        return []
    sides: tuple[dict[str, xr.DataArray], ...] = ({}, {})
    adjacency = {}
    for name, own in maps.items():
        adjacency[name] = place_adjacency(own.kind, len(own.places), len(own.freqs), info)
        flat = comparison.values(own.values.reshape(len(own.values), -1, len(own.times)))
        for side, values, people in zip(sides, flat, comparison.people, strict=True):
            coords = {"subject": people, "node": np.arange(values.shape[1]), "time": own.times}
            side[name] = xr.DataArray(values, coords, list(coords))
    arguments = {**arguments, "adjacency": adjacency}
    found = stats.group_contrast(
        *sides, paired=comparison.paired, covariates=covariates, **arguments
    )
    rows = []
    for row in found.to_dict("records"):
        own = maps[row["measure"]]
        cluster = describe_cluster(np.array(row["nodes"]), own.places, own.freqs)
        rows.append(row | cluster | {"measure": own.measure, "kind": own.kind, "unit": own.unit})
    return [pd.DataFrame(rows).assign(contrast=describe(comparison.contrast))[_COLUMNS]]
