"""ROIs on the cortex: where their numbers go, their key, and the figure that shows them."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from tmsnet.errors import InputError
from tmsnet.head import Head
from tmsnet.source import Roi
from tmsnet.viz._cortex.maps import USUAL_VIEWS
from tmsnet.viz._cortex.meshes import Cortex
from tmsnet.viz._cortex.panels import Stage, picture_axes
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import expand_views, view_name
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import INK, PALETTE, PaperFigure, blank_axes, paper_figure, shorten

_MOST_WITH_LEADERS = 16
_KEY_LINE = 1.3  # em


def node_vertices(cortex: Cortex, rois: Sequence[Roi], names: Sequence[str]) -> list[int]:
    """For each named ROI, its own vertex that is nearest its middle on the drawn surface."""
    by_name = {roi.name: np.asarray(roi.vertices) for roi in rois}
    if missing := [name for name in names if name not in by_name]:
        raise InputError(f"The connectivity names an ROI that was not given: '{missing[0]}'.")
    middles = []
    for vertices in (by_name[name] for name in names):
        points = cortex.points[vertices]
        middles.append(int(vertices[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]))
    return middles


def spread(points: np.ndarray, apart: float, extent: Sequence[float], margin: float) -> np.ndarray:
    """Move 2-D points as little as it takes to set them `apart`, inside `extent`."""
    if len(points) < 2:
        return points
    low, high = np.add(extent[::2], margin), np.subtract(extent[1::2], margin)
    apart = min(apart, 0.8 * np.sqrt(np.prod(high - low) / len(points)))
    angles = 2.4 * np.arange(len(points))
    places = points + 1e-3 * np.column_stack([np.cos(angles), np.sin(angles)])  # parts twins
    for _ in range(120):
        offsets = places[:, None] - places
        distances = np.linalg.norm(offsets, axis=-1, keepdims=True) + 1e-9
        pushes = offsets / distances * np.maximum(apart - distances, 0)
        places = np.clip(places + 0.25 * pushes.sum(axis=1), low, high)
    return places


def _key_shape(figure: PaperFigure, key: Mapping[int, str]) -> tuple[int, int]:
    longest = min(max(map(len, key.values()), default=0), 44) + 5
    columns = max(1, min(len(key), figure.characters() // longest))
    rows = -(-len(key) // columns)
    return rows, -(-len(key) // rows) if rows else 1


def key_height_mm(figure: PaperFigure, key: Mapping[int, str]) -> float:
    return max(_key_shape(figure, key)[0], 0.1) * _KEY_LINE * figure.em_mm


def draw_key(axes: Axes, key: Mapping[int, str]) -> None:
    """Numbered names, in columns."""
    rows, columns = _key_shape(axes.figure, key)
    limit = axes.figure.characters(1 / columns) - 5
    for index, (number, name) in enumerate(key.items()):
        column, row = divmod(index, rows)
        where, style = (column / columns, 1 - (row + 0.5) / rows), {"va": "center_baseline"}
        for text, shift, look in [
            (str(number), 1.6, {"ha": "right", "weight": "bold"}),
            (shorten(name, limit), 2.1, {}),
        ]:
            offset = {"xytext": (shift, 0), "textcoords": "offset fontsize", "in_layout": False}
            axes.annotate(text, where, xycoords="axes fraction", **offset, **style, **look)


def plot_rois(
    head: Head,
    rois: Sequence[Roi],
    options: FigureOptions | None = None,
    *,
    stimulated_point: np.ndarray | None = None,
) -> PaperFigure:
    """Draw numbered ROIs on the cortex.

    Parameters
    ----------
    head
        The head whose cortex is drawn.
    rois
        As from `tmsnet.source.make_rois`. They are numbered from 1, in this order.
    options
        The size, surface and views. By default, the views show all of the ROIs.
    stimulated_point
        (3,) in MNI mm. Marked if `options.show` lists "stimulated-point".

    Returns
    -------
    matplotlib.figure.Figure
        The views, over a key to the numbers.

    Raises
    ------
    InputError
        If there is no ROI.
    """
    options = options or FigureOptions()
    if not rois:
        raise InputError("There is no ROI to draw.")
    stage = Stage(head, options, stimulated_point=stimulated_point)
    names = [roi.name for roi in rois]
    vertices = node_vertices(stage.cortex, rois, names)
    views = expand_views(options.views) or stage.views_showing(vertices, USUAL_VIEWS)
    crowded = len(rois) > _MOST_WITH_LEADERS
    colours = np.array([to_rgb(PALETTE[index % len(PALETTE)]) for index in range(len(rois))])
    colours += (1 - colours) * (0.55 if crowded else 0.15)
    meshes = stage.cortex.bare + stage.cortex.regions([roi.vertices for roi in rois], list(colours))
    facing = np.array([stage.facing(view, vertices) for view in views])
    labelled = (facing > (0.5 if crowded else 0.25)) | (
        (facing == facing.max(axis=0)) & (facing > 0)
    )

    with paper_figure(options) as figure, rendering():
        em, key = figure.em_mm, dict(enumerate(names, start=1))
        columns = figure.columns(len(views), 22 if crowded else 15)
        rows = -(-len(views) // columns)
        width = min(options.width_mm / columns - em, 0.45 * options.width_mm)
        heights = [0.95 * width] * rows + [key_height_mm(figure, key)]
        figure.set_height_mm(sum(heights) + (2.5 * rows + 1) * em)
        grid = figure.add_gridspec(rows + 1, columns, height_ratios=heights)
        for index, view in enumerate(views):
            axes = picture_axes(figure, grid[index])
            camera = stage.draw(axes, view, meshes, width)
            axes.set_title(view_name(view), weight="normal")
            seen = np.flatnonzero(labelled[index])
            anchors = camera.project(stage.cortex.points[np.take(vertices, seen)])[:, :2]
            scale = max(camera.size[0] / width, camera.size[1] / heights[0])
            _draw_numbers(axes, anchors, seen + 1, em * scale, camera.extent, crowded)
        draw_key(blank_axes(figure, grid[-1, :]), key)
        figure.add_note(stage.note)
    return figure


def _draw_numbers(
    axes: Axes,
    anchors: np.ndarray,
    numbers: np.ndarray,
    em: float,
    extent: Sequence[float],
    inside: bool,
) -> None:
    """Write numbers in their ROIs if these are large, or else beside them with a leader."""
    if not len(anchors):
        return
    if inside:
        places = spread(anchors, 1.45 * em, extent, em)
    else:
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False) + 1
        ring = (10 + 1.2 * em) * np.column_stack([np.cos(angles), np.sin(angles)])
        taken = list(anchors)
        for anchor in anchors:
            choices = np.clip(anchor + ring, np.add(extent[::2], em), np.subtract(extent[1::2], em))
            room = np.linalg.norm(choices[:, None] - np.array(taken), axis=-1).min(axis=1)
            taken.append(choices[room.argmax()])
        places = spread(np.array(taken[len(anchors) :]), 1.7 * em, extent, em)
        ties = np.stack([anchors, places, np.full_like(places, np.nan)], axis=1)
        axes.plot(*ties.reshape(-1, 2).T, color=INK, linewidth=0.5)
        size = (1.4 * axes.figure.font_pt) ** 2
        axes.scatter(*places.T, size, "white", edgecolor=INK, linewidths=0.5, zorder=3)
    for place, number in zip(places, numbers, strict=True):
        axes.text(*place, number, ha="center", va="center_baseline", zorder=4)
