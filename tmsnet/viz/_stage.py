"""Panels of the cortex in a matplotlib figure: pixels for the surface, text and lines on top."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from ._cortex import Cortex
from ._options import FigureOptions
from ._render import rendering
from ._scene import Camera, Mesh, spheres
from ._style import BLUE, INK, MM_PER_INCH

if TYPE_CHECKING:
    from tmsnet.head import Coregistration, Head
    from tmsnet.source import Roi

TARGET_COLOUR = "#00d5ff"
SKIN = "#e8d2bf"
_LAYER_COLOURS = {"inner_skull": "#56B4E9", "outer_skull": "#E69F00", "outer_skin": SKIN}
_CELL_MM = 5.0  # wider than a triangle, so that no surface is seen through
_HIDDEN_MM = 20.0  # how far behind the nearest surface in its cell a vertex counts as hidden
_BY_PREFERENCE = ("dorsal", "left", "right", "left-medial", "right-medial", "ventral")
_BY_PREFERENCE += ("posterior", "anterior")


def electrode_points(coregistration: Coregistration) -> np.ndarray:
    return coregistration.electrodes[["x_mm", "y_mm", "z_mm"]].to_numpy(float)


def show_picture(axes: Axes, meshes: Sequence[Mesh], camera: Camera, width_mm: float) -> None:
    """Render meshes into `axes`, whose data coordinates become the camera's projection."""
    with rendering() as renderer:
        picture = renderer.render(meshes, camera, width_mm / MM_PER_INCH * axes.figure.options.dpi)
    axes.imshow(picture, extent=camera.extent, interpolation="none")
    axes.set(xticks=[], yticks=[], frame_on=False, autoscale_on=False)
    mark_sides(axes, camera)


def mark_sides(axes: Axes, camera: Camera) -> None:
    """L and R in the top corners, worked out from the camera so that they cannot be swapped."""
    if camera.hemi is not None:
        marks = [camera.hemi[0].upper(), ""]
    else:
        marks = ["L", "R"] if camera.basis[0, 0] > 0 else ["R", "L"]
    for mark, x, align in zip(marks, (0.02, 0.98), ("left", "right"), strict=True):
        if mark:
            axes.text(x, 0.99, mark, transform=axes.transAxes, ha=align, va="top", weight="bold")


def halo(width: float = 1.6, colour: str = "white") -> list[Any]:
    """An outline that keeps a line visible on any background. Not for text, which it unsets."""
    return [withStroke(linewidth=width, foreground=colour)]


class Stage:
    """A cortex, what `options.show` adds to it, and a camera for each view."""

    def __init__(
        self,
        head: Head,
        options: FigureOptions,
        *,
        rois: Sequence[Roi] = (),
        stimulated_point: np.ndarray | None = None,
        coregistration: Coregistration | None = None,
    ) -> None:
        show = set(options.show)
        surface: str = options.surface
        if surface == "auto":
            surface = "pial" if show & {"electrodes", "bem"} else "inflated"
        self.cortex = cortex = Cortex(head, surface)
        self._cameras: dict[str, Camera] = {}
        self._facing: dict[str, np.ndarray] = {}
        self.target = None
        if "stimulated-point" in show and stimulated_point is not None:
            self.target = cortex.nearest_vertex(stimulated_point)

        self.extras: list[Mesh] = []
        for atlas in sorted(show & {"desikan", "brodmann"}):
            self.extras += cortex.atlas_borders(atlas)
        if "rois" in show and rois:
            self.extras += cortex.regions([roi.vertices for roi in rois], None)
        if "electrodes" in show and coregistration is not None:
            self.extras += _electrodes(electrode_points(coregistration))
        if "bem" in show:
            layers = head.bem_surfaces()
            for name, colour in _LAYER_COLOURS.items():
                points, triangles = layers[name]
                self.extras.append(Mesh.plain(1e3 * points, triangles, colour, opacity=0.13))

    def camera(self, view: str) -> Camera:
        if view not in self._cameras:
            self._cameras[view] = Camera.framing(view, self.cortex.bare + self.extras)
        return self._cameras[view]

    def draw(self, axes: Axes, view: str, meshes: Sequence[Mesh], width_mm: float) -> Camera:
        """Fill `axes` with one view of `meshes` and the extras."""
        camera = self.camera(view)
        show_picture(axes, [*meshes, *self.extras], camera, width_mm)
        if self.target is not None and self.facing(view, [self.target])[0] > 0.1:
            x, y, _ = camera.project(self.cortex.points[self.target])
            size = 0.7 * axes.figure.font_pt
            style = {"mew": size / 7, "path_effects": halo(size / 3.2, INK)}
            axes.plot(x, y, "+", color=TARGET_COLOUR, markersize=size, **style)
        return camera

    @property
    def note(self) -> str:
        """What the panels show, for the foot of the figure."""
        text = f"{self.cortex.surface.capitalize()} surface."
        return text if self.target is None else f"{text} The cross marks the stimulated point."

    @cached_property
    def _hull(self) -> Cortex:
        inflated = self.cortex.surface == "inflated"
        return self.cortex if inflated else Cortex(self.cortex.head, "inflated")

    def facing(self, view: str, vertices: Sequence[int]) -> np.ndarray:
        """How squarely the view sees each vertex's part of the brain: 1 head on, 0 not at all."""
        if view not in self._facing:
            self._facing[view] = _facing(self._hull, self.camera(view))
        return self._facing[view][list(vertices)]

    def best_view(self, vertex: int) -> str:
        """The most familiar view in which a vertex is plain to see."""
        scores = {}
        for view in _BY_PREFERENCE:
            scores[view] = self.facing(view, [vertex])[0]
            if scores[view] > 0.45:
                return view
        return max(scores, key=scores.__getitem__)

    def views_showing(self, vertices: Iterable[int], start: Sequence[str]) -> list[str]:
        """`start`, and any more views that it takes to see all of the vertices."""
        views = list(start)
        for vertex in dict.fromkeys(vertices):
            if not any(self.facing(view, [vertex])[0] > 0.3 for view in views):
                views.append(self.best_view(vertex))
        return list(dict.fromkeys(views))


def _facing(cortex: Cortex, camera: Camera) -> np.ndarray:
    drawn = slice(None) if camera.hemi is None else cortex.span(camera.hemi)
    flat = camera.project(cortex.points[drawn])
    cells = tuple(((flat[:, :2] - flat[:, :2].min(axis=0)) // _CELL_MM).astype(int).T)
    nearest = np.full(np.max(cells, axis=1) + 1, -np.inf)
    np.maximum.at(nearest, cells, flat[:, 2])
    unhidden = flat[:, 2] > nearest[cells] - _HIDDEN_MM
    facing = np.zeros(len(cortex.points))
    facing[drawn] = unhidden * np.maximum(cortex.normals[drawn] @ camera.basis[2], 0)
    return facing


def _electrodes(points: np.ndarray) -> list[Mesh]:
    """Split by side, so that a lateral view does not show those of the far side."""
    sides = {"lh": points[:, 0] < -12, "rh": points[:, 0] > 12, None: np.abs(points[:, 0]) <= 12}
    return [spheres(points[own], 2.5, BLUE, hemi) for hemi, own in sides.items() if own.any()]
