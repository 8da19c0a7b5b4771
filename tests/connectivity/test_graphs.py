import networkx as nx
import numpy as np
import pytest
import xarray as xr

from tmsnet.connectivity import graph_metrics, to_graph
from tmsnet.connectivity._graphs.batched_metrics import (
    count_metrics,
    weighted_metrics,
    without_loops,
)
from tmsnet.errors import InputError, NonFiniteError


def matrix(weights):
    names = list("abcdefghi"[: len(weights)])
    return xr.DataArray(np.array(weights, dtype=float), {"source": names, "target": names})


def metrics(weights):
    table = graph_metrics(to_graph(matrix(weights)))
    return {name: rows["value"].to_numpy() for name, rows in table.groupby("metric")}


def test_a_chain_with_a_weak_shortcut():
    """a → b → c has lengths 2 + 4, which beats the direct 10."""
    found = metrics([[9, 0.5, 0.1], [0, 9, 0.25], [0, 0, 9]])
    rank_b = 1 + 0.85 * 5 / 6  # relative to a, which only receives the share common to all
    rank_c = 1 + 0.85 * (1 / 6 + rank_b)
    expected = {
        "out_strength": [0.6, 0.25, 0],
        "in_strength": [0, 0.5, 0.35],
        "out_degree": [2, 1, 0],
        "in_degree": [0, 1, 2],
        "betweenness": [0, 0.5, 0],
        "pagerank": np.array([1, rank_b, rank_c]) / (1 + rank_b + rank_c),
        "clustering": [np.cbrt(0.5 * 0.25 * 0.1) / 2] * 3,
        "density": [0.5],
        "reciprocity": [0],
        "path_length": [(2 + 4 + 6) / 3],
        "global_efficiency": [(1 / 2 + 1 / 4 + 1 / 6) / 6],
    }
    assert set(found) == {*expected, "modularity"}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, atol=1e-9, err_msg=name)


def test_two_separate_pairs():
    found = metrics([[0, 0.3, 0, 0], [0.1, 0, 0, 0], [0, 0, 0, 0.2], [0, 0, 0.2, 0]])
    assert found["modularity"] == pytest.approx([2 * (0.5 - 0.25)])
    assert found["reciprocity"] == pytest.approx([0.6 / 0.8])
    assert found["density"] == pytest.approx([4 / 12])


def test_a_graph_without_edges_has_undefined_paths():
    found = metrics(np.eye(3))
    assert np.isnan([found["path_length"], found["modularity"], found["reciprocity"]]).all()
    assert found["global_efficiency"] == found["density"] == 0


@pytest.mark.parametrize(("n", "share"), [(2, 1), (5, 1), (9, 1), (7, 0.3), (3, 0)])
def test_stacked_metrics_equal_networkx(n, share):
    rng = np.random.default_rng(n)
    weights = without_loops(rng.random((6, n, n)) ** 4 * (rng.random((6, n, n)) < share))
    stacked = weighted_metrics(weights) | count_metrics(weights > 0)
    for index, graph in enumerate(weights):
        expected = metrics(graph)
        for name, values in stacked.items():
            np.testing.assert_allclose(values[index], expected[name], atol=1e-8, err_msg=name)


def test_to_graph_reads_dimensions_by_name_and_applies_a_threshold():
    graph = to_graph(matrix([[1, 0.5], [0.1, 1]]).transpose("target", "source"), threshold=0.2)
    assert list(graph.edges(data=True)) == [("a", "b", {"weight": 0.5, "length": 2.0})]


def test_what_is_no_graph_is_refused():
    with pytest.raises(InputError, match="source and target only"):
        to_graph(matrix(np.eye(2)).expand_dims("time"))
    with pytest.raises(InputError, match="negative"):
        to_graph(matrix([[0, -1], [1, 0]]))
    with pytest.raises(NonFiniteError):
        to_graph(matrix([[0, np.nan], [1, 0]]))
    with pytest.raises(InputError, match="DiGraph"):
        graph_metrics(nx.path_graph(3))


def test_a_graph_without_communities_has_a_modularity_of_exactly_zero():
    weights = np.random.default_rng(0).uniform(0.9, 1, (50, 3, 3)) * (1 - np.eye(3))
    assert not weighted_metrics(weights)["modularity"].any()
