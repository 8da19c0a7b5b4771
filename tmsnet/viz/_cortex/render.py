"""Turn a scene into pixels: with pyvista, or with matplotlib where there is no OpenGL."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import TriMesh
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from PIL import Image

from tmsnet._core.warning_kinds import warn
from tmsnet.viz._cortex.opengl import REMEDY, has_opengl
from tmsnet.viz._cortex.scene import AMBIENT, DIFFUSE, LIGHT, Camera, Mesh

_SUPERSAMPLING = 1.5  # smoother than multisampling, and in software faster too
_MAX_PIXELS = 4096  # along one side; every OpenGL that VTK accepts can do this


def new_plotter(**kwargs: Any) -> Any:
    """A white pyvista plotter with a lamp that moves with the camera."""
    import pyvista as pv

    with pv.vtk_verbosity("error"):  # or VTK complains of the missing display that it does not need
        plotter = pv.Plotter(lighting="none", theme=pv.themes.DocumentTheme(), **kwargs)
    plotter.add_light(pv.Light(position=LIGHT, light_type="camera light"))
    plotter.enable_parallel_projection()
    return plotter


def add_mesh(plotter: Any, mesh: Mesh) -> Any:
    """Add a mesh to a plotter, and return its actor."""
    import pyvista as pv

    data = pv.PolyData.from_regular_faces(mesh.points.astype(np.float32), mesh.triangles)
    actor = pv.Actor(mapper=pv.DataSetMapper(data))
    actor.mapper.scalar_visibility = False
    update_actor(actor, mesh)
    actor.prop = pv.Property(
        color="white",
        interpolation="gouraud",
        ambient=AMBIENT,
        diffuse=DIFFUSE,
        specular=0.0,
        opacity=mesh.opacity,
        show_edges=False,
        lighting=True,
        culling="back",
    )
    plotter.add_actor(actor, reset_camera=False, render=False, culling="back")
    return actor


def update_actor(actor: Any, mesh: Mesh) -> None:
    """Give an actor the points and paint of a mesh that has the same triangles."""
    import pyvista as pv

    data = actor.mapper.dataset
    data.points = mesh.points.astype(np.float32)
    data.point_data.active_normals = mesh.normals.astype(np.float32)
    data.active_texture_coordinates = mesh.uv.astype(np.float32)
    texture = pv.Texture(np.round(255 * mesh.paint[::-1]).astype(np.uint8))
    texture.interpolate = True
    texture.wrap = pv.Texture.WrapType.CLAMP_TO_EDGE
    actor.texture = texture


def aim(plotter: Any, camera: Camera) -> None:
    """Give a plotter the camera's picture."""
    left, right, bottom, top = camera.extent
    centre = np.array([(left + right) / 2, (bottom + top) / 2, 0]) @ camera.basis
    plotter.camera.focal_point = centre
    plotter.camera.position = centre + 600 * camera.basis[2]
    plotter.camera.up = camera.basis[1]
    plotter.camera.parallel_scale = (top - bottom) / 2
    plotter.camera.clipping_range = (200, 1000)
    plotter.camera_set = True


