"""The tables of links, flow and graph metrics."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.resampling import runs
from tmsnet._core.threads import thread_map
from tmsnet.connectivity._graphs.batched_metrics import (
    count_metrics,
    flows,
    weighted_metrics,
    without_loops,
)
from tmsnet.connectivity._graphs.metrics import NETWORK
from tmsnet.connectivity._models.spectra import LINK
from tmsnet.connectivity._options import BROADBAND

_BLOCK_VALUES = 200_000
_EDGE_TYPES = {
    **dict.fromkeys(["condition", "source", "target"], str),
    **dict.fromkeys(["start_ms", "stop_ms", "strength", "p_corrected"], float),
}


def milliseconds(times: np.ndarray) -> np.ndarray:
    """Seconds as milliseconds, without the noise of binary fractions."""
    return np.round(1000 * times, 3)


def edge_table(dataset: xr.Dataset, p_values: np.ndarray) -> pd.DataFrame:
    """A row for each stretch of time in which a link is significant: its mean, and its least p."""
    times = milliseconds(dataset["time"].values)
    links = list(product(dataset["source"].values, repeat=2))
    rows = []
    for condition, p in zip(dataset["condition"].values, p_values, strict=True):
        chosen = dataset.sel(condition=condition, band=BROADBAND)
        strength, significant, p = (
            np.reshape(np.asarray(values), (len(times), -1))
            for values in (chosen[LINK], chosen["significant"], p)
        )
        rows += [
            (condition, *links[i], *times[run][[0, -1]], strength[run, i].mean(), p[run, i].min())
            for i, run in runs(significant)
        ]
    return pd.DataFrame(rows, columns=list(_EDGE_TYPES)).astype(_EDGE_TYPES)


def mark_kinds(
    edges: pd.DataFrame, changes: pd.DataFrame | None, dataset: xr.Dataset
) -> pd.DataFrame:
    """Add `kind` and `baseline_strength`, and a row for each rise of a link that has none."""
    kinds = pd.Series("untested" if changes is None else "ongoing", edges.index, dtype=str)
    added = []
    rises = (
        []
        if changes is None
        else changes.query(f"measure == '{LINK}' and difference > 0").to_dict("records")
    )
    for rise in rises:
        link = {key: rise[key] for key in ("condition", "source", "target")}
        same = edges[list(link)].eq(pd.Series(link)).all(axis=1)
        same &= overlapping(edges, rise["start_ms"], rise["stop_ms"])
        kinds[same] = "evoked"
        if not same.any():
            strength = _baseline_strength(dataset, **link) + rise["difference"]
            added.append(rise | {"strength": strength, "kind": "evoked"})
    types = _EDGE_TYPES | {"kind": str}
    rows = pd.DataFrame(edges.assign(kind=kinds).to_dict("records") + added, columns=list(types))
    links = rows[["condition", "source", "target"]].to_dict("records")
    before = [_baseline_strength(dataset, *link.values()) for link in links]
    rows = rows.astype(types).assign(baseline_strength=np.array(before, float))
    place = {name: i for i, name in enumerate(dataset["condition"].values)}
    return rows.sort_values(
        "condition", key=lambda c: c.map(place), kind="stable", ignore_index=True
    )


def _baseline_strength(dataset: xr.Dataset, condition: str, source: str, target: str) -> float:
    if "baseline" not in dataset:
        return np.nan
    link = {"condition": condition, "source": source, "target": target, "band": BROADBAND}
    return float(dataset["baseline"].sel(link).mean())


def baseline_table(dataset: xr.Dataset, threshold: float | None) -> pd.DataFrame:
    """The mean and standard deviation of flow and graph metrics over the baseline's windows."""
    before = dataset["baseline"].rename(baseline_time="time").to_dataset(name=LINK)
    graph = graph_table(before, None if threshold is None else before[LINK].values >= threshold)
    flow = flow_table(before).rename(columns={"roi": "node"})
    flow = flow.melt(["condition", "band", "time_ms", "node"], var_name="metric")
    groups = pd.concat([flow, graph]).groupby(["condition", "band", "node", "metric"], sort=False)
    return groups["value"].agg(mean="mean", sd="std").reset_index()


def overlapping(table: pd.DataFrame, start_ms: float, stop_ms: float) -> pd.Series:
    """Which rows share some time with a span, ends included."""
    return (table["start_ms"] <= stop_ms) & (table["stop_ms"] >= start_ms)


def flow_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Each ROI's inflow and outflow."""
    columns = flows(without_loops(dataset[LINK].values))
    table = _index(dataset, "roi", list(dataset["source"].values))
    return table.assign(**{name: values.ravel() for name, values in columns.items()})


def graph_table(dataset: xr.Dataset, counted: np.ndarray | None) -> pd.DataFrame:
    """Node and network metrics. Degree and density are of the `counted` links, if there are any."""
    values = dataset[LINK].values
    weights = without_loops(values).reshape(-1, *values.shape[-2:])
    metrics = {"in_strength": weights.sum(axis=1), "out_strength": weights.sum(axis=2)}
    if counted is not None:
        links = without_loops(np.broadcast_to(counted, values.shape))
        metrics |= count_metrics(links.reshape(weights.shape))
    step = max(1, _BLOCK_VALUES // weights[0].size)
    blocks = thread_map(weighted_metrics, np.split(weights, range(step, len(weights), step)))
    metrics |= {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    index = {
        2: _index(dataset, "node", list(dataset["source"].values)),
        1: _index(dataset, "node", [NETWORK]),
    }
    parts = [
        index[metric.ndim].assign(metric=name, value=metric.ravel().astype(float))
        for name, metric in sorted(metrics.items(), key=lambda item: -item[1].ndim)
    ]
    return pd.concat(parts, ignore_index=True)


def _index(dataset: xr.Dataset, column: str, names: list[str]) -> pd.DataFrame:
    levels = {
        "condition": dataset["condition"].values,
        "band": dataset["band"].values,
        "time_ms": milliseconds(dataset["time"].values),
        column: names,
    }
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(
        index=False
    )
