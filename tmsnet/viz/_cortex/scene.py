"""A 3-D scene as plain triangles, and the cameras that look at it. Lengths are in millimetres."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.colors import to_rgb
from scipy.spatial import ConvexHull

AMBIENT, DIFFUSE = 0.46, 0.58
LIGHT = np.array([-0.2, 0.3, 0.93])  # towards the lamp: right, up and out of the picture

# Towards the viewer, up, and the one hemisphere that is drawn.
_VIEWS = {
    "left": ((-1, 0, 0), (0, 0, 1), "lh"),
    "right": ((1, 0, 0), (0, 0, 1), "rh"),
    "left-medial": ((1, 0, 0), (0, 0, 1), "lh"),
    "right-medial": ((-1, 0, 0), (0, 0, 1), "rh"),
    "dorsal": ((0, 0, 1), (0, 1, 0), None),
    "ventral": ((0, 0, -1), (0, 1, 0), None),
    "anterior": ((0, 1, 0), (0, 0, 1), None),
    "posterior": ((0, -1, 0), (0, 0, 1), None),
}
_BOTH_SIDES = {"lateral": ("left", "right"), "medial": ("left-medial", "right-medial")}


def expand_views(views: Iterable[str]) -> list[str]:
    """Views with "lateral" and "medial" written out."""
    return list(dict.fromkeys(side for view in views for side in _BOTH_SIDES.get(view, (view,))))


def view_name(view: str) -> str:
    return {"left": "Left lateral", "right": "Right lateral"}.get(
        view, view.replace("-", " ").capitalize()
    )


def vertex_normals(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    a, b, c = points[triangles].transpose(1, 0, 2)
    faces = np.repeat(np.cross(b - a, c - a), 3, axis=0)
    sums = [np.bincount(triangles.ravel(), faces[:, axis], len(points)) for axis in range(3)]
    return unit(np.column_stack(sums))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles, wound anticlockwise as seen from outside, and their paint.

    `paint` is an RGB image in 0..1, and `uv` gives each point's place in it (column, row, in 0..1).
    Looking colours up after interpolation keeps thresholds sharp on a coarse mesh.

    A mesh with `marks` looks as `under` does, or is not there, except among those points. Only that
    part of its picture is drawn anew.
    """

    points: np.ndarray
    triangles: np.ndarray
    normals: np.ndarray
    paint: np.ndarray
    uv: np.ndarray
    opacity: float = 1.0
    hemi: str | None = None
    marks: np.ndarray | None = None
    under: "Mesh | None" = None

    @classmethod
    def plain(
        cls,
        points: np.ndarray,
        triangles: np.ndarray,
        colour: str | Sequence[float],
        *,
        normals: np.ndarray | None = None,
        opacity: float = 1.0,
        hemi: str | None = None,
    ) -> "Mesh":
        """A mesh of one colour."""
        normals = vertex_normals(points, triangles) if normals is None else normals
        paint = np.full((2, 2, 3), to_rgb(colour))
        return cls(points, triangles, normals, paint, np.full((len(points), 2), 0.5), opacity, hemi)

    def colours(self) -> np.ndarray:
        """The RGB of each point."""
        rows, columns = self.paint.shape[:2]
        cell = np.minimum((self.uv * (columns, rows)).astype(int), (columns - 1, rows - 1))
        return self.paint[cell[:, 1], cell[:, 0]]


def spheres(centres: np.ndarray, radius: float, colour: str, hemi: str | None = None) -> Mesh:
    """One mesh with a ball at each centre."""
    index = np.arange(80) + 0.5
    z, angle = 1 - index / 40, np.pi * (1 + 5**0.5) * index
    ball = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    faces = ConvexHull(ball).simplices
    faces = np.where((np.linalg.det(ball[faces]) > 0)[:, None], faces, faces[:, ::-1])
    points = (centres[:, None] + radius * ball).reshape(-1, 3)
    triangles = (faces + len(ball) * np.arange(len(centres))[:, None, None]).reshape(-1, 3)
    return Mesh.plain(points, triangles, colour, hemi=hemi)


@dataclass(frozen=True, eq=False)
class Camera:
    """A parallel projection, so that labels and arrows can be placed on the picture exactly."""

    view: str
    extent: tuple[float, float, float, float]
    """Left, right, bottom and top of the picture, in projected millimetres."""

    @classmethod
    def framing(cls, view: str, meshes: Sequence[Mesh], margin: float = 5.0) -> "Camera":
        """The camera that has all of `meshes` in its picture."""
        camera = cls(view, (0, 0, 0, 0))
        flat = camera.project(np.concatenate([mesh.points for mesh in camera.select(meshes)]))
        low, high = flat.min(axis=0) - margin, flat.max(axis=0) + margin
        return cls(view, (low[0], high[0], low[1], high[1]))

    @cached_property
    def basis(self) -> np.ndarray:
        """Rows: the picture's right and up, and the direction to the viewer, in RAS."""
        towards, up, _ = _VIEWS[self.view]
        return np.array([np.cross(up, towards), up, towards], dtype=float)

    @property
    def hemi(self) -> str | None:
        return _VIEWS[self.view][2]

    @property
    def size(self) -> tuple[float, float]:
        left, right, bottom, top = self.extent
        return right - left, top - bottom

    def project(self, points: np.ndarray) -> np.ndarray:
        """Right, up, and nearness to the viewer."""
        return points @ self.basis.T

    def select(self, meshes: Sequence[Mesh]) -> list[Mesh]:
        """The meshes that this view draws."""
        return [mesh for mesh in meshes if self.hemi is None or mesh.hemi in (None, self.hemi)]
