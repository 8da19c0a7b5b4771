"""Measures of every kind in one shape, and their stored forms.

A sheet has a row for each node, named by `measure`, `source` and `target` as in `contrast.tsv`,
and a column for each time in seconds. Values without a time have the one column `NO_TIME`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.factors import CELL
from tmsnet.group._comparisons import person_means

NODE_KEYS = ["measure", "source", "target"]
NO_TIME = -1.0
_ROW_KEYS = ["subject", *CELL]


def sheet(
    values: np.ndarray,
    nodes: Iterable[tuple[str, str, str]],
    times: np.ndarray | None = None,
    unit: str = "",
) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(nodes), names=NODE_KEYS)
    table = pd.DataFrame(values, index, [NO_TIME] if times is None else np.round(times, 6), float)
    table.attrs["unit"] = unit
    return table


def single_sheet(values: pd.Series, unit: str = "") -> pd.DataFrame:
    """Of values that have only a name."""
    return sheet(values.to_numpy(float), [(str(name), "", "") for name in values.index], unit=unit)


@dataclass(frozen=True)
class Stack:
    """One measure's sheets for several rows: conditions, or recordings and conditions."""

    values: np.ndarray
    """(row, node, time), NaN where missing."""
    nodes: pd.MultiIndex
    times: np.ndarray
    unit: str = ""

    @classmethod
    def of(cls, sheets: Sequence[pd.DataFrame | None]) -> "Stack":
        present = [item for item in sheets if item is not None]
        nodes, times = present[0].index, present[0].columns
        for item in present[1:]:
            nodes, times = nodes.union(item.index, sort=False), times.union(item.columns)
        values = np.full((len(sheets), len(nodes), len(times)), np.nan, np.float32)
        for row, item in enumerate(sheets):
            if item is not None:
                values[row] = item.reindex(index=nodes, columns=times)
        return cls(values, nodes, times.to_numpy(float), present[-1].attrs.get("unit", ""))

    @property
    def has_time(self) -> bool:
        return bool(self.times[0] != NO_TIME)

    def sheet(self, row: int) -> pd.DataFrame:
        return sheet(self.values[row], self.nodes, self.times, self.unit)

    def array(self, values: np.ndarray, people: Sequence[str]) -> xr.DataArray:
        """(person, node, time) as the tests take it, with nodes by number."""
        coords = {"subject": list(people), "node": np.arange(len(self.nodes)), "time": self.times}
        array = xr.DataArray(values, coords, list(coords))
        return array if self.has_time else array.isel(time=0, drop=True)

    def by_person(self, subjects: pd.Series) -> xr.DataArray:
        """Each person's mean over the rows that `subjects` indexes."""
        people = sorted(set(subjects))
        return self.array(person_means(self.values, subjects, people), people)


def to_arrays(stacks: Mapping[str, Stack]) -> dict[str, Any]:
    """Plain arrays for an `.npz` file, which opens far faster than NetCDF with as many."""
    arrays: dict[str, Any] = {}
    for name, stack in stacks.items():
        arrays |= {name: stack.values, f"{name}_time": stack.times, f"{name}_unit": stack.unit}
        arrays |= {f"{name}_{key}": list(stack.nodes.get_level_values(key)) for key in NODE_KEYS}
    return arrays


def from_arrays(arrays: Mapping[Any, Any]) -> dict[str, Stack]:
    stacks = {}
    for name in (key.removesuffix("_unit") for key in arrays if key.endswith("_unit")):
        levels = [arrays[f"{name}_{key}"].tolist() for key in NODE_KEYS]
        nodes = pd.MultiIndex.from_arrays(levels, names=NODE_KEYS)
        stacks[name] = Stack(
            arrays[name], nodes, arrays[f"{name}_time"], str(arrays[f"{name}_unit"])
        )
    return stacks


@dataclass(frozen=True)
class GroupData:
    """Every family of measures, with a row for each person's cell of factors and condition."""

    rows: pd.DataFrame
    stacks: dict[str, Stack]

    def to_dataset(self) -> xr.Dataset:
        """A variable for each stack over `row`, `<name>_node` and `<name>_time`."""
        variables, coords = {}, {}
        for name, stack in self.stacks.items():
            node, time = f"{name}_node", f"{name}_time"
            variables[name] = (("row", node, time), stack.values, {"unit": stack.unit})
            coords[time] = (time, stack.times)
            for key in NODE_KEYS:
                coords[f"{name}_{key}"] = (node, stack.nodes.get_level_values(key).tolist())
        coords |= {key: ("row", self.rows[key].tolist()) for key in _ROW_KEYS}
        return xr.Dataset(variables, coords)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "GroupData":
        """A factor that is newer than the dataset gets empty labels."""
        arrays = {key: variable.values for key, variable in dataset.variables.items()}
        rows = pd.DataFrame(
            {key: arrays[key].tolist() if key in arrays else "" for key in _ROW_KEYS}
        )
        units = {f"{name}_unit": array.attrs["unit"] for name, array in dataset.items()}
        return cls(rows, from_arrays(arrays | units))


def combine(
    labels: pd.DataFrame,
    sheets: Sequence[dict[str, pd.DataFrame]],
    patterns: Sequence[np.ndarray | None],
) -> GroupData:
    """Stack the sheets of each row of `labels`, which are used up, and average repeated runs.

    `patterns` are each row's scalp patterns of the ROIs, if it has any.
    """
    cells, stacks = labels.groupby(_ROW_KEYS, sort=False).ngroup(), {}
    for name in dict.fromkeys(name for found in sheets for name in found):
        stack = Stack.of([found.pop(name, None) for found in sheets])
        if name == "roi":
            with_filter = [row for row, pattern in enumerate(patterns) if pattern is not None]
            signs = aligning_signs(np.array([patterns[row] for row in with_filter]))
            stack.values[with_filter] *= signs[..., None]
        values = person_means(stack.values, cells, range(cells.max() + 1))
        stacks[name] = replace(stack, values=values)
    return GroupData(labels[_ROW_KEYS].drop_duplicates(ignore_index=True), stacks)


def aligning_signs(patterns: np.ndarray) -> np.ndarray:
    """For scalp patterns (recording, roi, channel), signs that make each ROI's agree.

    The sign of a source is arbitrary. Aligning waveforms instead would make a response of noise.
    """
    unit = patterns / np.linalg.norm(patterns, axis=2, keepdims=True)
    leading = np.linalg.svd(unit.transpose(1, 0, 2), full_matrices=False)[0][..., 0].T
    return np.where(leading * np.where(leading.sum(axis=0) < 0, -1, 1) < 0, -1, 1)
