"""Maps on the cortex, as figures."""

from collections.abc import Mapping, Sequence
from itertools import product

import mne
import numpy as np
import pandas as pd

from tmsnet.errors import InputError
from tmsnet.head import Coregistration, Head
from tmsnet.source import Roi
from tmsnet.viz._cortex.meshes import Scale
from tmsnet.viz._cortex.panels import Stage, picture_axes
from tmsnet.viz._cortex.radius import RADIUS_NOTE, Radius, outline
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import expand_views, view_name
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import (
    PaperFigure,
    blank_axes,
    colour_bar,
    compared,
    condition_name,
    paper_figure,
    with_prefix,
    wrap,
)
from tmsnet.viz._times import latency_label, map_at

USUAL_VIEWS = ("left", "dorsal", "right")


def threshold_note(threshold: float, of: str) -> str:
    return f"Coloured above {100 * threshold:g}% of {of}." if threshold else ""


def bar_label(label: str, unit: str, size: float) -> tuple[float, str]:
    """The factor by which to show values of about `size`, and the text that goes with it."""
    factor, unit = with_prefix(unit, size)
    return factor, f"{label} ({unit})" if label and unit else label or unit


def plot_cortex(
    head: Head,
    maps: np.ndarray | Mapping[str, np.ndarray],
    options: FigureOptions | None = None,
    *,
    label: str = "",
    unit: str = "",
    same_scale: bool = False,
    rois: Sequence[Roi] = (),
    stimulated_point: np.ndarray | None = None,
    coregistration: Coregistration | None = None,
) -> PaperFigure:
    """Draw maps on the cortex: a row for each map, a column for each view.

    Parameters
    ----------
    head
        The head whose cortex is drawn.
    maps
        A value for each vertex, (20484,) with the left hemisphere first, or several such arrays by
        title. Maps with negative values get a diverging scale.
    options
        The size, surface, views, threshold and `show`.
    label
        What the values are, for the colour bar.
    unit
        Their unit, for the colour bar. "A·m" gets a prefix that suits their size.
    same_scale
        Give all maps one colour scale, and not each its own.
    rois
        Outlined if `options.show` lists "rois".
    stimulated_point
        (3,) in MNI mm. Marked if `options.show` lists "stimulated-point".
    coregistration
        Its electrodes are drawn if `options.show` lists "electrodes".

    Returns
    -------
    matplotlib.figure.Figure
        Coloured above `options.threshold` of the scale's maximum.

    Raises
    ------
    NonFiniteError
        If a map holds NaN or infinity.
    InputError
        If there is no map, or one has another shape.
    """
    options = options or FigureOptions()
    titled = maps if isinstance(maps, Mapping) else {"": maps}
    rows = {title: np.asarray(values, dtype=float) for title, values in titled.items()}
    if not rows:
        raise InputError("There is no map to draw.")
    stage = Stage(
        head, options, rois=rois, stimulated_point=stimulated_point, coregistration=coregistration
    )
    return _plot_rows(stage, rows, [None] * len(rows), options, label, unit, same_scale)


def plot_sources(
    stage: Stage,
    stc: mne.SourceEstimate,
    latencies: Mapping[float, str],
    maxima: pd.DataFrame | None,
    options: FigureOptions,
    label: str,
    unit: str,
) -> PaperFigure:
    """A row for each latency (s), with its error radius if `maxima` has one."""
    rows = {latency_label(time, peak): map_at(stc, time) for time, peak in latencies.items()}
    radii = {latency_label(time, peak): Radius.at(maxima, time) for time, peak in latencies.items()}
    return _plot_rows(stage, rows, list(radii.values()), options, label, unit, same_scale=False)


