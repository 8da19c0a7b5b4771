"""The network on the cortex. Arrows and nodes are drawn over the picture, so nothing hides them."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import ArrowStyle, FancyArrowPatch

from tmsnet.head import Head
from tmsnet.source import Roi
from tmsnet.viz._cortex.panels import Stage, halo, picture_axes
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.rois import draw_key, key_height_mm, node_vertices, spread
from tmsnet.viz._cortex.scene import expand_views
from tmsnet.viz._links import Link, Links, shown_conditions
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import (
    GREY,
    INK,
    LINK_COLOURS,
    MM_PER_POINT,
    STRENGTH,
    PaperFigure,
    blank_axes,
    colour_bar,
    condition_name,
    number,
    paper_figure,
    wrap,
)
from tmsnet.viz._times import latency_label

_UNCLIPPED = {"clip_on": False, "in_layout": False}
_KIND_NOTES = {
    "evoked": "Coloured arrows: links that the pulse raised.",
    "suppressed": "Light blue, dashed arrows: links that it suppressed.",
    "ongoing": "Thin grey arrows: ongoing links, with no change from the baseline shown.",
}
_FEW_NODES = 12  # up to here every node has a number; beyond, only those with an arrow


def plot_network(
    dataset: xr.Dataset,
    rois: Sequence[Roi],
    head: Head,
    options: FigureOptions | None = None,
    *,
    conditions: Sequence[str] | None = None,
    contrast: pd.DataFrame | None = None,
    edges: pd.DataFrame | None = None,
    peaks: pd.DataFrame | None = None,
) -> PaperFigure:
    """Draw significant links as arrows on the cortex: a row a condition, a column a latency.

    Evoked links are coloured by strength, suppressed ones blue and dashed, and ongoing ones grey.
    If no link was tested, the strongest are drawn.

    Parameters
    ----------
    dataset
        A `ConnectivityResult.dataset`.
    rois
        The ROIs that it names.
    head
        The head whose cortex is drawn.
    options
        The size, views, latencies, band and node size.
    conditions
        Those to draw. By default the compared ones, after "all" if only it shows some change.
    contrast
        The table `contrast.tsv`. Links that differ in it get a star.
    edges
        `ConnectivityResult.edges`. Links that it calls possible copies get a question mark.
    peaks
        A table with `latency_ms`. It offers latencies when few links do, and `options` has none.

    Returns
    -------
    matplotlib.figure.Figure
        All panels share one scale.

    Raises
    ------
    SettingsError
        If the dataset has no band `options.band`.
    WindowError
        If one of `options.latencies_ms` lies outside its times.
    InputError
        If it lacks one of `conditions`, or names an ROI that is not in `rois`.
    """
    options = options or FigureOptions()
    conditions = conditions or shown_conditions(dataset)
    links = Links(dataset, options.band, conditions, contrast, edges)
    with paper_figure(options) as figure, rendering():
        offered = [] if peaks is None else list(peaks["latency_ms"].dropna() / 1e3)
        times = [ms / 1e3 for ms in options.latencies_ms]
        times = times or links.telling_times(offered, figure.columns(4, 12))
        panels = NetworkPanels(figure, links, rois, head, [links.sample(time) for time in times])
        for panel in panels.lay_out(times):
            panels.draw(*panel)
    return figure


class NetworkPanels:
    """The scales, key and layout that the panels of one figure or movie share."""

    def __init__(
        self,
        figure: PaperFigure,
        links: Links,
        rois: Sequence[Roi],
        head: Head,
        samples: Sequence[int],
    ) -> None:
        self.figure, self.links, options = figure, links, figure.options
        self.stage = Stage(head, options, rois=rois)
        self.vertices = node_vertices(self.stage.cortex, rois, links.names)
        self.views = expand_views(options.views) or ["dorsal"]
        self.hidden = {view: self.stage.facing(view, self.vertices) == 0 for view in self.views}
        count = len(links.names)
        self.most = (20 if count <= _FEW_NODES else 10) if links.tested else min(count, 10)
        found = {(c, s): links.at(c, s) for c in range(len(links.conditions)) for s in samples}
        self.is_cut = any(len(panel) > self.most for panel in found.values())
        self.drawn = {where: panel[: self.most] for where, panel in found.items()}
        self.arrows = [link for panel in self.drawn.values() for link in panel]
        self.coloured = [link.strength for link in self.arrows if link.kind not in LINK_COLOURS]
        self.colours = ScalarMappable(Normalize(0, max(self.coloured, default=1)), STRENGTH)
        self.flow = links.flow(options.node_size)
        self.top_flow = float(self.flow[:, list(samples)].max()) or 1.0
        self.panel_mm = 0.0

    def _numbered(self, arrows: Sequence[Link]) -> list[int]:
        if len(self.vertices) <= _FEW_NODES:
            return list(range(len(self.vertices)))
        return sorted({end for link in arrows for end in (link.source, link.target)})

    def lay_out(
        self, times: Sequence[float], conditions_across: bool = False
    ) -> list[tuple[Axes, str, int, int]]:
        """Make the axes, key and notes. Returns each panel's axes, view, condition and sample."""
        figure, em, width = self.figure, self.figure.em_mm, self.figure.options.width_mm
        rows = [(view, c) for view in self.views for c in range(len(self.links.conditions))]
        columns = figure.columns(len(rows) if conditions_across else len(times), 12)
        cells = []
        for (t, time), (r, (view, condition)) in product(enumerate(times), enumerate(rows)):
            block, column = divmod(r if conditions_across else t, columns)
            row = block if conditions_across else block * len(rows) + r
            cells.append((row, column, view, condition, time))
        self.panel_mm = min(
            (width - 3 * em) / columns - em, (0.4 if len(cells) <= 3 * columns else 0.23) * width
        )
        shapes = {row: self.stage.camera(view).size for row, _, view, *_ in sorted(cells)}
        heights = [self.panel_mm * down / across for across, down in shapes.values()]
        key = {node + 1: self.links.names[node] for node in self._numbered(self.arrows)}
        below = [4.5 * em, key_height_mm(figure, key)]
        figure.set_height_mm(sum(heights + below) + (3.5 * len(heights) + 2) * em)
        grid = figure.add_gridspec(len(heights) + 2, columns, height_ratios=heights + below)

        panels = []
        for row, column, view, condition, time in cells:
            axes = picture_axes(figure, grid[row, column])
            self.stage.draw(axes, view, self.stage.cortex.bare, self.panel_mm)
            name = condition_name(self.links.conditions[condition])
            name = wrap(name, figure.characters(0.9 * min(self.panel_mm, heights[row]) / width))
            if conditions_across:
                axes.set_title(name)
            elif row % len(rows) == 0:
                axes.set_title(latency_label(time))
            if column == 0 and not conditions_across and self.links.conditions != ["all"]:
                axes.set_ylabel(name, weight="bold")
            panels.append((axes, view, condition, self.links.sample(time)))
        self._draw_scales(blank_axes(figure, grid[-2, :]))
        draw_key(blank_axes(figure, grid[-1, :]), key)
        figure.add_note(" ".join(self._notes()))
        return panels

    def _notes(self) -> list[str]:
        links, notes = self.links, []
        if not links.tested:
            notes.append(f"No link was tested: these are the {self.most} strongest.")
        elif self.arrows:
            notes += self._kind_notes()
            if self.is_cut:
                notes.append(f"A panel shows {self.most} at most, the strongest.")
        if any(link.different for link in self.arrows):
            notes.append("A star marks a significant difference between conditions.")
        if links.n_unsupported:
            notes.append("A difference is drawn only if the link is then significant.")
        if any(link.maybe_copy for link in self.arrows):
            notes.append("A question mark: the link may be a leaked copy of another one.")
        if links.tested and not all(link.significant for link in self.arrows):
            notes.append("A white arrow is not itself significant.")
        if any(hidden[self._numbered(self.arrows)].any() for hidden in self.hidden.values()):
            notes.append("A dashed node lies on a side that is out of view.")
        return [*notes, "Crowded nodes are moved apart and tied to their place.", self.stage.note]

    def _kind_notes(self) -> list[str]:
        if not self.links.has_kinds:
            return ["Solid arrows are significant links, not tested against a baseline."]
        kinds = {link.kind for link in self.arrows if link.significant}
        notes = [note for kind, note in _KIND_NOTES.items() if kind in kinds]
        return notes if self.links.change.any() else ["No link changed significantly.", *notes]

    def _draw_scales(self, axes: Axes) -> None:
        if self.coloured:
            slot = axes.inset_axes((0.1, 0.72, 0.3, 0.16))
            label = f"Arrow colour and width: {self.links.label}"
            colour_bar(self.colours, slot, label, horizontal=True)
        shares = np.array([0.1, 0.5, 1.0])
        style = {"marker": "o", "color": "white", "mec": INK, "mew": 0.6}
        axes.legend(
            [Line2D([], [], markersize=size, **style) for size in self._diameters(shares)],
            [number(share * self.top_flow, 2) for share in shares],
            title=f"Node size: {self.figure.options.node_size}",
            loc="center",
            bbox_to_anchor=(0.73 if self.coloured else 0.5, 0.5),
            ncols=3,
            handlelength=2,
            labelspacing=0.9,
            borderpad=0,
        ).set_in_layout(False)

    def _diameters(self, shares: np.ndarray) -> np.ndarray:
        """In points. The smallest still holds a number."""
        return self.figure.font_pt * np.sqrt(1.25**2 + 2.6 * shares)

    def draw(self, axes: Axes, view: str, condition: int, sample: int) -> None:
        """Add one moment's nodes and arrows to a panel."""
        camera, font = self.stage.camera(view), self.figure.font_pt
        mm_per_point = MM_PER_POINT * camera.size[0] / self.panel_mm
        anchors = camera.project(self.stage.cortex.points[self.vertices])[:, :2]
        column = [link for (_, s), panel in self.drawn.items() if s == sample for link in panel]
        numbered = self._numbered(column)
        places = anchors.copy()
        em = font * mm_per_point
        places[numbered] = spread(anchors[numbered], 3.7 * em, camera.extent, margin=1.1 * em)
        shares = self.flow[condition, sample] / self.top_flow
        sizes = self._diameters(shares)

        rest = np.setdiff1d(np.arange(len(places)), numbered)
        axes.scatter(*places[rest].T, (sizes[rest] / 2.6) ** 2, "white", edgecolor=GREY, lw=0.4)
        ties = np.stack([anchors, places, np.full_like(places, np.nan)], axis=1)[numbered]
        axes.plot(*ties.reshape(-1, 2).T, color=INK, linewidth=0.5, zorder=2)
        axes.scatter(*anchors[numbered].T, 3, INK, linewidths=0, zorder=2)
        rims = [(0, (2, 1.5)) if self.hidden[view][node] else "-" for node in numbered]
        style = {"edgecolor": INK, "linewidths": 0.6, "linestyles": rims or "-", "zorder": 4}
        axes.scatter(*places[numbered].T, sizes[numbered] ** 2, "white", **style)
        for node in numbered:
            axes.text(*places[node], node + 1, ha="center", va="center_baseline", zorder=5)

        arrows = self.drawn[condition, sample]
        pairs = [(k.source, k.target) for k in sorted(column, key=lambda link: -link.strength)]
        bends = bend_arrows(pairs, places, numbered, em, camera.extent)
        for link in sorted(arrows, key=lambda k: (k.kind != "ongoing", -k.strength)):  # thin on top
            self._draw_arrow(axes, link, places, sizes, bends[link.source, link.target], em)
        axes.set_xlabel(" " if arrows else "No significant link", color="#555555", labelpad=0)

    def _draw_arrow(
        self, axes: Axes, link: Link, places: np.ndarray, sizes: np.ndarray, bend: float, em: float
    ) -> None:
        font = self.figure.font_pt
        share = {"ongoing": 0, "suppressed": 0.6}.get(
            link.kind, float(self.colours.norm(link.strength))
        )
        colour = LINK_COLOURS.get(link.kind) or self.colours.to_rgba(link.strength)
        is_suppressed = link.kind == "suppressed"
        solid = link.significant or not self.links.tested
        tail = font * (0.2 + 0.34 * share)
        start, stop = places[link.source], places[link.target]
        arrow = FancyArrowPatch(
            start,
            stop,
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle=ArrowStyle.Simple(0.6 * font + tail / 2, 0.5 * font + tail, tail),
            shrinkA=sizes[link.source] / 2,
            shrinkB=sizes[link.target] / 2 + 0.5,
            facecolor=colour if solid else "white",
            edgecolor=INK,
            linewidth=0.7 if is_suppressed else 0.25 if solid else 0.5,
            linestyle=(0, (2, 1.5)) if is_suppressed else "-",
            path_effects=halo(1.2) if solid else [],
            zorder=3,
            **_UNCLIPPED,
        )
        axes.add_artist(arrow)
        _mark_arrow(axes, link, start, stop, bend, em)


