"""Distances along the cortex."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from tmsnet.head import Head
from tmsnet.source._sensors import N_PER_HEMISPHERE


def cortical_distances(head: Head, vertex: int) -> np.ndarray:
    """Metres along the white surface from one vertex to all.

    A path to the other hemisphere crosses at the medial wall, where the corpus callosum is.
    """
    (left, left_faces), (right, right_faces) = (head.surface("white", h) for h in ("lh", "rh"))
    points = np.concatenate([left, right])
    triangles = np.concatenate([left_faces, right_faces + N_PER_HEMISPHERE])
    wall = np.flatnonzero(~head.cortex_mask)
    left_wall, right_wall = wall[wall < N_PER_HEMISPHERE], wall[wall >= N_PER_HEMISPHERE]
    opposite = right_wall[KDTree(points[right_wall]).query(points[left_wall])[1]]
    return mesh_distances(points, triangles, vertex, np.array([left_wall, opposite]))


def mesh_distances(
    points: np.ndarray, triangles: np.ndarray, start: int, bridges: np.ndarray | None = None
) -> np.ndarray:
    """Shortest paths over a mesh and any `bridges`, (2, n) pairs of vertices."""
    shape = (len(points), len(points))
    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    adjacent = sparse.csr_array((np.ones(triangles.size), ends), shape)
    adjacent = adjacent + adjacent.T
    # Steps to second neighbours take out most of the zigzag of a path along edges.
    pairs = np.array((adjacent @ adjacent + adjacent).nonzero())
    if bridges is not None:
        pairs = np.concatenate([pairs, bridges], axis=1)
    lengths = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
    return dijkstra(sparse.csr_array((lengths, tuple(pairs)), shape), directed=False, indices=start)
