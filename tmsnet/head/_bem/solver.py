"""A three-layer boundary-element solver for EEG, in SI units.

It solves the equations that MNE does (linear collocation, deflation, and the isolated-skull
correction of Hämäläinen and Sarvas 1989), but only for the potentials on the scalp. Surfaces and
conductivities are ordered from the inside out.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product
from typing import Any

import numba
import numpy as np
from scipy import linalg

from tmsnet._core.progress import track
from tmsnet.head._bem.kernels import add_solid_angles, fill_dipole_potentials
from tmsnet.head._mesh import Mesh, Projector, neighbour_mean

_ISOLATE_BELOW = 0.1  # skull over brain conductivity
_SOURCES_AT_ONCE = 128


def scalp_transfer(surfaces: Sequence[Mesh], conductivities: Sequence[float]) -> np.ndarray:
    """The matrix from free-space potentials at all vertices to the potentials on the scalp."""
    inside = np.asarray(conductivities, float)
    outside = np.append(inside[1:], 0.0)
    sizes = [len(surface.points) for surface in surfaces]
    system, isolated = _assemble(surfaces, inside, outside)

    # Eliminating the two skull surfaces leaves a system the size of the scalp.
    deep, scalp = slice(0, -sizes[2]), slice(-sizes[2], None)
    coupling = _divide(system[scalp, deep], system[deep, deep])
    reduced = system[scalp, scalp] - coupling @ system[deep, scalp]
    del system
    inverse = linalg.inv(reduced, overwrite_a=True, check_finite=False)
    transfer = np.hstack([-inverse @ coupling, inverse])

    ratio = inside[1] / inside[0]
    if ratio <= _ISOLATE_BELOW:
        brain = transfer[:, : sizes[0]]
        brain -= 2 * _divide(brain, isolated)
        transfer *= np.float32(ratio)
    transfer *= np.repeat(1 / (2 * np.pi * (inside + outside)), sizes).astype(np.float32)
    return transfer


def lead_field(
    surfaces: Sequence[Mesh], transfer: np.ndarray, electrodes: np.ndarray, sources: np.ndarray
) -> np.ndarray:
    """Volts per A·m, (electrode, source, axis), with the electrodes put on the scalp."""
    on_scalp = Projector(surfaces[2])(electrodes)
    rows = np.einsum("ec,ecv->ve", on_scalp.weights, transfer[on_scalp.vertices])
    rows = np.ascontiguousarray(rows, np.float32)
    field = np.ascontiguousarray(np.vstack([s.points for s in surfaces]).T, np.float32)
    sources = np.ascontiguousarray(sources, np.float32)
    gain = np.empty((len(sources), 3, len(electrodes)), np.float32)
    potentials = np.empty((_SOURCES_AT_ONCE, 3, len(rows)), np.float32)
    for start in range(0, len(sources), _SOURCES_AT_ONCE):
        chunk = sources[start : start + _SOURCES_AT_ONCE]
        fill_dipole_potentials(potentials, chunk, field)
        flat = potentials[: len(chunk)].reshape(-1, len(rows))
        gain[start : start + len(chunk)] = (flat @ rows).reshape(len(chunk), 3, -1)
    return gain.transpose(2, 0, 1)


def isolated_system(surface: Mesh) -> np.ndarray:
    """The deflated system of one surface with an insulator around it."""
    angles = _solid_angles(surface.points, surface)
    _complete_own_angles(angles, surface.triangles)
    return (np.eye(len(angles)) + 1 / len(angles) - angles / (2 * np.pi)).astype(np.float32)


def _assemble(
    surfaces: Sequence[Mesh], inside: np.ndarray, outside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The deflated system of all three surfaces, and that of the inner skull alone."""
    bounds = np.cumsum([0, *(len(surface.points) for surface in surfaces)])
    blocks = [slice(start, stop) for start, stop in pairwise(bounds)]
    system = np.empty((bounds[-1], bounds[-1]), np.float32, order="F")
    isolated = np.empty((bounds[1], bounds[1]), np.float32, order="F")

    def fill(pair: tuple[int, int]) -> None:
        seen_from, seen = pair
        angles = _solid_angles(surfaces[seen_from].points, surfaces[seen])
        if seen_from == seen:
            _complete_own_angles(angles, surfaces[seen].triangles)
        if pair == (0, 0):
            isolated[:] = 1 / len(isolated) - angles / (2 * np.pi)
        contrast = (inside[seen] - outside[seen]) / (inside[seen_from] + outside[seen_from])
        angles *= -contrast / (2 * np.pi)
        angles += 1 / len(system)
        system[blocks[seen_from], blocks[seen]] = angles

    _in_threads(fill, list(product(range(3), repeat=2)))
    for matrix in (system, isolated):
        matrix[np.diag_indices_from(matrix)] += 1
    return system, isolated


def _solid_angles(points: np.ndarray, surface: Mesh) -> np.ndarray:
    """The solid angle of each vertex's hat function, (point, vertex)."""
    corners = surface.points[surface.triangles]
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    normals = np.cross(opposite[:, 0], opposite[:, 1]) / 2
    areas_squared = np.square(normals).sum(axis=1)[:, None, None]
    gradients = np.cross(normals[:, None], opposite) / (2 * areas_squared)
    sides = np.linalg.norm(opposite, axis=2)
    angles = np.zeros((len(surface.points), len(points)))
    field, triangles = points.T.copy(), surface.triangles.astype(np.int64)
    add_solid_angles(
        angles, field, triangles, corners, normals, sides, gradients, np.empty_like(field)
    )
    return angles.T


def _complete_own_angles(angles: np.ndarray, triangles: np.ndarray) -> None:
    """A smooth surface fills 2π seen from itself: a vertex and its ring share what is missing."""
    half_missing = (2 * np.pi - angles.sum(axis=1)) / 2
    ring = neighbour_mean(triangles).tocoo()
    angles[ring.row, ring.col] += half_missing[ring.row] * ring.data
    np.fill_diagonal(angles, half_missing)


def _divide(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows` times the inverse of `matrix`."""
    factors = linalg.lu_factor(matrix, check_finite=False)
    return linalg.lu_solve(factors, rows.T, trans=1, check_finite=False).T


def _in_threads(work: Callable[[Any], None], items: Sequence[Any]) -> None:
    n_threads = min(numba.config.NUMBA_NUM_THREADS, 4)  # each holds a 50 MB block
    with ThreadPoolExecutor(n_threads) as pool:
        for _ in track(pool.map(work, items), "Solving the head model", len(items)):
            pass
