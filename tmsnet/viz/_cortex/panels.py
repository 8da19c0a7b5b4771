"""Panels of the cortex in a matplotlib figure: pixels for the surface, text and lines on top."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke
from matplotlib.transforms import IdentityTransform
from PIL import Image

from tmsnet.head import Coregistration, Head
from tmsnet.source import Roi
from tmsnet.viz._cortex.meshes import Cortex
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import Camera, Mesh, expand_views, spheres
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import BLUE, INK, MM_PER_INCH

TARGET_COLOUR = "#00d5ff"
SKIN = "#e8d2bf"
_LAYER_COLOURS = {"inner_skull": "#56B4E9", "outer_skull": "#E69F00", "outer_skin": SKIN}
_PLAIN_TO_SEE = 0.45  # the cosine between the surface's normal and the line of sight
_CELL_MM = 5.0  # wider than a triangle, so that no surface is seen through
_HIDDEN_MM = 20.0  # how far behind the nearest surface in its cell a vertex counts as hidden
_BY_PREFERENCE = (
    "dorsal",
    "left",
    "right",
    "left-medial",
    "right-medial",
    "ventral",
    "posterior",
    "anterior",
)


def electrode_points(coregistration: Coregistration) -> np.ndarray:
    return coregistration.electrodes[["x_mm", "y_mm", "z_mm"]].to_numpy(float)


class _Picture(AxesImage):
    """RGB bytes, which Pillow scales many times faster than matplotlib does."""

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        place, room = self.get_window_extent(renderer), self.axes.bbox.padded(1)
        left, bottom, right, top = np.round(magnification * place.extents).astype(int)
        is_whole = room.count_contains(place.get_points()) == 2  # a user may have zoomed in
        if unsampled or not is_whole or right <= left or top <= bottom:
            return super().make_image(renderer, magnification, unsampled)
        picture = Image.fromarray(np.asarray(self.get_array())[::-1])
        picture = picture.resize((right - left, top - bottom), Image.Resampling.BILINEAR)
        pixels = np.array(picture.convert("RGBA"))
        return pixels, left / magnification, bottom / magnification, IdentityTransform()


class PictureAxes(Axes):
    """Axes for a rendered scene, whose data coordinates are the camera's projection.

    They fill their place in the layout and centre the picture in it, at true proportions. Axes
    that shrink to a fixed aspect would leave titles uneven, and can mislead the layout.
    """

    camera: Camera | None = None

    def show(self, meshes: Sequence[Mesh], camera: Camera, width_mm: float) -> None:
        with rendering() as renderer:
            picture = renderer.render(
                meshes, camera, width_mm / MM_PER_INCH * self.figure.figure.options.dpi
            )
        if self.camera is camera:
            self.images[0].set_data(picture)
            return
        self.camera = camera
        image = _Picture(self, interpolation="bilinear", origin="upper")
        self.add_image(image).set(data=picture, extent=camera.extent)
        self.set(frame_on=False, autoscale_on=False)
        self._mark_sides(camera)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        for axis in (self.xaxis, self.yaxis):  # measuring and drawing an empty axis is slow
            axis.set_visible(bool(axis.get_label_text()))
        return super().get_tightbbox(*args, **kwargs)

    def _mark_sides(self, camera: Camera) -> None:
        """L and R in the top corners, worked out from the camera so that they cannot be swapped."""
        if camera.hemi is not None:
            marks = camera.hemi[0].upper()
        else:
            marks = "LR" if camera.basis[0, 0] > 0 else "RL"
        left, right, _, top = camera.extent
        for mark, x, align in zip(marks, (left + 4, right - 4), ("left", "right"), strict=False):
            self.text(x, top, mark, ha=align, va="top", weight="bold", in_layout=False)

    def apply_aspect(self, position: Any = None) -> None:
        super().apply_aspect(position)
        if self.camera is not None and (box := self.bbox.size).min() > 0:
            left, right, bottom, top = self.camera.extent
            across, up = box * (self.camera.size / box).max() / 2
            self.set_xlim((left + right) / 2 - across, (left + right) / 2 + across)
            self.set_ylim((bottom + top) / 2 - up, (bottom + top) / 2 + up)


def picture_axes(figure: Figure, where: Any) -> PictureAxes:
    return figure.add_subplot(where, axes_class=PictureAxes, xticks=[], yticks=[])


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
        self._notes = [f"{surface.capitalize()} surface."]
        self.target = None
        if "stimulated-point" in show and stimulated_point is not None:
            self.target = cortex.nearest_vertex(stimulated_point)
            self._notes.append("The cross marks the stimulated point.")

        self.extras: list[Mesh] = []
        for atlas in sorted(show & {"desikan", "brodmann"}):
            self.extras += cortex.atlas_borders(atlas)
            self._notes.append(f"Grey lines: {atlas.capitalize()} atlas.")
        if "rois" in show and rois:
            self.extras += cortex.regions([roi.vertices for roi in rois], None)
            self._notes.append("Black outlines: ROIs.")
        if "electrodes" in show and coregistration is not None:
            self.extras += _electrodes(electrode_points(coregistration))
            self._notes.append("Blue dots: electrodes.")
        if "bem" in show:
            layers = head.bem_surfaces()
            for name, colour in _LAYER_COLOURS.items():
                points, triangles = layers[name]
                self.extras.append(Mesh.plain(1e3 * points, triangles, colour, opacity=0.13))
            self._notes.append("Shells: inner skull, outer skull and scalp.")

    def camera(self, view: str) -> Camera:
        if view not in self._cameras:
            self._cameras[view] = Camera.framing(view, self.cortex.bare + self.extras)
        return self._cameras[view]

    def aspect(self, view: str) -> float:
        """The picture's height over its width."""
        across, down = self.camera(view).size
        return down / across

    def draw(self, axes: PictureAxes, view: str, meshes: Sequence[Mesh], width_mm: float) -> Camera:
        """Fill `axes` with one view of `meshes` and the extras."""
        camera = self.camera(view)
        axes.show([*meshes, *self.extras], camera, width_mm)
        if self.target is not None and self.facing(view, [self.target])[0] > 0.1:
            x, y, _ = camera.project(self.cortex.points[self.target])
            size = 0.7 * axes.figure.font_pt
            style = {"mew": size / 7, "path_effects": halo(size / 3.2, INK)}
            axes.plot(x, y, "+", color=TARGET_COLOUR, markersize=size, **style)
        return camera

    @property
    def note(self) -> str:
        """What the panels show, for the foot of the figure."""
        return " ".join(self._notes)

    @cached_property
    def _hull(self) -> Cortex:
        inflated = self.cortex.surface == "inflated"
        return self.cortex if inflated else Cortex(self.cortex.head, "inflated")

    def facing(self, view: str, vertices: Sequence[int]) -> np.ndarray:
        """How squarely the view sees each vertex's part of the brain: 1 head on, 0 not at all."""
        if view not in self._facing:
            self._facing[view] = _facing(self._hull, self.camera(view))
        return self._facing[view][list(vertices)]

    def best_view(self, vertex: int, among: Sequence[str] = _BY_PREFERENCE) -> str:
        """The most familiar view in which a vertex is plain to see."""
        scores = {}
        for view in among:
            scores[view] = self.facing(view, [vertex])[0]
            if scores[view] > _PLAIN_TO_SEE:
                return view
        return max(scores, key=scores.__getitem__)

    def paired_views(self, vertices: Sequence[int], asked: Sequence[str]) -> list[list[str]]:
        """Rows of views, one for each vertex: those asked for, or else the dorsal view, and below
        it the best other one if the dorsal view misses any vertex."""
        if asked:
            return [[view] * len(vertices) for view in expand_views(asked)]
        rows = [["dorsal"] * len(vertices)]
        if any(self.best_view(vertex) != "dorsal" for vertex in vertices):
            rows.append([self.best_view(vertex, _BY_PREFERENCE[1:]) for vertex in vertices])
        return rows

    def further_view(self, vertex: int, shown: Sequence[str]) -> str | None:
        """A view in which to see a vertex, if none of those `shown` will do."""
        seen = any(self.facing(view, [vertex])[0] > _PLAIN_TO_SEE for view in shown)
        return None if seen or (best := self.best_view(vertex)) in shown else best

    def views_showing(self, vertices: Iterable[int], start: Sequence[str]) -> list[str]:
        """`start`, and any more views that it takes to see all of the vertices."""
        views = list(start)
        for vertex in vertices:
            if further := self.further_view(vertex, views):
                views.append(further)
        return views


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
