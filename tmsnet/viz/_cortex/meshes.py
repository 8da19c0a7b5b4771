"""The cortex as meshes: sulcal shading, thresholded maps, and the borders of regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from tmsnet.errors import InputError, NonFiniteError
from tmsnet.head import Head
from tmsnet.viz._cortex.scene import Mesh, unit, vertex_normals
from tmsnet.viz._style import ACTIVITY, DIVERGING, INK

HEMIS = ("lh", "rh")
_GAP_MM = 5.0  # between inflated hemispheres
_LEVELS = 1024
SHADES = 0.9 - 0.24 / (1 + np.exp(-np.linspace(-9, 9, 64)))  # from gyral crown to sulcal floor


@dataclass(frozen=True)
class Scale:
    """Colours for magnitudes from `threshold` × `limit` to `limit`, of one sign or both."""

    limit: float
    threshold: float
    signed: bool = False

    @classmethod
    def fitting(cls, values: np.ndarray, threshold: float) -> "Scale":
        if not np.isfinite(values).all():
            raise NonFiniteError("The map holds NaN or infinity. Set those vertices to zero.")
        return cls(float(np.abs(values).max()) or 1.0, threshold, bool(values.min() < 0))

    def position(self, values: np.ndarray) -> np.ndarray:
        """Where values lie in `table`, from 0 to 1."""
        share = values / self.limit
        return np.clip((share + 1) / 2 if self.signed else share, 0, 1)

    def table(self, floor: float = 0.0) -> np.ndarray:
        """RGBA along the whole range, transparent below the threshold and below `floor`."""
        share = np.linspace(-1 if self.signed else 0, 1, _LEVELS)
        above = (np.abs(share) - self.threshold) / (1 - self.threshold)
        if self.signed:  # leave out the white middle, which would look like bare cortex
            table = DIVERGING(0.5 + np.sign(share) * (0.15 + 0.33 * above))
        else:
            table = ACTIVITY(above)
        table[:, 3] = np.abs(share) >= max(self.threshold, floor / self.limit, 4 / _LEVELS)
        return table

    def mappable(self, factor: float = 1.0) -> ScalarMappable:
        """For a colour bar, in units of the map times `factor`."""
        top = self.limit * factor
        if not self.signed:
            return ScalarMappable(Normalize(self.threshold * top, top), ACTIVITY)
        table = self.table()
        colours = np.where(table[:, 3:] > 0, table[:, :3], SHADES.mean())
        return ScalarMappable(Normalize(-top, top), ListedColormap(colours))


class Cortex:
    """One surface of a head's two hemispheres, in millimetres."""

    def __init__(self, head: Head, surface: str) -> None:
        self.head = head
        self.surface = surface
        (left, left_faces), (right, right_faces) = (head.surface(surface, hemi) for hemi in HEMIS)
        left, right = 1e3 * left, 1e3 * right
        if surface == "inflated":
            left[:, 0] -= left[:, 0].max() + _GAP_MM / 2
            right[:, 0] -= right[:, 0].min() - _GAP_MM / 2
        self.n_left = len(left)
        self.points = np.concatenate([left, right])
        self.faces = {"lh": left_faces, "rh": right_faces}
        self.triangles = np.concatenate([left_faces, right_faces + self.n_left])
        self.normals = vertex_normals(self.points, self.triangles)
        self.depth = np.clip(0.5 + head.sulc / (4 * head.sulc.std()), 0, 1)

    def span(self, hemi: str) -> slice:
        return slice(0, self.n_left) if hemi == "lh" else slice(self.n_left, None)

    def nearest_vertex(self, mni: Sequence[float] | np.ndarray) -> int:
        """The vertex closest to MNI coordinates (mm)."""
        among = np.flatnonzero(self.head.cortex_mask)
        return int(among[np.linalg.norm(self.head.mni[among] - mni, axis=1).argmin()])

    @cached_property
    def bare(self) -> list[Mesh]:
        return self._meshes(np.zeros(len(self.points)), np.zeros((2, 4)))

    def painted(self, values: np.ndarray, scale: Scale, floor: float = 0.0) -> list[Mesh]:
        """Both hemispheres, coloured by a value for each vertex where its size reaches `floor`."""
        if np.shape(values) != (len(self.points),):
            raise InputError(
                f"A cortex map needs one value for each of the head's {len(self.points):,} "
                f"vertices, left hemisphere first. This one has the shape {np.shape(values)}."
            )
        position, table = scale.position(values), scale.table(floor)
        opaque = ndimage.maximum_filter1d(table[:, 3], 3) > 0  # colour is blended over a level
        coloured = opaque[np.round(position * (_LEVELS - 1)).astype(int)]
        meshes = []
        for hemi, mesh, bare in zip(HEMIS, self._meshes(position, table), self.bare, strict=True):
            touched = mesh.triangles[coloured[self.span(hemi)][mesh.triangles].any(axis=1)]
            marks = mesh.points[touched.ravel()]
            meshes.append(replace(mesh, marks=marks, under=bare) if len(marks) else bare)
        return meshes

    def _meshes(self, position: np.ndarray, table: np.ndarray) -> list[Mesh]:
        alpha = table[:, 3:]
        paint = SHADES[:, None, None] * (1 - alpha) + table[:, :3] * alpha
        uv = np.column_stack([position, self.depth])
        spans = {hemi: self.span(hemi) for hemi in HEMIS}
        return [
            Mesh(self.points[s], self.faces[hemi], self.normals[s], paint, uv[s], hemi=hemi)
            for hemi, s in spans.items()
        ]

    @cached_property
    def _smoother(self) -> sparse.csr_array:
        rows = np.repeat(self.triangles, 3, axis=1).ravel()
        columns = np.tile(self.triangles, 3).ravel()
        weights = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        return sparse.csr_array(sparse.diags_array(1 / weights.sum(axis=1)) @ weights)

    def atlas_borders(self, name: str) -> list[Mesh]:
        _, labels = np.unique(self.head.atlas(name), return_inverse=True)
        return self.borders(labels, "#585858", width=0.7)

    def regions(self, members: Sequence[np.ndarray], colours: Sequence[Any] | None) -> list[Mesh]:
        """An outline around each set of vertices, and a fill if there are colours."""
        labels = np.zeros(len(self.points), dtype=int)
        for index, vertices in enumerate(members):
            labels[vertices] = index + 1
        fills = [] if colours is None else self._fills(labels, colours)
        return fills + self.borders(labels, INK, width=0.9)

    def _border_points(self, labels: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """Where a smoothed border would cross each edge, from corner k to k + 1."""
        member = sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
        share = (self._smoother @ (self._smoother @ member)).toarray()
        a, b = triangles, np.roll(triangles, -1, axis=1)
        lead_a = np.maximum(share[a, labels[a]] - share[a, labels[b]], 0.02)
        lead_b = np.maximum(share[b, labels[b]] - share[b, labels[a]], 0.02)
        along = (lead_a / (lead_a + lead_b))[..., None]
        return self.points[a] * (1 - along) + self.points[b] * along

    def _fills(self, labels: np.ndarray, colours: Sequence[Any]) -> list[Mesh]:
        """Each triangle is cut into one piece for each corner, along the borders."""
        triangles = self.triangles[labels[self.triangles].any(axis=1)]
        after = self._border_points(labels, triangles)
        hubs = _hubs(after, labels[triangles])[:, None].repeat(3, axis=1)
        quads = np.stack([self.points[triangles], after, hubs, np.roll(after, 1, axis=1)], axis=2)
        inside = labels[triangles] > 0
        paint = np.array([[to_rgb(colour) for colour in colours]] * 2)
        owners = triangles[inside]
        return self._patches(
            quads[inside], owners, paint, (labels[owners] - 0.5) / len(colours), 0.3
        )

    def borders(self, labels: np.ndarray, colour: str, width: float) -> list[Mesh]:
        """Ribbons on the surface, wherever the label changes."""
        triangles = self.triangles[np.ptp(labels[self.triangles], axis=1) > 0]
        crossings = self._border_points(labels, triangles)
        face, edge = np.nonzero(labels[triangles] != np.roll(labels[triangles], -1, axis=1))
        start, stop = crossings[face, edge], _hubs(crossings, labels[triangles])[face]
        owners = triangles[face, edge]
        ahead = unit(stop - start) * width / 4
        side = unit(np.cross(self.normals[owners], ahead)) * width / 2
        start, stop = start - ahead, stop + ahead
        quads = np.stack([start - side, stop - side, stop + side, start + side], axis=1)
        paint = np.full((2, 2, 3), to_rgb(colour))
        return self._patches(quads, owners, paint, np.full(len(quads), 0.5), 0.6)

    def _patches(
        self, quads: np.ndarray, owners: np.ndarray, paint: np.ndarray, u: np.ndarray, lift: float
    ) -> list[Mesh]:
        """Quadrilaterals `lift` mm above the surface, each beside the vertex that owns it."""
        meshes = []
        for hemi, mine in zip(HEMIS, (owners < self.n_left, owners >= self.n_left), strict=True):
            if mine.any():
                points = quads[mine].reshape(-1, 3)
                normals = self._normals_at(points, hemi)
                faces = 4 * np.arange(mine.sum())[:, None, None] + [[0, 1, 2], [0, 2, 3]]
                uv = np.column_stack([u[mine].repeat(4), np.full(len(points), 0.5)])
                lifted = points + lift * normals
                meshes.append(Mesh(lifted, faces.reshape(-1, 3), normals, paint, uv, hemi=hemi))
        return meshes

    def _normals_at(self, points: np.ndarray, hemi: str) -> np.ndarray:
        """Normals that depend on position alone, so that lifted neighbours still meet."""
        distance, nearest = KDTree(self.points[self.span(hemi)]).query(points, k=3)
        weights = 1 / (distance[..., None] + 0.1) ** 2
        return unit((weights * self.normals[self.span(hemi)][nearest]).sum(axis=1))


def _hubs(crossings: np.ndarray, corner_labels: np.ndarray) -> np.ndarray:
    """The point of each triangle at which its pieces of border meet."""
    crossed = corner_labels != np.roll(corner_labels, -1, axis=1)
    weights = (crossed | ~crossed.any(axis=1, keepdims=True))[..., None]
    return (crossings * weights).sum(axis=1) / weights.sum(axis=1)
