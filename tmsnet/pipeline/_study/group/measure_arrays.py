"""Measures of every kind in one shape, and their stored forms.

A sheet has a row for each node, named by `measure`, `source` and `target` as in `contrast.tsv`,
and a column for each time in seconds. Values without a time have the one column `NO_TIME`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

NODE_KEYS = ["measure", "source", "target"]
NO_TIME = -1.0


def sheet(
    values: np.ndarray, nodes: Iterable[tuple[str, str, str]], times: np.ndarray | None = None
) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(list(nodes), names=NODE_KEYS)
    return pd.DataFrame(values, index, [NO_TIME] if times is None else np.round(times, 6), float)


@dataclass(frozen=True)
class Stack:
    """One measure's sheets for several rows: conditions, or recordings and conditions."""

    values: np.ndarray
    """(row, node, time), NaN where missing."""
    nodes: pd.MultiIndex
    times: np.ndarray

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
        return cls(values, nodes, times.to_numpy(float))

    @property
    def has_time(self) -> bool:
        return bool(self.times[0] != NO_TIME)

    def sheet(self, row: int) -> pd.DataFrame:
        return pd.DataFrame(self.values[row], self.nodes, self.times)


def to_arrays(stacks: Mapping[str, Stack]) -> dict[str, Any]:
    """Plain arrays for an `.npz` file, which opens far faster than NetCDF with as many."""
    arrays = {}
    for name, stack in stacks.items():
        arrays[f"{name}.values"], arrays[f"{name}.times"] = stack.values, stack.times
        arrays[f"{name}.nodes"] = np.array(stack.nodes.tolist(), str)
    return arrays


def from_arrays(arrays: Mapping[str, np.ndarray]) -> dict[str, Stack]:
    names = [key.removesuffix(".nodes") for key in arrays if key.endswith(".nodes")]
    return {
        name: Stack(
            arrays[f"{name}.values"],
            pd.MultiIndex.from_arrays(arrays[f"{name}.nodes"].T.tolist(), names=NODE_KEYS),
            arrays[f"{name}.times"],
        )
        for name in names
    }


def to_dataset(stacks: Mapping[str, Stack]) -> xr.Dataset:
    """A variable for each stack over `row`, `<name>_node` and `<name>_time`."""
    variables, coords = {}, {}
    for name, stack in stacks.items():
        variables[name] = (("row", f"{name}_node", f"{name}_time"), stack.values)
        coords[f"{name}_time"] = (f"{name}_time", stack.times)
        for key in NODE_KEYS:
            coords[f"{name}_{key}"] = (f"{name}_node", stack.nodes.get_level_values(key).tolist())
    return xr.Dataset(variables, coords)


def from_dataset(dataset: xr.Dataset) -> dict[str, Stack]:
    return {
        name: Stack(
            dataset[name].values,
            pd.MultiIndex.from_arrays(
                [dataset[f"{name}_{key}"].values.tolist() for key in NODE_KEYS], names=NODE_KEYS
            ),
            dataset[f"{name}_time"].values,
        )
        for name in dataset.data_vars
        if f"{name}_node" in dataset.dims
    }
