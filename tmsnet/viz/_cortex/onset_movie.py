"""The frames of a movie in which regions light up at their onsets, and the paths appear."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from tmsnet._core.progress import track
from tmsnet.head import Head
from tmsnet.source import Roi
from tmsnet.viz._cortex.onsets import OnsetMaps
from tmsnet.viz._cortex.propagation import TITLE_EM, add_panels, map_rows, row_height_mm
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.responses import response_time_axis
from tmsnet.viz._responses import Responses, letter
from tmsnet.viz._style import INK, VERMILION, PaperFigure, blank_axes, condition_name, paper_figure
from tmsnet.viz._times import in_window

_MOST_FRAMES = 60
_TRACE_EM = 7


def onset_frames(
    responses: Responses,
    rois: Sequence[Roi],
    head: Head,
    options: FigureOptions,
    stimulated_point: np.ndarray | None,
    note: str,
) -> Iterator[tuple[PaperFigure, float]]:
    """One figure, as it is at each time (s). The early times are the closer together."""
    shown = in_window(responses.times, options)
    ms = 1e3 * responses.times[shown]
    with paper_figure(options) as figure:
        maps, em = OnsetMaps(figure, responses, rois, head, stimulated_point), figure.em_mm
        rows = map_rows(maps)
        heights = [row_height_mm(maps, row) for row in rows]
        heights += [maps.key_height_mm(), _TRACE_EM * em]
        figure.set_height_mm(sum(heights) + (TITLE_EM * len(rows) + 7) * em)
        grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
        panels = [
            pair
            for index, row in enumerate(rows)
            for pair in zip(add_panels(maps, grid[index], row), row, strict=True)
        ]
        maps.draw_key(blank_axes(figure, grid[-2]))
        trace = figure.add_subplot(grid[-1])
        _draw_sizes(trace, responses, shown)
        cursor = trace.axvline(ms[0], color=VERMILION)
        for axes, panel in panels:
            maps.draw(axes, panel.view, panel.condition, panel.width_mm, named=panel.named)
        figure.add_note(" ".join([*maps.notes(), maps.stage.note, note]))
    start = max(options.window_ms[0], 0)
    times = np.unique(np.round(np.linspace(start**0.5, ms[-1] ** 0.5, _MOST_FRAMES) ** 2))
    counts: dict[Axes, int] = {}
    for time in track(times, "Filming the response"):
        cursor.set_xdata([time, time])
        for axes, panel in panels:
            count = sum(each["onset_ms"] <= time for each in responses.on_cortex(panel.condition))
            if counts.get(axes) != count:
                counts[axes] = count
                with figure.styled():
                    maps.draw(
                        axes, panel.view, panel.condition, panel.width_mm,
                        named=panel.named, until_ms=time,
                    )  # fmt: skip
        yield figure, time / 1e3


def _draw_sizes(axes: Axes, responses: Responses, shown: np.ndarray) -> None:
    ms = 1e3 * responses.times[shown]
    for response in responses.placed:
        size = responses.waveform(response, "all")[shown]
        axes.plot(ms, size, color=responses.colour(response), linewidth=1.4)
        look = {"ha": "center", "va": "bottom", "weight": "bold", "in_layout": False}
        axes.text(ms[size.argmax()], size.max(), letter(response), color=INK, **look)
    axes.set(
        ylim=(0, None), ylabel="Size (µV)" if responses.result.details["from_sensors"] else "Size"
    )
    if len(responses.conditions) > 1:
        axes.set_title(condition_name("all"), loc="left")
    response_time_axis(axes, ms)