def _plot_rows(
    stage: Stage,
    rows: Mapping[str, np.ndarray],
    radii: Sequence[Radius | None],
    options: FigureOptions,
    label: str,
    unit: str,
    same_scale: bool,
) -> PaperFigure:
    everything = np.concatenate([values.ravel() for values in rows.values()])
    scales = [
        Scale.fitting(everything if same_scale else v, options.threshold) for v in rows.values()
    ]
    factor, label = bar_label(label, unit, max(scale.limit for scale in scales))
    meshes = [
        stage.cortex.painted(values, scale) + outline(stage.cortex, radius)
        for values, scale, radius in zip(rows.values(), scales, radii, strict=True)
    ]
    views = _views_by_row(stage, [int(np.abs(v).argmax()) for v in rows.values()], options)

    with paper_figure(options) as figure, rendering():
        em, columns = figure.em_mm, len(views[0])
        sizes = np.array([[stage.camera(view).size for view in row] for row in views])
        across, down = sizes[..., 0].max(axis=0), sizes[..., 1].max()
        tallest = (0.17 if len(rows) > 3 else 0.36) * options.width_mm
        zoom = min(
            (options.width_mm - (11 + 2 * any(radii) + columns) * em) / across.sum(), tallest / down
        )
        figure.set_height_mm(len(rows) * (zoom * down + 2 * em) + em)
        grid = figure.add_gridspec(len(rows), columns + 1, width_ratios=[*zoom * across, em])
        letters = figure.characters(zoom * down / options.width_mm)
        for row, title in enumerate(rows):
            for column, view in enumerate(views[row]):
                axes = picture_axes(figure, grid[row, column])
                stage.draw(axes, view, meshes[row], zoom * sizes[row, column, 0])
                if row == 0 or view != views[row - 1][column]:
                    axes.set_title(view_name(view), weight="normal")
                if column == 0:
                    lines = [title, *(radius.lines if (radius := radii[row]) else [])]
                    text = "\n".join(wrap(line, letters) for line in lines)
                    axes.set_ylabel(text, weight="bold")
            bar = blank_axes(figure, grid[row, -1]).inset_axes((0, 0.14, 0.7, 0.72))
            colour_bar(scales[row].mappable(factor), bar, wrap(label, letters), ends=True)
        whose = "the largest value" if same_scale else "each map's maximum"
        figure.add_note(f"{threshold_note(options.threshold, whose)} {stage.note}".strip())
        if any(radii):
            figure.add_note(RADIUS_NOTE)
    return figure


def _views_by_row(stage: Stage, maxima: Sequence[int], options: FigureOptions) -> list[list[str]]:
    """The views asked for, or else the usual ones, and a fourth if they miss any maximum."""
    views = expand_views(options.views or USUAL_VIEWS)
    further = [] if options.views else [stage.further_view(vertex, views) for vertex in maxima]
    if not any(further):
        return [views] * len(maxima)
    medial = ["left-medial" if v < stage.cortex.n_left else "right-medial" for v in maxima]
    return [[*views, view or other] for view, other in zip(further, medial, strict=True)]


def plot_sources_by_condition(
    stage: Stage,
    stcs: Mapping[str, mne.SourceEstimate],
    latencies: Mapping[float, str],
    options: FigureOptions,
    label: str,
    unit: str,
) -> PaperFigure:
    """A row for each condition and a column for each latency (s), which has one colour scale."""
    conditions = compared(stcs)
    factor, label = bar_label(label, unit, max(stc.data.max() for stc in stcs.values()))
    maps = np.array([[map_at(stcs[name], time) for name in conditions] for time in latencies])
    strongest = np.abs(maps).max(axis=1).argmax(axis=1)
    sides = stage.paired_views(strongest, options.views)
    if len(conditions) > 3 and not options.views:  # there is room for one view only
        sides = [[stage.best_view(vertex) for vertex in strongest]]
    rows = list(product(sides, range(len(conditions))))
    with paper_figure(options) as figure, rendering():
        em, columns = figure.em_mm, figure.columns(len(latencies), 8)
        blocks = -(-len(latencies) // columns)
        width = min((options.width_mm - 3 * em) / columns - em, 0.2 * options.width_mm)
        heights = [width * max(map(stage.aspect, views)) for views, _ in rows] + [0.7 * em]
        figure.set_height_mm(blocks * (sum(heights) + (7 + len(rows)) * em))
        grid = figure.add_gridspec(blocks * len(heights), columns, height_ratios=heights * blocks)
        for index, (latency, peak) in enumerate(latencies.items()):
            scale = Scale.fitting(maps[index], options.threshold)
            top, column = index // columns * len(heights), index % columns
            for row, (views, condition) in enumerate(rows):
                axes = picture_axes(figure, grid[top + row, column])
                stage.draw(
                    axes, views[index], stage.cortex.painted(maps[index, condition], scale), width
                )
                if row == 0:
                    axes.set_title(latency_label(latency, peak))
                if column == 0:
                    letters = figure.characters(heights[row] / options.width_mm)
                    axes.set_ylabel(
                        wrap(condition_name(conditions[condition]), letters), weight="bold"
                    )
            bar = blank_axes(figure, grid[top + len(rows), column]).inset_axes((0.2, 0, 0.6, 1))
            text = wrap(label, figure.characters(1 / columns))
            colour_bar(scale.mappable(factor), bar, text, horizontal=True, ends=True)
        note = threshold_note(options.threshold, "the largest value in each column")
        figure.add_note(f"{note} {stage.note}".strip())
    return figure