def _mark_arrow(
    axes: Axes, link: Link, start: np.ndarray, stop: np.ndarray, bend: float, em: float
) -> None:
    """Marks sit on the middle of an arrow, or beside it if they would hide it."""
    font, outward = axes.figure.font_pt, np.array([stop[1] - start[1], start[0] - stop[0]])
    length = np.linalg.norm(outward)
    step = em * outward / length
    place = (start + stop) / 2 + bend / 2 * outward + 0.9 * step * (length < 6 * em)
    if link.different:
        style = {"color": INK, "mec": "white", "mew": 0.5, "markersize": 1.35 * font}
        axes.plot(*place, "*", zorder=6, **style, **_UNCLIPPED)
        place = place + step
    if link.maybe_copy:
        axes.plot(*place, "o", color="white", markersize=font, zorder=6, **_UNCLIPPED)
        axes.text(*place, "?", ha="center", va="center_baseline", weight="bold", zorder=7)


def bend_arrows(
    pairs: Sequence[tuple[int, int]],
    places: np.ndarray,
    nodes: list[int],
    em: float,
    extent: Sequence[float],
) -> dict[tuple[int, int], float]:
    """For each pair in turn, the gentlest bend that clears other nodes and other arrows' heads.

    All bend the same way, which keeps the two directions between a pair of nodes apart.
    """
    bends: dict[tuple[int, int], float] = {}
    heads = np.empty((0, 2))
    t = np.linspace(0, 1, 41)[:, None]
    for pair in dict.fromkeys(pairs):
        start, stop = places[list(pair)]
        outward = np.array([stop[1] - start[1], start[0] - stop[0]])
        gentlest = np.clip(2.2 * em / np.linalg.norm(outward), 0.14, 0.6)
        choices = gentlest + np.array([0, 0.1, 0.2, 0.3, 0.45, -gentlest / 2])
        curves = start + t * (stop - start) + 2 * t * (1 - t) * outward * choices[:, None, None]
        others = places[[node for node in nodes if node not in pair]]
        room = sum(
            np.linalg.norm(curves[:, :, None] - points, axis=-1).min(axis=(1, 2), initial=enough)
            for points, enough in ((others, 1.5 * em), (heads, 0.9 * em))
        )
        inside = ((curves >= extent[::2]) & (curves <= extent[1::2])).all(axis=(1, 2))
        best = (room + 3 * em * inside).argmax()
        bends[pair] = float(choices[best])
        head = np.abs(np.linalg.norm(curves[best] - stop, axis=1) - 1.5 * em).argmin()
        heads = np.vstack([heads, curves[best, head]])
    return bends
