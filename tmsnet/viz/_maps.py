"""Maps on the cortex, as figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tmsnet.errors import InputError

from ._cortex import Scale
from ._options import FigureOptions
from ._render import rendering
from ._scene import expand_views, view_name
from ._stage import Stage
from ._style import (
    PaperFigure,
    colour_bar,
    compared,
    condition_name,
    paper_figure,
    with_prefix,
    wrap,
)
from ._times import latency_label, map_at

if TYPE_CHECKING:
    import mne

    from tmsnet.head import Coregistration, Head
    from tmsnet.source import Roi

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

    `maps` is a value for each vertex of the head, or several such arrays by title. Maps with
    negative values get a diverging scale. `label` and `unit` name the colour bar. `rois`,
    `stimulated_point` (MNI mm) and `coregistration` are drawn if `options.show` lists them.
    """
    options = options or FigureOptions()
    titled = maps if isinstance(maps, Mapping) else {"": maps}
    rows = {title: np.asarray(values, dtype=float) for title, values in titled.items()}
    if not rows:
        raise InputError("There is no map to draw.")
    stage = Stage(
        head, options, rois=rois, stimulated_point=stimulated_point, coregistration=coregistration
    )
    everything = np.concatenate([values.ravel() for values in rows.values()])
    scales = [
        Scale.fitting(everything if same_scale else v, options.threshold) for v in rows.values()
    ]
    factor, label = bar_label(label, unit, max(scale.limit for scale in scales))
    meshes = [stage.cortex.painted(v, s) for v, s in zip(rows.values(), scales, strict=True)]
    maxima = [int(np.abs(values).argmax()) for values in rows.values() if values.any()]
    views = expand_views(options.views) or stage.views_showing(maxima, USUAL_VIEWS)

    with paper_figure(options) as figure, rendering():
        em = figure.em_mm
        sizes = np.array([stage.camera(view).size for view in views])
        room = options.width_mm - (11 + len(views)) * em
        tallest = (0.2 if len(rows) > 3 else 0.36) * options.width_mm
        widths, heights = (sizes * min(room / sizes[:, 0].sum(), tallest / sizes[:, 1].max())).T
        figure.set_height_mm(len(rows) * (heights.max() + em) + 2 * em)
        grid = figure.add_gridspec(len(rows), len(views) + 2, width_ratios=[0.1, *widths, em])
        for row, title in enumerate(rows):
            for column, view in enumerate(views):
                axes = figure.add_subplot(grid[row, column + 1])
                stage.draw(axes, view, meshes[row], widths[column])
            margin = figure.add_subplot(grid[row, 0], xticks=[], yticks=[], frame_on=False)
            characters = figure.characters(heights.max() / options.width_mm)
            margin.set_ylabel(wrap(title, characters), weight="bold")
            slot = figure.add_subplot(grid[row, -1], frame_on=False, xticks=[], yticks=[])
            bar = slot.inset_axes((0, 0.14, 0.7, 0.72))
            colour_bar(scales[row].mappable(factor), bar, wrap(label, characters), ends=True)
        for column, view in enumerate(views):
            head_row = figure.add_subplot(grid[0, column + 1], frame_on=False, xticks=[], yticks=[])
            head_row.set_title(view_name(view), weight="normal")
        whose = "the largest value" if same_scale else "each map's maximum"
        figure.add_note(f"{threshold_note(options.threshold, whose)} {stage.note}".strip())
    return figure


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
    with paper_figure(options) as figure, rendering():
        em, count = figure.em_mm, len(latencies)
        columns = figure.columns(count, 9)
        blocks = -(-count // columns)
        width = min((options.width_mm - 3 * em) / columns - em, 0.3 * options.width_mm)
        across, down = stage.camera("dorsal").size
        heights = [width * down / across] * len(conditions) + [0.7 * em]
        figure.set_height_mm(blocks * (sum(heights) + (7 + len(conditions)) * em))
        grid = figure.add_gridspec(blocks * len(heights), columns, height_ratios=heights * blocks)
        for index, (latency, peak) in enumerate(latencies.items()):
            maps = np.array([map_at(stcs[condition], latency) for condition in conditions])
            scale = Scale.fitting(maps, options.threshold)
            strongest = int(np.abs(maps).max(axis=0).argmax())
            view = [*expand_views(options.views), stage.best_view(strongest)][0]
            top, column = index // columns * len(heights), index % columns
            for row, condition in enumerate(conditions):
                axes = figure.add_subplot(grid[top + row, column])
                stage.draw(axes, view, stage.cortex.painted(maps[row], scale), width)
                if row == 0:
                    axes.set_title(latency_label(latency, peak))
                if column == 0:
                    characters = figure.characters(heights[0] / options.width_mm)
                    axes.set_ylabel(wrap(condition_name(condition), characters), weight="bold")
            slot = figure.add_subplot(grid[top + len(conditions), column], frame_on=False)
            slot.set(xticks=[], yticks=[])
            text = wrap(label, figure.characters(1 / columns))
            bar = slot.inset_axes((0.15, 0, 0.7, 1))
            colour_bar(scale.mappable(factor), bar, text, horizontal=True, ends=True)
        note = threshold_note(options.threshold, "the largest value in each column")
        figure.add_note(f"{note} {stage.note}".strip())
    return figure
