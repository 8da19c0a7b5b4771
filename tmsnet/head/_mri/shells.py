"""The three BEM surfaces as radii on shared rays, which is what keeps them nested. Millimetres."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tmsnet.head._mesh import SURFACES, Mesh, icosphere, neighbour_mean, unit, vertex_normals

RAYS = icosphere(4)
_NEIGHBOUR_MEAN = neighbour_mean(RAYS.triangles)

THINNEST_LAYER_MM = 2.5


@dataclass(frozen=True)
class Shells:
    """Distances from `centre` along each of `RAYS` to the three surfaces."""

    centre: np.ndarray
    inner_skull: np.ndarray
    outer_skull: np.ndarray
    outer_skin: np.ndarray

    def meshes(self) -> dict[str, Mesh]:
        return {name: shell(self.centre, getattr(self, name)) for name in SURFACES}


def shell(centre: np.ndarray, radii: np.ndarray) -> Mesh:
    return Mesh(centre + radii[:, None] * RAYS.points, RAYS.triangles)


def smooth(values: np.ndarray, rounds: int) -> np.ndarray:
    """Blur values on the rays; n rounds spread them over about 3·√n mm of the skull."""
    for _ in range(rounds):
        values = (values + _NEIGHBOUR_MEAN @ values) / 2
    return values


def local_median(values: np.ndarray, among: np.ndarray, rays: int) -> np.ndarray:
    """For each ray, the median of the nearest `rays` of those in the mask `among`."""
    nearest = KDTree(RAYS.points[among]).query(RAYS.points, rays)[1]
    return np.median(values[among][nearest], axis=1)


def slant(radii: np.ndarray) -> np.ndarray:
    """Length along each ray for each millimetre at right angles to the surface."""
    cosine = (vertex_normals(shell(np.zeros(3), radii)) * RAYS.points).sum(axis=1)
    return smooth(1 / np.maximum(cosine, 0.4), 1)


def raise_to(radii: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Lift a surface onto `floor` with gentle bumps in place of kinks."""
    for _ in range(6):
        radii = radii + smooth(np.maximum(floor - radii, 0), 2)
    return np.maximum(radii, floor)


def bridged(radii: np.ndarray, rounds: int) -> np.ndarray:
    """Span a surface's clefts, as a membrane would. Where it is convex, it stays."""
    for _ in range(rounds):
        around = _NEIGHBOUR_MEAN @ (radii[:, None] * RAYS.points)
        radii = np.maximum(radii, np.linalg.norm(around, axis=1))
    return radii


def radii_around(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The least radii whose triangles pass over `points`; 0 on rays with none beneath them."""
    offsets = points - centre
    nearest = KDTree(RAYS.points).query(unit(offsets), 3)[1]
    radii = np.zeros(len(RAYS.points))
    np.maximum.at(radii, nearest, np.linalg.norm(offsets, axis=1, keepdims=True))
    return radii


def nest(
    centre: np.ndarray,
    inner: np.ndarray,
    outer: np.ndarray,
    skin: np.ndarray,
    gap: float = THINNEST_LAYER_MM,
) -> Shells:
    """Keep the inner skull, and move the others just enough to leave `gap` between neighbours."""
    least = gap * slant(inner)
    skin = raise_to(skin, inner + 2 * least)
    return Shells(centre, inner, np.clip(outer, inner + least, skin - least), skin)
