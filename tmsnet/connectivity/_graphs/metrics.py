"""Connectivity as networkx graphs: their metrics, and GraphML."""

from collections.abc import Hashable
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.files import StrPath, atomic_path
from tmsnet._core.options import suggest
from tmsnet.connectivity._models.spectra import LINK
from tmsnet.connectivity._options import BROADBAND
from tmsnet.errors import InputError, NonFiniteError, SettingsError

NETWORK = "network"
_GRAPHML_VERSION = 1


def to_graph(matrix: xr.DataArray, *, threshold: float = 0.0) -> nx.DiGraph:
    """Make the directed graph of a matrix's links, without loops.

    Parameters
    ----------
    matrix
        Link strengths over (source, target), none of them negative.
    threshold
        Only links above this strength become edges.

    Returns
    -------
    networkx.DiGraph
        Every node, linked or not. Each edge has its strength as `weight`, and one over that as
        `length`.

    Raises
    ------
    InputError
        If `matrix` has other dimensions, or holds negative values, NaN or infinity.
    """
    if not isinstance(matrix, xr.DataArray) or set(matrix.dims) != {"source", "target"}:
        raise InputError(
            "A graph needs a DataArray over source and target only. Select or average the other "
            "dimensions first, as in adtf.sel(condition='all', band='broadband').mean('time')."
        )
    weights = matrix.transpose("source", "target").values
    if not np.isfinite(weights).all():
        raise NonFiniteError("The matrix holds NaN or infinity. Use zero for a missing link.")
    if weights.min() < 0:
        raise InputError("The matrix holds negative values, and a link's strength cannot be.")
    sources, targets = (matrix[side].values.tolist() for side in ("source", "target"))
    graph = nx.DiGraph()
    graph.add_nodes_from(sources + targets)
    for i, j in np.argwhere(weights > max(threshold, 0)):
        if sources[i] != targets[j]:
            weight = float(weights[i, j])
            graph.add_edge(sources[i], targets[j], weight=weight, length=1 / weight)
    return graph


def graph_metrics(graph: nx.DiGraph) -> pd.DataFrame:
    """Measure each node of a directed graph, and the graph as a whole.

    Degree and density count the graph's edges; the other metrics are weighted, with one over the
    weight as an edge's length. `path_length` is the mean over the pairs that have a path.

    Parameters
    ----------
    graph
        A graph with positive `weight`s, as from `to_graph`. A missing weight counts as 1. Loops and
        edges of weight 0 are ignored.

    Returns
    -------
    pandas.DataFrame
        `node, metric, value`. A node has `in_strength, out_strength, in_degree, out_degree,
        betweenness, pagerank, clustering`. `node` is "network" for the metrics of the whole graph:
        `density, reciprocity, path_length, global_efficiency, modularity`. A metric that is
        undefined is NaN.

    Raises
    ------
    InputError
        If the graph is not directed, has fewer than two nodes, or has a weight that is negative or
        not finite.
    """
    if not isinstance(graph, nx.DiGraph) or len(graph) < 2:
        raise InputError(
            "Graph metrics need a networkx.DiGraph of at least two nodes; see to_graph."
        )
    graph = _with_lengths(graph)
    by_node = {
        "in_strength": dict(graph.in_degree(weight="weight")),
        "out_strength": dict(graph.out_degree(weight="weight")),
        "in_degree": dict(graph.in_degree()),
        "out_degree": dict(graph.out_degree()),
        "betweenness": nx.betweenness_centrality(graph, weight="length"),
        "pagerank": nx.pagerank(graph, tol=1e-12, max_iter=1000),
        "clustering": _clustering(graph),
    }
    rows = [(node, name, values[node]) for name, values in by_node.items() for node in graph]
    rows += [(NETWORK, name, value) for name, value in _network_metrics(graph).items()]
    return pd.DataFrame(rows, columns=["node", "metric", "value"]).astype({"value": float})


def _with_lengths(graph: nx.DiGraph) -> nx.DiGraph:
    copy = nx.DiGraph()
    copy.add_nodes_from(graph)
    for source, target, weight in graph.edges(data="weight", default=1.0):
        if not 0 <= weight < np.inf:
            raise InputError(f"The edge {source} → {target} has weight {weight}; it must be ≥ 0.")
        if source != target and weight > 0:
            copy.add_edge(source, target, weight=weight, length=1 / weight)
    return copy


def _clustering(graph: nx.DiGraph) -> dict[Hashable, float]:
    """networkx divides by the largest weight, so one strong link would lower it everywhere."""
    largest = max((weight for *_, weight in graph.edges(data="weight")), default=0)
    return {node: largest * value for node, value in nx.clustering(graph, weight="weight").items()}


def _network_metrics(graph: nx.DiGraph) -> dict[str, float]:
    distances = np.array(
        [
            distance
            for source, reached in nx.all_pairs_dijkstra_path_length(graph, weight="length")
            for target, distance in reached.items()
            if target != source
        ]
    )
    metrics = {
        "density": nx.density(graph),
        "reciprocity": np.nan,
        "path_length": np.nan,
        "global_efficiency": np.sum(1 / distances) / (len(graph) * (len(graph) - 1)),
        "modularity": np.nan,
    }
    if graph.number_of_edges():
        weights = nx.to_numpy_array(graph)
        communities = nx.community.greedy_modularity_communities(graph, weight="weight")
        metrics["reciprocity"] = np.minimum(weights, weights.T).sum() / weights.sum()
        metrics["path_length"] = distances.mean()
        metrics["modularity"] = nx.community.modularity(graph, communities)
    return metrics


def write_graphml(dataset: xr.Dataset, condition: str, path: StrPath) -> Path:
    """Write one condition's network, averaged over time, for Gephi, Cytoscape or networkx.

    An edge's `weight` is its broadband strength, and `weight_<band>` that in each other band. If
    links were tested, `significant` tells whether it ever was, and `significant_share` for what
    share of the time.

    Parameters
    ----------
    dataset
        A `ConnectivityResult.dataset`.
    condition
        One of its conditions, such as "all".
    path
        The GraphML file. One that exists is replaced.

    Returns
    -------
    pathlib.Path
        The file written.

    Raises
    ------
    SettingsError
        If the dataset has no such condition.
    """
    condition = str(condition)
    known = [str(name) for name in dataset["condition"].values]
    if condition not in known:
        raise SettingsError(f"There is no condition '{condition}'. {suggest(condition, known)}")
    chosen = dataset.sel(condition=condition)
    strengths = chosen[LINK].mean("time")
    graph = to_graph(strengths.sel(band=BROADBAND))
    attributes = {
        f"weight_{band}": strengths.sel(band=band)
        for band in strengths["band"].values
        if band != BROADBAND
    }
    if dataset.attrs.get("test") != "none":
        attributes["significant"] = chosen["significant"].astype(bool).any("time")
        attributes["significant_share"] = chosen["significant"].mean("time")
    for name, matrix in attributes.items():
        values = matrix.stack(link=("source", "target")).to_series().to_dict()
        nx.set_edge_attributes(graph, values, name)
    start, stop = 1000 * dataset["time"].values[[0, -1]]
    graph.graph.update(
        format_version=_GRAPHML_VERSION,
        condition=condition,
        start_ms=round(float(start), 3),
        stop_ms=round(float(stop), 3),
    )
    with atomic_path(path) as scratch:
        nx.write_graphml(graph, scratch, named_key_ids=True)
    return Path(path)
