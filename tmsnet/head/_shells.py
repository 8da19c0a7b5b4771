"""The three BEM surfaces as radii on shared rays, which is what keeps them nested. Millimetres."""

from dataclasses import dataclass

import numpy as np

from ._mesh import Mesh, icosphere, neighbour_mean, vertex_normals

SURFACES = ("inner_skull", "outer_skull", "outer_skin")
RAYS = icosphere(4)

MIN_SKULL_MM = 2.5
MIN_SCALP_MM = 2.5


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
    mean = neighbour_mean(RAYS.triangles)
    for _ in range(rounds):
        values = (values + mean @ values) / 2
    return values


def slant(radii: np.ndarray) -> np.ndarray:
    """Length along each ray for each millimetre at right angles to the surface."""
    cosine = (vertex_normals(shell(np.zeros(3), radii)) * RAYS.points).sum(axis=1)
    return smooth(1 / np.maximum(cosine, 0.4), 1)


def raise_to(radii: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Lift a surface onto `floor` with gentle bumps in place of kinks."""
    for _ in range(6):
        radii = radii + smooth(np.maximum(floor - radii, 0), 2)
    return np.maximum(radii, floor)


def nest(centre: np.ndarray, inner: np.ndarray, outer: np.ndarray, skin: np.ndarray) -> Shells:
    """Keep the inner skull, and move the others as little as the least thicknesses require."""
    stretch = slant(inner)
    lowest_outer = inner + MIN_SKULL_MM * stretch
    skin = raise_to(skin, lowest_outer + MIN_SCALP_MM * stretch)
    outer = np.clip(outer, lowest_outer, skin - MIN_SCALP_MM * stretch)
    return Shells(centre, inner, outer, skin)
