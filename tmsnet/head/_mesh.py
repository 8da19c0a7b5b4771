"""Geometry of closed triangle meshes. Lengths are in whatever unit the caller uses."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

_CANDIDATE_TRIANGLES = 16

SURFACES = ("inner_skull", "outer_skull", "outer_skin")


class Mesh(NamedTuple):
    """Vertex positions (n, 3) and triangles (m, 3), anticlockwise seen from outside."""

    points: np.ndarray
    triangles: np.ndarray

    def moved(self, affine: np.ndarray) -> "Mesh":
        return Mesh(transform(affine, self.points), self.triangles)


class Projection(NamedTuple):
    """The nearest places on a mesh to some points."""

    points: np.ndarray
    distance: np.ndarray
    """Positive outside the mesh and negative inside."""
    normals: np.ndarray
    vertices: np.ndarray
    """The corners of the triangle that each place lies in."""
    weights: np.ndarray
    """Barycentric coordinates in that triangle."""


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def transform(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ affine[:3, :3].T + affine[:3, 3]


def fit_affine(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The 4 × 4 affine map that takes `source` nearest to `target`, by least squares."""
    design = np.column_stack([source, np.ones(len(source))])
    return np.vstack([np.linalg.lstsq(design, target)[0].T, [0, 0, 0, 1]])


def edges(triangles: np.ndarray) -> np.ndarray:
    """Each edge once, as a pair of vertices."""
    return np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)


def neighbour_mean(triangles: np.ndarray) -> sparse.csr_array:
    """The matrix that gives each vertex of a closed mesh the mean of its neighbours."""
    start, end = triangles.ravel(), triangles[:, [1, 2, 0]].ravel()
    return sparse.csr_array((1 / np.bincount(start)[start], (start, end)))


def vertex_normals(mesh: Mesh) -> np.ndarray:
    a, b, c = mesh.points[mesh.triangles.T]
    normals = np.zeros_like(mesh.points)
    np.add.at(normals, mesh.triangles, np.cross(b - a, c - a)[:, None])
    return unit(normals)


@cache
def icosphere(grade: int) -> Mesh:
    """A unit sphere from an icosahedron subdivided `grade` times.

    It is MNE's, since `mne.make_bem_model` accepts no other order of triangles, turned so that its
    left and right halves mirror each other. Each grade's vertices begin with the last's.
    """
    path = Path(mne.__file__).parent / "data" / "icos.fif.gz"
    sphere = mne.read_bem_surfaces(path, s_id=9000 + grade, verbose="error")
    golden = (1 + 5**0.5) / 2
    top_edge = unit(np.array([[0, 1, golden], [0, -1, golden]]))
    turn, _ = Rotation.align_vectors(top_edge, unit(sphere["rr"][[0, 3]]))
    points, triangles = unit(turn.apply(sphere["rr"])), sphere["tris"].astype(np.int64)
    points.flags.writeable = triangles.flags.writeable = False
    return Mesh(points, triangles)


def ray_lengths(mesh: Mesh, origin: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far each ray from `origin` runs until it last crosses the mesh; 0 if it never does."""
    corners = mesh.points[mesh.triangles] - origin
    corners = corners[np.linalg.det(corners) != 0]
    middle = unit(unit(corners).sum(axis=1))
    spread = np.linalg.norm(unit(corners) - middle[:, None], axis=2).max(axis=1)
    nearby = KDTree(directions).query_ball_point(middle, spread + 1e-9)
    triangle = np.repeat(np.arange(len(corners)), [len(rays) for rays in nearby])
    ray = np.concatenate(nearby).astype(int)
    weights = np.einsum("nx,nxc->nc", directions[ray], np.linalg.inv(corners)[triangle])
    hit = weights.min(axis=1) >= -1e-12
    lengths = np.zeros(len(directions))
    np.maximum.at(lengths, ray[hit], 1 / weights[hit].sum(axis=1))
    return lengths


class Projector:
    """Finds the nearest places on a smooth, evenly meshed surface."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._normals = vertex_normals(mesh)
        self._tree = KDTree(mesh.points[mesh.triangles].mean(axis=1))

    def __call__(self, points: np.ndarray) -> Projection:
        candidates = self._mesh.triangles[self._tree.query(points, _CANDIDATE_TRIANGLES)[1]]
        corners = self._mesh.points[candidates] - points[:, None, None]
        weights = _nearest_weights(corners)
        offsets = np.einsum("nkc,nkcx->nkx", weights, corners)
        best = np.arange(len(points)), np.square(offsets).sum(axis=-1).argmin(axis=1)
        offset, vertices, weights = offsets[best], candidates[best], weights[best]
        normals = unit(np.einsum("nc,ncx->nx", weights, self._normals[vertices]))
        distance = np.copysign(np.linalg.norm(offset, axis=1), -(offset * normals).sum(axis=1))
        return Projection(points + offset, distance, normals, vertices, weights)


def _nearest_weights(corners: np.ndarray) -> np.ndarray:
    """Barycentric coordinates of the point nearest the origin in triangles (..., 3, 3)."""
    following = np.roll(corners, -1, axis=-2)
    sides = following - corners
    normal = np.cross(sides[..., 0, :], sides[..., 1, :])
    areas = np.einsum("...cx,...x->...c", np.cross(corners, following), normal)
    in_plane = np.roll(areas, -1, axis=-1) / areas.sum(axis=-1, keepdims=True)

    along = np.clip(-(corners * sides).sum(axis=-1) / np.square(sides).sum(axis=-1), 0, 1)
    side = np.square(corners + along[..., None] * sides).sum(axis=-1).argmin(axis=-1)
    along = np.take_along_axis(along, side[..., None], axis=-1)
    on_side = (1 - along) * np.eye(3)[side] + along * np.eye(3)[(side + 1) % 3]
    return np.where((in_plane >= 0).all(axis=-1, keepdims=True), in_plane, on_side)
