"""The metrics of `graph_metrics` for thousands of graphs at once, as tables and permutations need.

Weights are (graph, source, target) with a zero diagonal. A node's metric is (graph, node), and a
network's is (graph,). The tests hold every value to networkx's.
"""

import numpy as np

from tmsnet._core.compiling import kernel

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
        distances, passing = np.ascontiguousarray(1 / weights, float), np.empty(weights.shape[:2])
        _shortest_paths(distances, passing)
        reached = np.isfinite(distances)
        total = weights.sum(axis=(1, 2))
        return {
            "betweenness": passing / max((n - 1) * (n - 2), 1),
            "pagerank": _pagerank(weights),
            "clustering": _clustering(weights),
            "reciprocity": np.minimum(weights, weights.swapaxes(1, 2)).sum(axis=(1, 2)) / total,
            "path_length": distances.sum(axis=(1, 2), where=reached) / reached.sum(axis=(1, 2)),
            "global_efficiency": (1 / distances).sum(axis=(1, 2)) / (n * (n - 1)),
            "modularity": _modularity(weights / total[:, None, None]),
        }


@kernel()
def _shortest_paths(lengths: np.ndarray, passing: np.ndarray) -> None:
    """Floyd–Warshall in place, and how many paths pass through each node.

    A node's distance to itself is infinite, which leaves it out of all sums.
    """
    n = lengths.shape[-1]
    onward, limit = np.empty(n), np.empty((n, n))
    for index in range(len(lengths)):
        graph = lengths[index]
        for via in range(n):
            for j in range(n):
                onward[j] = graph[via, j]
            for i in range(n):
                row, so_far = graph[i], graph[i, via]
                for j in range(n):
                    row[j] = min(row[j], so_far + onward[j])
        for i in range(n):
            graph[i, i] = np.inf
            for j in range(n):
                limit[i, j] = graph[i, j] * (1 + 1e-13) if graph[i, j] < np.inf else -1
        for via in range(n):
            count = 0
            for i in range(n):
                so_far = graph[i, via]
                for j in range(n):
                    count += so_far + graph[via, j] <= limit[i, j]
            passing[index, via] = count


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
    excess = shares - shares.sum(axis=2, keepdims=True) * shares.sum(axis=1, keepdims=True)
    modularity = np.einsum("gii->g", excess).astype(float)
    _add_mergers(np.ascontiguousarray(excess + excess.swapaxes(1, 2), float), modularity)
    # One community has none. A test would scale its rounding error up to the size of a finding.
    return np.where(np.abs(modularity) < 1e-12, 0.0, modularity)


@kernel()
def _add_mergers(gains: np.ndarray, modularity: np.ndarray) -> None:
    """`gains` are (graph, community, community), and are used up."""
    n = gains.shape[-1]
    for index in range(len(gains)):
        gain, alive = gains[index], np.arange(n)
        for count in range(n, 1, -1):
            best, kept, place = 0.0, 0, 0
            for a in range(count):
                for b in range(a + 1, count):
                    if gain[alive[a], alive[b]] > best:
                        best, kept, place = gain[alive[a], alive[b]], alive[a], b
            if best == 0:
                break
            modularity[index] += best
            for other in range(n):
                gain[kept, other] = gain[other, kept] = (
                    gain[kept, other] + gain[alive[place], other]
                )
            for b in range(place, count - 1):
                alive[b] = alive[b + 1]
