"""The summary figure: the TEP, with a scalp map and a cortex map at each peak."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import ConnectionPatch
from matplotlib.transforms import ScaledTranslation

from tmsnet.head import CoilField, Coregistration, Head, template_head
from tmsnet.source import Roi
from tmsnet.tep import gmfp
from tmsnet.viz._cortex.field import CoilScene, painted_field
from tmsnet.viz._cortex.meshes import Scale
from tmsnet.viz._cortex.panels import Stage, picture_axes
from tmsnet.viz._cortex.radius import RADIUS_NOTE, Radius, outline
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import Mesh, view_name
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.scalp import draw_scalp_map, eeg_part, is_mappable
from tmsnet.viz._style import (
    DIVERGING,
    GREY,
    INK,
    TIME_LABEL,
    PaperFigure,
    blank_axes,
    colour_bar,
    mark_pulse,
    number,
    paper_figure,
    with_prefix,
    wrap,
)
from tmsnet.viz._times import in_window, latency_label, map_at, peak_latencies, sample_at

_TRACE = "#3b6a92"


def draw_butterfly(
    axes: Axes, times: np.ndarray, volts: np.ndarray, colour: str = _TRACE, alpha: float = 0.6
) -> None:
    """One thin line for each row, in µV against ms."""
    lines = np.stack(np.broadcast_arrays(1e3 * times, 1e6 * volts), axis=-1)
    axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.35, alpha=alpha))
    axes.autoscale_view()
    axes.set_xlim(1e3 * times[[0, -1]])


def plot_summary(
    evoked: mne.Evoked,
    peaks: pd.DataFrame | None = None,
    options: FigureOptions | None = None,
    *,
    stc: mne.SourceEstimate | None = None,
    head: Head | None = None,
    unit: str = "",
    fill_window: Sequence[float] | None = None,
    rois: Sequence[Roi] = (),
    stimulated_point: np.ndarray | None = None,
    coregistration: Coregistration | None = None,
    field: CoilField | None = None,
) -> PaperFigure:
    """Draw all channels and the GMFP, with a scalp map and a cortex map at each peak.

    Parameters
    ----------
    evoked
        The TEP, in volts.
    peaks
        `peak` and `latency_ms`, as from `tmsnet.tep.main_peaks`. The table from
        `tmsnet.source.assess_peaks` adds each peak's error radius.
    options
        The size, times, views and threshold. `latencies_ms` replaces the latencies of `peaks`.
    stc
        The source maps, (20484, time). Without them there are only scalp maps.
    head
        By default the template.
    unit
        That of `stc`.
    fill_window
        The start and end in s of the times to shade as replaced.
    rois
        Outlined if `options.show` lists "rois".
    stimulated_point
        (3,) in MNI mm. Marked if `options.show` lists "stimulated-point".
    coregistration
        Its electrodes are drawn if `options.show` lists "electrodes".
    field
        The coil's field, to draw before the earliest source map.

    Returns
    -------
    matplotlib.figure.Figure
        Traces and scalp maps in µV, and each cortex map in percent of its own maximum.

    Raises
    ------
    WindowError
        If a latency lies outside the TEP or the maps, or `options.window_ms` outside the TEP.
    """
    options = options or FigureOptions()
    evoked = eeg_part(evoked)
    latencies = peak_latencies(peaks, options)
    stage, views = None, []
    if stc is not None and latencies:
        stage = Stage(
            head or template_head(),
            options,
            rois=rois,
            stimulated_point=stimulated_point,
            coregistration=coregistration,
        )
        maxima = [int(np.abs(map_at(stc, latency)).argmax()) for latency in latencies]
        views = stage.paired_views([field.peak_vertex, *maxima] if field else maxima, options.views)
    else:
        field = None
    with paper_figure(options) as figure, rendering():
        first = int(field is not None)
        layout = _Layout(figure, first, len(latencies), is_mappable(evoked.info), stage, views)
        lower = _draw_traces(layout, evoked, latencies, fill_window)
        if stage is not None and field is not None:
            _draw_field(layout, stage, field)
        if layout.has_scalp:
            _draw_scalp_maps(layout, evoked, latencies)
        if stage is not None:
            _draw_cortex_maps(layout, stage, stc, latencies, peaks, unit)
        for axes, latency in zip(layout.label_columns(latencies), latencies, strict=False):
            _lead_to(axes, lower, 1e3 * latency)
        if fill_window is not None:
            figure.add_note("The grey band was replaced to remove the pulse.")
    return figure


class _Layout:
    """From the top: the butterfly, the GMFP, and blocks of maps with the scalp over the cortex.

    The peaks' maps start in column `first`, after that of the coil's field.
    """

    def __init__(
        self,
        figure: PaperFigure,
        first: int,
        n_peaks: int,
        mappable: bool,
        stage: Stage | None,
        views: list[list[str]],
    ) -> None:
        self.figure, em, width = figure, figure.em_mm, figure.options.width_mm
        self.first, count = first, first + n_peaks
        self.has_scalp = mappable and count > 0
        self.columns = figure.columns(count, 6.2) if count else 1
        self.panel_mm = min((width - 11 * em) / self.columns - 0.5 * em, 0.2 * width)
        self.views, self.letters = views, figure.characters(1.15 * self.panel_mm / width)
        self.rows = [0.9 * self.panel_mm] * self.has_scalp
        if stage is not None:
            self.rows += [self.panel_mm * max(map(stage.aspect, row)) for row in views]
        blocks = -(-count // self.columns) if self.rows else 0
        heights = [14 * em, 6 * em] + [2.2 * em] * bool(blocks) + self.rows * blocks
        figure.set_height_mm(
            sum(heights) + (5 + blocks * (4 + 2 * bool(stage) + len(self.rows))) * em
        )
        ratios = [self.panel_mm] * self.columns + [0.7 * em] * bool(blocks)
        self.grid = figure.add_gridspec(
            len(heights), len(ratios), height_ratios=heights, width_ratios=ratios
        )
        self._tops: list[Axes] = []

    def panel(self, index: int, row: int) -> Any:
        block, column = divmod(index, self.columns)
        where = self.grid[3 + block * len(self.rows) + row, column]
        is_scalp = self.has_scalp and row == 0 and index >= self.first
        axes = (
            self.figure.add_subplot(where, anchor="N")
            if is_scalp
            else picture_axes(self.figure, where)
        )
        if row == 0 and index >= self.first:
            self._tops.append(axes)
        return axes

    def bar(self, row: int) -> Axes:
        slot = blank_axes(self.figure, self.grid[3 + row, -1])
        return slot.inset_axes((0, 0.08, 1, 0.84))

    def label_columns(self, latencies: Mapping[float, str]) -> list[Axes]:
        """Title each column, and return the top axes of the first block."""
        for axes, (latency, peak) in zip(self._tops, latencies.items(), strict=False):
            axes.set_title(latency_label(latency, peak, "\n"))
        return self._tops[: self.columns - self.first]


def _draw_traces(
    layout: _Layout,
    evoked: mne.Evoked,
    latencies: Mapping[float, str],
    fill_window: Sequence[float] | None,
) -> Axes:
    figure = layout.figure
    shown = in_window(evoked.times, figure.options)
    marked = [sample_at(evoked.times, latency, "the TEP") for latency in latencies]
    ends = [*np.flatnonzero(shown), *marked]
    shown[min(ends) : max(ends) + 1] = True
    upper = figure.add_subplot(layout.grid[0, : layout.columns], ylabel="Potential (µV)")
    lower = figure.add_subplot(layout.grid[1, : layout.columns], sharex=upper, ylabel="GMFP (µV)")
    draw_butterfly(upper, evoked.times[shown], evoked.data[:, shown])
    upper.tick_params(labelbottom=False)
    ms, power = 1e3 * evoked.times, 1e6 * gmfp(evoked).values
    lower.fill_between(ms[shown], power[shown], color=_TRACE, alpha=0.25, linewidth=0)
    lower.plot(ms[shown], power[shown], color=INK, linewidth=0.8)
    lower.plot(ms[marked], power[marked], "o", color=INK, clip_on=False)
    lower.set_ylim(0, 1.12 * power[shown].max() or None)
    if layout.rows and latencies:  # the lines to the maps leave from below, so the axis goes on top
        lower.tick_params(labelbottom=False, bottom=False)
        upper.tick_params(bottom=False, top=True, labeltop=True)
        upper.spines[["bottom"]].set_visible(False)
        upper.spines[["top"]].set_visible(True)
        upper.xaxis.set_label_position("top")
        upper.set_xlabel(TIME_LABEL)
    else:
        lower.set_xlabel(TIME_LABEL)
    for axes in (upper, lower):
        mark_pulse(axes, fill_window)
        for time in ms[marked]:
            axes.axvline(time, color=GREY, linewidth=0.4, linestyle=(0, (3, 2)), zorder=0.7)
    figure.align_ylabels([upper, lower])
    return lower


def _lead_to(panel: Axes, traces: Axes, ms: float) -> None:
    """A line from a time on the traces to the title of its maps."""
    figure = panel.figure
    title_pt = (0.6 + 1.2 * len(panel.get_title().splitlines())) * figure.font_pt
    above_title = panel.transAxes + ScaledTranslation(0, title_pt / 72, figure.dpi_scale_trans)
    ends = {"coordsA": traces.get_xaxis_transform(), "coordsB": above_title}
    line = ConnectionPatch((ms, 0), (0.5, 1), **ends, color=GREY, linewidth=0.4, in_layout=False)
    figure.add_artist(line)


def _draw_scalp_maps(layout: _Layout, evoked: mne.Evoked, latencies: Mapping[float, str]) -> None:
    maps = 1e6 * evoked.data[:, [sample_at(evoked.times, latency) for latency in latencies]]
    limit = np.abs(maps).max() or 1.0
    for index, values in enumerate(maps.T, layout.first):
        axes = layout.panel(index, 0)
        image = draw_scalp_map(axes, values, evoked.info, (-limit, limit), DIVERGING)
    colour_bar(image, layout.bar(0), "µV")


def _draw_cortex_maps(
    layout: _Layout,
    stage: Stage,
    stc: mne.SourceEstimate,
    latencies: Mapping[float, str],
    peaks: pd.DataFrame | None,
    unit: str,
) -> None:
    threshold = layout.figure.options.threshold
    factor, unit = with_prefix(unit, np.abs(stc.data).max())
    signed = bool(stc.data.min() < 0)
    radii = [Radius.at(peaks, latency) for latency in latencies]
    for index, (latency, radius) in enumerate(zip(latencies, radii, strict=True), layout.first):
        values = map_at(stc, latency)
        scale = Scale(Scale.fitting(values, threshold).limit, threshold, signed)
        meshes = stage.cortex.painted(values, scale) + outline(stage.cortex, radius)
        size = f"{number(factor * scale.limit)} {unit}".strip()
        _draw_column(layout, stage, index, meshes, [size, *(radius.lines if radius else [])])
    colour_bar(scale.mappable(100 / scale.limit), layout.bar(layout.has_scalp), "% of maximum")
    layout.figure.add_note(f"Under each cortex map is its maximum. {stage.note}")
    if any(radii):
        layout.figure.add_note(RADIUS_NOTE)


def _draw_field(layout: _Layout, stage: Stage, field: CoilField) -> None:
    meshes, peak = painted_field(stage.cortex, field), field.magnitude[field.peak_vertex]
    caption = [f"{number(peak)} V/m", f"at {number(field.details['didt_a_per_us'])} A/µs"]
    top = _draw_column(layout, stage, 0, meshes, caption)
    if layout.has_scalp:
        scene, top = CoilScene(field), layout.panel(0, 0)
        scene.draw(top, scene.camera("dorsal"), layout.panel_mm)
    top.set_title("The coil's\nfield")
    layout.figure.add_note("The coil's field is coloured from 50 to 100% of its peak.")


def _draw_column(
    layout: _Layout, stage: Stage, index: int, meshes: Sequence[Mesh], caption: list[str]
) -> Axes:
    """One map in each view, with the caption under the first. Returns those first axes."""
    panels = [layout.panel(index, layout.has_scalp + row) for row in range(len(layout.views))]
    for axes, views in zip(panels, layout.views, strict=True):
        stage.draw(axes, views[index], meshes, layout.panel_mm)
        lines = [view_name(views[index])] * (views[index] != "dorsal")
        lines += caption if axes is panels[0] else []
        axes.set_xlabel("\n".join(wrap(line, layout.letters) for line in lines))
    return panels[0]
