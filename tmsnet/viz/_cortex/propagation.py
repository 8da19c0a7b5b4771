"""The figure of where the response went: maps of onsets over each response's curves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.gridspec import SubplotSpec

from tmsnet.connectivity import PropagationResult
from tmsnet.head import Head
from tmsnet.source import Roi
from tmsnet.viz._cortex.onsets import OnsetMaps
from tmsnet.viz._cortex.panels import PictureAxes, picture_axes
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import expand_views, view_name
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.responses import ResponseRows
from tmsnet.viz._responses import Responses
from tmsnet.viz._style import PaperFigure, blank_axes, condition_name, paper_figure, wrap

_NAMED_EM = 19  # the width that a panel needs for the responses' names
_BARE_EM = 14  # and for their times alone
_TALLEST = 0.42  # a row of panels, as a share of the figure's width
_DORSAL_SCALE = 1.5  # beside other views, since it alone has all of the paths
TITLE_EM = 2.4


def plot_propagation(
    propagation: PropagationResult,
    rois: Sequence[Roi],
    head: Head,
    options: FigureOptions | None = None,
    *,
    contrast: pd.DataFrame | None = None,
    stimulated_point: np.ndarray | None = None,
) -> PaperFigure:
    """Draw onsets and paths on the cortex, over each response's waveform, outflow and inflow.

    A dashed path rests on the order of the onsets alone, and a solid one also on the trials.

    Parameters
    ----------
    propagation
        From `tmsnet.connectivity.analyse_source_propagation`, or `Result.propagation`.
    rois
        The ROIs that it names.
    head
        The head whose cortex is drawn.
    options
        The size, surface and views, the flow's band, and the time axis `window_ms`.
    contrast
        The table `contrast.tsv`, or that of `tmsnet.stats.contrast_propagation`. What differs in it
        is marked.
    stimulated_point
        (3,) in MNI mm. Marked if `options.show` lists "stimulated-point".

    Returns
    -------
    matplotlib.figure.Figure
        A map for all trials and for each condition, on one colour scale.

    Raises
    ------
    SettingsError
        If the flow has no band `options.band`.
    WindowError
        If `options.window_ms` lies outside the times that were analysed.
    InputError
        If `propagation` names an ROI that is not in `rois`.
    """
    responses = Responses(propagation, contrast)
    with paper_figure(options) as figure, rendering():
        maps = OnsetMaps(figure, responses, rois, head, stimulated_point)
        curves = ResponseRows(figure, responses)
        rows = map_rows(maps)
        heights = [row_height_mm(maps, row) for row in rows] + [maps.key_height_mm()]
        upper_mm = sum(heights) + TITLE_EM * len(rows) * figure.em_mm
        figure.set_height_mm(upper_mm + curves.height_mm())
        upper, lower = figure.subfigures(2, height_ratios=[upper_mm, curves.height_mm()])
        grid = upper.add_gridspec(len(heights), 1, height_ratios=heights)
        for index, row in enumerate(rows):
            for axes, panel in zip(add_panels(maps, grid[index], row), row, strict=True):
                maps.draw(axes, panel.view, panel.condition, panel.width_mm, named=panel.named)
        maps.draw_key(blank_axes(upper, grid[-1]))
        curves.draw(lower)
        figure.add_note(" ".join([*maps.notes(), *curves.notes(), maps.stage.note]))
    return figure


@dataclass(frozen=True)
class Panel:
    condition: str
    view: str
    title: str
    width_mm: float
    named: bool
    slots: int
    """How many panels a full row has."""


def map_rows(maps: OnsetMaps) -> list[list[Panel]]:
    """All trials beside the conditions if they fit, or else from several sides above them."""
    figure, stage, conditions = maps.figure, maps.stage, maps.responses.conditions
    if not maps.responses.placed:
        conditions = ["all"]
    asked, width = expand_views(figure.options.views), figure.options.width_mm

    def rows(cells: list[tuple[str, str, str]], named: bool) -> list[list[Panel]]:
        slots, made = figure.columns(len(cells), _NAMED_EM if named else _BARE_EM), []
        for first in range(0, len(cells), slots):
            own = cells[first : first + slots]
            sizes = np.array([stage.camera(view).size for _, view, _ in own])
            sizes[[view == "dorsal" for _, view, _ in own]] *= _DORSAL_SCALE
            room = (width - (slots + 1) * figure.em_mm) * len(own) / slots
            tallest = max(_TALLEST * width, 22 * figure.em_mm)
            widths = sizes[:, 0] * min(room / sizes[:, 0].sum(), tallest / sizes[:, 1].max())
            made.append([Panel(*c, w, named, slots) for c, w in zip(own, widths, strict=True)])
        return made

    def side_by_side(names: list[str], named: bool) -> list[list[Panel]]:
        cells = ([(c, view, condition_name(c)) for c in names] for view in asked or ["dorsal"])
        return [row for own in cells for row in rows(own, named)]

    if 1 < len(conditions) == figure.columns(len(conditions), _NAMED_EM):
        return side_by_side(conditions, True)
    vertices = list(maps.vertices.values())
    most = figure.columns(3, _NAMED_EM)
    side = "right" if vertices and vertices[0] >= stage.cortex.n_left else "left"
    views = asked or stage.views_showing(vertices, ["dorsal", side])[:most]
    start = f"{condition_name('all')}: " if len(conditions) > 1 else ""
    pooled = rows([("all", view, start + view_name(view)) for view in views], True)
    return pooled + (side_by_side(conditions[1:], False) if len(conditions) > 1 else [])


def row_height_mm(maps: OnsetMaps, row: Sequence[Panel]) -> float:
    return max(panel.width_mm * maps.stage.aspect(panel.view) for panel in row)


def add_panels(maps: OnsetMaps, where: SubplotSpec, row: Sequence[Panel]) -> list[PictureAxes]:
    figure, widths = maps.figure, [panel.width_mm for panel in row]
    widths += [float(np.mean(widths))] * (row[0].slots - len(row))
    grid, made = where.subgridspec(1, len(widths), width_ratios=widths), []
    for index, panel in enumerate(row):
        made.append(picture_axes(where.get_gridspec().figure, grid[index]))
        made[-1].set_title(wrap(panel.title, figure.characters(0.9 * panel.width_mm / sum(widths))))
    return made
