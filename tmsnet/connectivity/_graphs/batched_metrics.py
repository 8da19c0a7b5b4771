"""The metrics of `graph_metrics` for thousands of graphs at once, as tables and permutations need.

Weights are (graph, source, target) with a zero diagonal. A node's metric is (graph, node), and a
network's is (graph,). The tests hold every value to networkx's.
"""

import numpy as np

_DAMPING = 0.85


def without_loops(values: np.ndarray) -> np.ndarray:
    """(..., source, target) with a zero diagonal."""
    return values * ~np.eye(values.shape[-1], dtype=bool)


def flows(weights: np.ndarray) -> dict[str, np.ndarray]:
    """Each node's mean link from the others, and to them."""
    others = weights.shape[-1] - 1
    return {"inflow": weights.sum(axis=-2) / others, "outflow": weights.sum(axis=-1) / others}


def count_metrics(links: np.ndarray) -> dict[str, np.ndarray]:
    """Degree and density of binary graphs."""
    n = links.shape[-1]
    return {
        "in_degree": links.sum(axis=1),
        "out_degree": links.sum(axis=2),
        "density": links.sum(axis=(1, 2)) / (n * (n - 1)),
    }


def weighted_metrics(weights: np.ndarray) -> dict[str, np.ndarray]:
    """Every weighted metric but strength. Shortest paths are taken to be unique."""
    n = weights.shape[-1]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        distances = _distances(1 / weights)
        reached = np.isfinite(distances)
        total = weights.sum(axis=(1, 2))
        return {
            "betweenness": _betweenness(distances),
            "pagerank": _pagerank(weights),
            "clustering": _clustering(weights),
            "reciprocity": np.minimum(weights, weights.swapaxes(1, 2)).sum(axis=(1, 2)) / total,
            "path_length": distances.sum(axis=(1, 2), where=reached) / reached.sum(axis=(1, 2)),
            "global_efficiency": (1 / distances).sum(axis=(1, 2)) / (n * (n - 1)),
            "modularity": _modularity(weights / total[:, None, None]),
        }


def _distances(lengths: np.ndarray) -> np.ndarray:
    """Floyd–Warshall. A node's distance to itself is infinite, which leaves it out of all sums."""
    n = lengths.shape[-1]
    for via in range(n):
        np.minimum(lengths, lengths[:, :, via, None] + lengths[:, None, via], out=lengths)
    lengths[:, np.arange(n), np.arange(n)] = np.inf
    return lengths


def _betweenness(distances: np.ndarray) -> np.ndarray:
    n = distances.shape[-1]
    limit = np.where(np.isfinite(distances), distances * (1 + 1e-13), -1)
    counts = [
        np.count_nonzero(distances[:, :, via, None] + distances[:, None, via] <= limit, axis=(1, 2))
        for via in range(n)
    ]
    return np.column_stack(counts) / max((n - 1) * (n - 2), 1)


def _pagerank(weights: np.ndarray) -> np.ndarray:
    n = weights.shape[-1]
    leaving = weights.sum(axis=2, keepdims=True)
    walk = np.where(leaving > 0, weights / leaving, 1 / n)
    return np.linalg.solve(
        np.eye(n) - _DAMPING * walk.swapaxes(1, 2), np.full(n, (1 - _DAMPING) / n)
    )


def _clustering(weights: np.ndarray) -> np.ndarray:
    """Fagiolo's coefficient for directed graphs, from the weights as they are."""
    roots = np.cbrt(weights)
    either = roots + roots.swapaxes(1, 2)
    triangles = np.sum((either @ either) * either, axis=2)
    links = weights > 0
    degree = links.sum(axis=1) + links.sum(axis=2)
    possible = degree * (degree - 1) - 2 * np.sum(links & links.swapaxes(1, 2), axis=2)
    return np.where(possible > 0, triangles / (2 * possible), 0)


def _modularity(shares: np.ndarray) -> np.ndarray:
    """Merge the two communities that raise directed modularity most, until no merger does."""
    n_graphs, n, _ = shares.shape
    excess = shares - shares.sum(axis=2, keepdims=True) * shares.sum(axis=1, keepdims=True)
    modularity = np.einsum("gii->g", excess)
    gains = excess + excess.swapaxes(1, 2)
    gains[:, np.arange(n), np.arange(n)] = -np.inf
    graphs = np.arange(n_graphs)
    for _ in range(n - 1):
        kept, merged = np.divmod(gains.reshape(n_graphs, -1).argmax(axis=1), n)
        # Once no gain is positive, sums of gains never are, so finished graphs stay as they are.
        modularity += np.maximum(gains[graphs, kept, merged], 0)
        joined = gains[graphs, kept] + gains[graphs, merged]
        gains[graphs, kept], gains[graphs, :, kept] = joined, joined
        gains[graphs, merged], gains[graphs, :, merged] = -np.inf, -np.inf
    return modularity
