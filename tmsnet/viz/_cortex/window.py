"""The cortex as a live pyvista scene."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tmsnet.errors import InputError, TmsnetError
from tmsnet.viz._cortex.maps import bar_label
from tmsnet.viz._cortex.meshes import Scale
from tmsnet.viz._cortex.opengl import REMEDY, has_opengl
from tmsnet.viz._cortex.panels import TARGET_COLOUR, Stage
from tmsnet.viz._cortex.render import add_mesh, aim, new_plotter, update_actor
from tmsnet.viz._cortex.rois import node_vertices
from tmsnet.viz._cortex.scene import expand_views, spheres, unit
from tmsnet.viz._links import Links
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import LINK_COLOURS, STRENGTH
from tmsnet.viz._subject import Subject
from tmsnet.viz._times import map_at, peak_latencies

if TYPE_CHECKING:
    import pyvista

    from tmsnet._result import Result

_MOST_LINKS = 20


def make_plotter(
    result: Result, options: FigureOptions | None = None, *, condition: str = "all", **kwargs: Any
) -> pyvista.Plotter:
    """Build a pyvista scene of the source map and network, with a time slider.

    Parameters
    ----------
    result
        A result with source maps. Its network is drawn if it has one.
    options
        The surface, first view, threshold, band and `show`. The slider starts at the first of
        `latencies_ms`, or else at the first peak.
    condition
        The condition to show.
    **kwargs
        These go to `pyvista.Plotter`.

    Returns
    -------
    pyvista.Plotter
        The scene, in millimetres. Call `show()` on it for a window.

    Raises
    ------
    InputError
        If the result has no source map of `condition`.
    WindowError
        If the options' times lie outside the data.
    TmsnetError
        If OpenGL is not available. `interactive_view` works without it.
    """
    options = options or FigureOptions()
    if condition not in result.stcs:
        raise InputError(
            f"There is no source map of the condition '{condition}'. This result has: "
            f"{', '.join(result.stcs) or 'none'}."
        )
    if not has_opengl():
        raise TmsnetError(
            f"A live scene needs OpenGL, which is not available. {REMEDY} "
            "tmsnet.viz.interactive_view works without it."
        )
    subject, stc = Subject(result, options), result.stcs[condition]
    stage, plotter = subject.stage(), new_plotter(**kwargs)
    hemispheres = [add_mesh(plotter, mesh) for mesh in stage.cortex.bare]
    for mesh in stage.extras:
        add_mesh(plotter, mesh)
    if stage.target is not None:
        add_mesh(plotter, spheres(stage.cortex.points[[stage.target]], 2.5, TARGET_COLOUR))
    _mark_sides(plotter, stage.cortex.points)
    network = None
    if result.connectivity is not None and condition in result.connectivity["condition"]:
        network = _Network(
            plotter, stage, result, Links(result.connectivity, options.band, [condition])
        )
    factor, label = bar_label(subject.method, subject.unit, stc.data.max())
    scale_bar = _ScaleBar(plotter, label, options.threshold)

    def show_time(ms: float) -> None:
        values = map_at(stc, ms / 1e3)
        scale = Scale.fitting(values, options.threshold)
        for actor, mesh in zip(hemispheres, stage.cortex.painted(values, scale), strict=True):
            update_actor(actor, mesh)
        scale_bar.reach(factor * scale.limit)
        if network is not None:
            network.show_time(ms / 1e3)

    strongest = stc.times[stc.data.max(axis=0).argmax()]
    start = next(iter(peak_latencies(subject.peaks, options)), strongest)
    map_at(stc, start)  # the slider would clip a latency that is out of range
    ends = {"pointa": (0.25, 0.09), "pointb": (0.75, 0.09), "style": "modern", "fmt": "%.0f ms"}
    limits = 1e3 * stc.times[[0, -1]]
    plotter.add_slider_widget(
        show_time, limits, value=1e3 * start, interaction_event="always", **ends
    )
    aim(plotter, stage.camera([*expand_views(options.views), "dorsal"][0]))
    plotter.camera.zoom(0.75)
    return plotter


def _mark_sides(plotter: Any, points: np.ndarray) -> None:
    places = np.tile(points.mean(axis=0), (2, 1))
    places[:, 0] = points[:, 0].min() - 14, points[:, 0].max() + 8
    plotter.add_point_labels(places, ["L", "R"], show_points=False, shape=None, font_size=22)


class _ScaleBar:
    def __init__(self, plotter: Any, label: str, threshold: float) -> None:
        import pyvista as pv

        self.threshold = threshold
        self.table = pv.LookupTable(Scale(1, threshold).mappable().cmap)
        self.mapper = pv.DataSetMapper(pv.PolyData())
        self.mapper.lookup_table = self.table
        place = {"position_x": 0.84, "position_y": 0.3, "height": 0.45, "vertical": True}
        plotter.add_scalar_bar(f"{label}\n", mapper=self.mapper, fmt="%.3g", n_labels=3, **place)

    def reach(self, limit: float) -> None:
        self.table.scalar_range = (self.threshold * limit, limit)


class _Network:
    """Named nodes, and arrows that arch away from the cortex so that it cannot hide them."""

    def __init__(self, plotter: Any, stage: Stage, result: Result, links: Links) -> None:
        self.plotter, self.links = plotter, links
        cortex = stage.cortex
        self.centre, self.surface = cortex.points.mean(axis=0), cortex.points
        vertices = node_vertices(cortex, result.rois, links.names)
        self.nodes = cortex.points[vertices] + 2 * cortex.normals[vertices]
        shown = links.strength[links.significant] if links.tested else links.strength
        self.top = shown.max(initial=1e-9)
        self.names: list[str] = []
        add_mesh(plotter, spheres(self.nodes, 3.0, "white"))
        if len(vertices) <= 16:
            look = {"show_points": False, "font_size": 12, "shape_opacity": 0.6, "bold": False}
            plotter.add_point_labels(self.nodes + 4 * cortex.normals[vertices], links.names, **look)

    def show_time(self, time: float) -> None:
        import pyvista as pv

        for name in self.names:
            self.plotter.remove_actor(name, render=False)
        inside = self.links.times[0] <= time <= self.links.times[-1]
        links = self.links.at(0, self.links.sample(time))[:_MOST_LINKS] if inside else []
        self.names = [f"link-{link.source}-{link.target}" for link in links]
        for name, link in zip(self.names, links, strict=True):
            share = 0 if link.kind == "ongoing" else min(1, link.strength / self.top)
            path, radius = self._arch(self.nodes[[link.source, link.target]]), 0.5 + 1.2 * share
            tip = pv.Cone(
                center=path[-4], direction=path[-2] - path[-5], height=8, radius=radius + 2
            )
            arrow = pv.lines_from_points(path[:-3]).tube(radius=radius, n_sides=10) + tip
            look = {
                "color": LINK_COLOURS.get(link.kind, STRENGTH(share)[:3]),
                "ambient": 0.4,
                "reset_camera": False,
            }
            self.plotter.add_mesh(arrow, name=name, render=False, **look)

    def _arch(self, ends: Sequence[np.ndarray]) -> np.ndarray:
        start, stop = ends
        t = np.linspace(0, 1, 32)[:, None]
        up = unit((start + stop) / 2 - self.centre + (0, 0, 15))
        aside = unit(np.cross(stop - start, up))  # keeps the two directions apart
        height = max((self.surface @ up).max() - (start + stop) @ up / 2, 0) + 14
        return start + t * (stop - start) + np.sin(np.pi * t) ** 0.7 * (height * up + 10 * aside)
