"""The quasi-static field of magnetic dipoles in a uniform conductor, in SI units.

E = −dA/dt − ∇φ, where φ is due to the charge that keeps the current inside the surface. By
reciprocity, that charge solves the transposed boundary-element equations of MEG. The conductivity
cancels, and the skull lets too little current out for the layers beyond it to matter.
"""

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from tmsnet.head._bem.kernels import fill_dipole_potentials
from tmsnet.head._bem.solver import isolated_system
from tmsnet.head._mesh import Mesh

_MU0_OVER_4PI = 1e-7
_NEAR_SIDES = 2.0  # nearer to the surface than this many triangle sides, a charge is no point
_CUTS = 3  # of each side of a triangle, to spread the charge
_PAIRS_AT_ONCE = 100_000


def induced_field(
    surface: Mesh, positions: np.ndarray, moments: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """V/m at `points` inside `surface`, (point, 3), for a current that rises by 1 A/s."""
    a, b, c = surface.points[surface.triangles.T]
    normals = np.cross(b - a, c - a) / 2
    shares = np.zeros((len(surface.points), 4))  # each vertex's third of its triangles
    areas = np.linalg.norm(normals, axis=1)
    np.add.at(shares, surface.triangles, np.c_[normals, areas][:, None] / 3)
    outflow = np.sum(shares[:, :3] * _vector_potential(surface.points, positions, moments), axis=1)
    factors = linalg.lu_factor(isolated_system(surface), overwrite_a=True, check_finite=False)
    charges = linalg.lu_solve(factors, outflow.astype(np.float32), trans=1) / (2 * np.pi)

    field = -_vector_potential(points, positions, moments)
    reach = _NEAR_SIDES * np.linalg.norm(b - a, axis=1).mean()
    near = KDTree(surface.points).query(points, distance_upper_bound=reach)[0] < reach
    field[~near] += _inverse_square(points[~near], surface.points, charges)
    weights = _small_triangles()
    places = (weights @ surface.points[surface.triangles]).reshape(-1, 3)
    density = (charges / shares[:, 3])[surface.triangles] @ weights.T
    field[near] += _inverse_square(
        points[near], places, (density * areas[:, None]).ravel() / len(weights)
    )
    return field


def _vector_potential(points: np.ndarray, positions: np.ndarray, moments: np.ndarray) -> np.ndarray:
    sums = _inverse_square(points, positions, moments)
    return _MU0_OVER_4PI * (sums - sums.mT)[:, [1, 2, 0], [2, 0, 1]]


def _inverse_square(points: np.ndarray, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weight · d / |d|³ over places, for d from each point to the place: (point, 3, ...)."""
    points, weights = np.ascontiguousarray(points, np.float32), weights.astype(np.float32)
    columns = np.ascontiguousarray(places.T, np.float32)
    step = max(1, _PAIRS_AT_ONCE // len(places))
    work = np.empty((step, 3, len(places)), np.float32)
    sums = np.empty((len(points), 3, *weights.shape[1:]))
    for start in range(0, len(points), step):
        chunk = points[start : start + step]
        fill_dipole_potentials(work, chunk, columns)
        flat = work[: len(chunk)].reshape(-1, len(places)) @ weights
        sums[start : start + step] = flat.reshape(len(chunk), *sums.shape[1:])
    return sums


def _small_triangles() -> np.ndarray:
    """Barycentric coordinates of the centres of the equal pieces of a triangle."""
    cells = [(i, j) for i in range(_CUTS) for j in range(_CUTS - i)]
    upright = [(i + 1 / 3, j + 1 / 3) for i, j in cells]
    inverted = [(i + 2 / 3, j + 2 / 3) for i, j in cells if i + j < _CUTS - 1]
    centres = np.array(upright + inverted) / _CUTS
    return np.column_stack([centres, 1 - centres.sum(axis=1)])
