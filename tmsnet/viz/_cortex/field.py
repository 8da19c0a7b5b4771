"""The coil on the head, and its electric field on the cortex."""

import numpy as np

from tmsnet.head import CoilField
from tmsnet.viz._cortex.meshes import Cortex, Scale
from tmsnet.viz._cortex.panels import SKIN, PictureAxes, Stage, halo, picture_axes
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import Camera, Mesh, expand_views, unit, view_name
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import BLUE, INK, PaperFigure, blank_axes, colour_bar, paper_figure, wrap

_THRESHOLD = 0.5  # so that the colour is the stimulated region
_WIRE_MM, _HANDLE_MM, _HANDLE_LENGTH_MM, _ARROW_MM = 1.3, 4.0, 50.0, 34.0


def plot_field(field: CoilField, options: FigureOptions | None = None) -> PaperFigure:
    """Draw the coil on the head, and under it the field on the cortex.

    Parameters
    ----------
    field
        From `tmsnet.head.coil_field`. Its normal part gets a row if the head has one.
    options
        The width, surface and views.

    Returns
    -------
    matplotlib.figure.Figure
        In V/m, coloured above half of each map's maximum.
    """
    options = options or FigureOptions()
    head, peak = field.head, field.peak_vertex
    stage = Stage(head, options)
    scene = CoilScene(field)
    side = "left" if peak < stage.cortex.n_left else "right"
    views = expand_views(options.views) or stage.views_showing([peak], [side, "dorsal"])
    maps = {"Size": field.magnitude, "Into the cortex": field.normal}
    rows = {name: values * head.cortex_mask for name, values in maps.items() if values is not None}

    with paper_figure(options) as figure, rendering():
        em = figure.em_mm
        cameras = [scene.camera(view) for view in (side, "dorsal", scene.end_view)]
        head_zoom = (options.width_mm - 5 * em) / sum(camera.size[0] for camera in cameras)
        sizes = np.array([stage.camera(view).size for view in views])
        zoom = min(
            (options.width_mm - (11 + len(views)) * em) / sizes[:, 0].sum(),
            0.3 * options.width_mm / sizes[:, 1].max(),
        )
        heights = [head_zoom * max(camera.size[1] for camera in cameras)]
        heights += [zoom * sizes[:, 1].max()] * len(rows)
        figure.set_height_mm(sum(heights) + 2.5 * em * len(heights))
        grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
        top = grid[0].subgridspec(1, 3, width_ratios=[camera.size[0] for camera in cameras])
        for column, camera in enumerate(cameras):
            axes = picture_axes(figure, top[column])
            scene.draw(axes, camera, head_zoom * camera.size[0])
            axes.set_title(view_name(camera.view), weight="normal")
        for row, (name, values) in enumerate(rows.items(), start=1):
            cells = grid[row].subgridspec(1, len(views) + 1, width_ratios=[*zoom * sizes[:, 0], em])
            scale = Scale.fitting(values, _THRESHOLD)
            meshes = stage.cortex.painted(values, scale)
            for column, view in enumerate(views):
                axes = picture_axes(figure, cells[column])
                stage.draw(axes, view, meshes, zoom * sizes[column, 0])
                axes.set_title(view_name(view) if row == 1 else "", weight="normal")
            bar = blank_axes(figure, cells[-1]).inset_axes((0, 0.14, 0.7, 0.72))
            letters = figure.characters(heights[row] / options.width_mm)
            colour_bar(scale.mappable(), bar, wrap(f"{name} (V/m)", letters), ends=True)
        figure.add_note(
            f"{field.details['coil']}, at {field.details['intensity']}. The arrow is the field's "
            f"direction at its peak. Coloured above half of each map's maximum. Below: {stage.note}"
        )
    return figure


def painted_field(cortex: Cortex, field: CoilField) -> list[Mesh]:
    size = field.magnitude * field.head.cortex_mask
    return cortex.painted(size, Scale.fitting(size, _THRESHOLD))


class CoilScene:
    """The coil over a glass scalp, with the field's size on the pial surface."""

    def __init__(self, field: CoilField) -> None:
        cortex = Cortex(field.head, "pial")
        points, triangles = field.head.bem_surfaces()["outer_skin"]
        centre, axes = 1e3 * field.pose[:3, 3], field.pose[:3, :3].T
        loops = 1e3 * field.outline
        coil = [_tube(np.vstack([loop, loop[:1]]), axes[2], _WIRE_MM) for loop in loops]
        coil.append(_tube(centre + _handle((loops - centre) @ axes.T) @ axes, axes[2], _HANDLE_MM))
        self._meshes = [
            *painted_field(cortex, field),
            _joined(coil),
            Mesh.plain(1e3 * points, triangles, SKIN, opacity=0.3),
        ]
        along = _ARROW_MM / 2 * unit(field.vectors[field.peak_vertex])
        self._arrow = cortex.points[field.peak_vertex] + np.array([-along, along])
        self.end_view = "anterior" if axes[2, 1] < 0 else "posterior"

    def camera(self, view: str) -> Camera:
        return Camera.framing(view, self._meshes)

    def draw(self, axes: PictureAxes, camera: Camera, width_mm: float) -> None:
        axes.show(self._meshes, camera, width_mm)
        tail, tip = camera.project(self._arrow)[:, :2]
        style = {"arrowstyle": "-|>", "color": INK, "linewidth": 1, "path_effects": halo(2.2)}
        arrow = axes.annotate("", tip, tail, arrowprops={"shrinkA": 0, "shrinkB": 0, **style})
        arrow.set_in_layout(False)


def _handle(outline: np.ndarray) -> np.ndarray:
    """Both ends, in the coil's frame."""
    points = outline.reshape(-1, 3)
    start, level = 0.6 * points[:, 1].min(), points[:, 2].mean()
    return np.array([[0, start, level], [0, start - _HANDLE_LENGTH_MM, level]])


def _tube(path: np.ndarray, across: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Points and triangles around a path that nowhere runs along `across`."""
    ahead = unit(np.gradient(path, axis=0))
    side = unit(np.cross(ahead, across))
    angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)[:, None, None]
    rings = path + radius * (np.cos(angles) * side + np.sin(angles) * np.cross(ahead, side))
    index = np.arange(rings.size // 3).reshape(rings.shape[:2])
    turned = np.roll(index, -1, axis=0)
    a, b, c, d = index[:, :-1], turned[:, :-1], turned[:, 1:], index[:, 1:]
    return rings.reshape(-1, 3), np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)


def _joined(parts: list[tuple[np.ndarray, np.ndarray]]) -> Mesh:
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    triangles = np.vstack([faces + starts[i] for i, (_, faces) in enumerate(parts)])
    return Mesh.plain(np.vstack([points for points, _ in parts]), triangles, BLUE)