class Renderer:
    """Draws scenes off screen on one plotter, which it opens when first asked."""

    def __init__(self) -> None:
        self._plotter: Any = None
        self._actors: dict[int, tuple[Mesh, Any]] = {}  # by the identity of the triangles
        self._window = np.zeros(2, int)
        self._has_warned = False
        self._recall = lru_cache(maxsize=8)(self._render)
        self._unmarked = lru_cache(maxsize=8)(self._render_whole)

    def render(self, meshes: Sequence[Mesh], camera: Camera, width: float) -> np.ndarray:
        """An RGB picture on white, about `width` pixels wide."""
        return self._recall(tuple(camera.select(meshes)), camera, round(width))

    def start_afresh(self) -> None:
        """Between figures, so that no pixel depends on what was drawn before."""
        self._window = np.zeros(2, int)
        self._recall.cache_clear()
        self._unmarked.cache_clear()
        for _, actor in self._actors.values():
            self._plotter.remove_actor(actor, reset_camera=False, render=False)
        self._actors = {}

    def _render(self, meshes: Sequence[Mesh], camera: Camera, width: int) -> np.ndarray:
        size = np.array(camera.size)
        pixels = size * min(width / size[0], _MAX_PIXELS / size.max())
        shape = max(16, round(pixels[0])), max(16, round(pixels[1]))
        if has_opengl():
            scale = min(_SUPERSAMPLING, _MAX_PIXELS / max(shape))
            larger = int(scale * shape[0]), int(scale * shape[1])
            large = self._render_with_pyvista(meshes, camera, larger)
            return np.asarray(Image.fromarray(large).resize(shape, Image.Resampling.BICUBIC))
        if not self._has_warned:
            self._has_warned = True
            warn(
                "figures",
                "OpenGL is not available, so the 3-D figures were drawn with matplotlib, which is "
                "slower and less sharp. %s",
                REMEDY,
            )
        return _render_with_matplotlib(meshes, camera, shape)

    def _render_with_pyvista(
        self, meshes: Sequence[Mesh], camera: Camera, shape: tuple[int, int]
    ) -> np.ndarray:
        """The unmarked scene is drawn once for each view, and then only the part with marks."""
        size = np.array(shape)
        unmarked = [mesh if mesh.marks is None else mesh.under for mesh in meshes]
        picture = self._unmarked(tuple(filter(None, unmarked)), camera, shape).copy()
        if not (marks := [mesh.marks for mesh in meshes if mesh.marks is not None]):
            return picture
        origin, pixel = _pixel_grid(camera, size)
        places = (camera.project(np.concatenate(marks))[:, :2] - origin) / pixel
        low = np.clip(np.floor(places.min(axis=0)).astype(int) - 1, 0, size - 1)
        high = np.clip(np.ceil(places.max(axis=0)).astype(int) + 1, low + 1, size)
        rows = slice(size[1] - high[1], size[1] - low[1])
        picture[rows, low[0] : high[0]] = self._render_part(meshes, camera, size, low, high)
        return picture

    def _render_whole(
        self, meshes: Sequence[Mesh], camera: Camera, shape: tuple[int, int]
    ) -> np.ndarray:
        return self._render_part(meshes, camera, np.array(shape), np.zeros(2, int), np.array(shape))

    def _render_part(
        self,
        meshes: Sequence[Mesh],
        camera: Camera,
        size: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> np.ndarray:
        """The pixels from `low` up to `high`, counted from the bottom left of a picture."""
        if self._plotter is None:
            self._plotter = new_plotter(off_screen=True, notebook=False, window_size=list(size))
            self._plotter.disable_anti_aliasing()
        plotter = self._plotter
        self._stage(meshes)
        # Resizing is slow, so a window that is not much too large is kept, and a corner of it used.
        window = np.maximum(self._window, size)
        self._window = window = window if window.prod() < 2 * size.prod() else size
        plotter.render_window.SetSize(*window)
        plotter.renderer.viewport = (0, 0, *(high - low) / window)
        origin, pixel = _pixel_grid(camera, size)
        (left, bottom), (right, top) = origin + pixel * np.array([low, high])
        aim(plotter, Camera(camera.view, (left, right, bottom, top)))
        plotter.render()
        picture = plotter.screenshot(return_img=True, transparent_background=False)
        width, height = high - low
        return np.array(picture[-height:, :width])

    def _stage(self, meshes: Sequence[Mesh]) -> None:
        """Show only these meshes. An actor is slow to make, so hidden ones are kept for reuse."""
        for mesh in meshes:
            earlier, actor = self._actors.get(id(mesh.triangles), (None, None))
            if actor is None:
                actor = add_mesh(self._plotter, mesh)
            elif earlier is not mesh:
                update_actor(actor, mesh)
            self._actors[id(mesh.triangles)] = mesh, actor
        for mesh, actor in self._actors.values():
            actor.visibility = mesh in meshes

    def close(self) -> None:
        self._recall.cache_clear()
        self._unmarked.cache_clear()
        if self._plotter is not None:
            self._plotter.close()


def _pixel_grid(camera: Camera, size: np.ndarray) -> tuple[np.ndarray, float]:
    """The bottom left corner of a picture of square pixels, and their size, in millimetres."""
    left, right, bottom, top = camera.extent
    pixel = (top - bottom) / size[1]
    return np.array([(left + right - pixel * size[0]) / 2, bottom]), pixel


def _render_with_matplotlib(
    meshes: Sequence[Mesh], camera: Camera, shape: tuple[int, ...]
) -> np.ndarray:
    """Paint the triangles that face the viewer from back to front, and glass over them."""
    picture = _paint([mesh for mesh in meshes if mesh.opacity == 1], camera, shape)
    for glass in (mesh for mesh in meshes if mesh.opacity < 1):
        layer = _paint([glass], camera, shape)
        picture += glass.opacity * (layer != 255).any(axis=2, keepdims=True) * (layer - picture)
    return picture.round().astype(np.uint8)


def _paint(meshes: Sequence[Mesh], camera: Camera, shape: tuple[int, ...]) -> np.ndarray:
    starts = np.cumsum([0, *(len(mesh.points) for mesh in meshes)])
    points = camera.project(np.concatenate([mesh.points for mesh in meshes]))
    triangles = np.concatenate([mesh.triangles + starts[i] for i, mesh in enumerate(meshes)])
    facing = camera.project(np.concatenate([mesh.normals for mesh in meshes])) @ LIGHT
    brightness = AMBIENT + DIFFUSE * np.maximum(facing, 0)
    colours = np.concatenate([mesh.colours() for mesh in meshes]) * brightness[:, None]

    a, b, c = points[triangles].transpose(1, 0, 2)
    triangles = triangles[np.cross(b - a, c - a)[:, 2] > 0]
    triangles = triangles[np.argsort(points[triangles, 2].sum(axis=1))]

    figure = Figure(figsize=shape, dpi=1, facecolor="white", layout="none")
    canvas = FigureCanvasAgg(figure)
    axes = figure.add_axes((0, 0, 1, 1), xlim=camera.extent[:2], ylim=camera.extent[2:])
    axes.set_axis_off()
    surface = TriMesh(Triangulation(*points[:, :2].T, triangles), facecolors=colours.clip(0, 1))
    axes.add_collection(surface, autolim=False)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].astype(float)


_current: ContextVar[Renderer | None] = ContextVar("tmsnet_renderer", default=None)


@contextmanager
def rendering() -> Iterator[Renderer]:
    """Yield a renderer. Nested blocks share the outermost one's."""
    if (renderer := _current.get()) is not None:
        yield renderer
        return
    renderer = Renderer()
    token = _current.set(renderer)
    try:
        yield renderer
    finally:
        _current.reset(token)
        renderer.close()
