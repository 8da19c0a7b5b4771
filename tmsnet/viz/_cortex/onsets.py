"""Maps of onsets on the cortex, with the paths between them. Labels lie over the picture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon

from tmsnet._core.propagation_words import NO_PROOF, may_be_earlier, onset_words
from tmsnet.head import Head
from tmsnet.source import Roi
from tmsnet.viz._cortex.meshes import Cortex
from tmsnet.viz._cortex.network import bend_arrows
from tmsnet.viz._cortex.panels import TARGET_COLOUR, PictureAxes, Stage, halo
from tmsnet.viz._cortex.rois import node_vertices, spread
from tmsnet.viz._cortex.scene import Mesh, unit
from tmsnet.viz._responses import Response, Responses, letter
from tmsnet.viz._style import (
    INK,
    PALE,
    PaperFigure,
    character_em,
    colour_bar,
    number,
    plain_log_ticks,
)

DIFFERENT = "#c2185b"  # no condition or onset has this colour
EVIDENCE = {
    "trials": "Later, and the sizes vary together over trials",
    "order": "Later: order only",
}
_DASHES: dict[str, Any] = {"trials": "-", "order": (0, (2.2, 1.6))}
_QUIET = "#6b6b6b"
_NODE_EM = 0.68  # a node's radius
_CORTEX_CONTRAST = 0.55  # of the usual shading, so that colours and arrows stand out
_FLATTER_LIGHT = 0.7  # turns the surface towards the viewer, so that no label lies in shadow
_LARGE_ROI = 200  # vertices. Labels cannot keep clear of such ROIs, and get a white ground
_FEW = 3  # responses; with more, a bare time could be taken for a neighbour's
_LONGEST_NAME, _MOST_NAMED = 14, 5  # beyond these, a map has only the responses' letters
_RING = np.column_stack([f(np.arange(16) * np.pi / 8) for f in (np.sin, np.cos)])
_BRIGHTNESS = 0.3, 0.59, 0.11  # of red, green and blue
_LOOSE: dict[str, Any] = {"clip_on": False, "in_layout": False}
_CENTRED = {"ha": "center", "va": "center", "linespacing": 1.1, "zorder": 3.5} | _LOOSE
_BOX = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": "none", "alpha": 0.8}


def response_vertices(cortex: Cortex, rois: Sequence[Roi], placed: Sequence[Response]) -> list[int]:
    """The middle of each response's ROI, or else its dipole."""
    return [
        node_vertices(cortex, rois, [each["roi"]])[0]
        if each["roi"]
        else cortex.nearest_vertex([each[f"mni_{axis}"] for axis in "xyz"])
        for each in placed
    ]


def node_style(response: Response, font_pt: float) -> dict[str, Any]:
    size = 2 * _NODE_EM * font_pt
    shape = ("o", size) if response["roi"] else ("D", 0.88 * size)
    return {"marker": shape[0], "markersize": shape[1], "mec": INK, "mew": 0.6, "linestyle": ""}


@dataclass(frozen=True)
class _Plan:
    """Where things go in one view, alike for all conditions and moments. By a response's name."""

    em: float
    anchors: dict[str, np.ndarray]
    nodes: dict[str, np.ndarray]
    curves: dict[tuple[str, str], np.ndarray]
    labels: dict[str | tuple[str, str], np.ndarray]


class OnsetMaps:
    """The panels of one figure or movie."""

    def __init__(
        self,
        figure: PaperFigure,
        responses: Responses,
        rois: Sequence[Roi],
        head: Head,
        stimulated_point: np.ndarray | None,
    ) -> None:
        stage, self.target = Stage(head, figure.options), None
        if stimulated_point is not None and "stimulated-point" in figure.options.show:
            self.target = stage.cortex.nearest_vertex(stimulated_point)
        self.figure, self.responses, self.stage = figure, responses, stage
        node_vertices(stage.cortex, rois, responses.rois)  # it refuses an ROI that was not given
        self.members = {roi.name: roi.vertices for roi in rois if roi.name in responses.rois}
        vertices = response_vertices(stage.cortex, rois, responses.placed)
        self.vertices = dict(zip((r["name"] for r in responses.placed), vertices, strict=True))
        labels = np.zeros(len(stage.cortex.points), dtype=int)
        for index, members in enumerate(self.members.values()):
            labels[members] = index + 1
        self._outlines = stage.cortex.borders(labels, _QUIET, width=0.6)
        self._marks: dict[Axes, set[Artist]] = {}
        self._plans: dict[tuple[str, float, bool], _Plan] = {}
        self._has_boxes = max(map(len, self.members.values())) > _LARGE_ROI
        self._has_hidden = self._has_moved = False

    def draw(
        self,
        axes: PictureAxes,
        view: str,
        condition: str,
        width_mm: float,
        *,
        named: bool = True,
        until_ms: float = np.inf,
    ) -> None:
        """One condition's responses that have begun by `until_ms`, in place of the last."""
        begun = [r for r in self.responses.on_cortex(condition) if r["onset_ms"] <= until_ms]
        for mark in self._marks.pop(axes, ()):
            mark.remove()
        camera = self.stage.draw(axes, view, self._meshes(view, begun), width_mm)
        scenery = set(axes.get_children())
        plan, font = self._plan(view, width_mm, named), self.figure.font_pt
        if self.target is not None and self.stage.facing(view, [self.target])[0] > 0:
            x, y, _ = camera.project(self.stage.cortex.points[self.target])
            axes.plot(x, y, markersize=2.1 * font, zorder=4.7, **_target_style(font))
        for response in (each for each in begun if each["name"] in plan.nodes):
            name = response["name"]
            anchor, place = plan.anchors[name], plan.nodes[name]
            if np.linalg.norm(place - anchor) > _NODE_EM * plan.em:
                self._has_moved = True
                axes.plot(*np.transpose([anchor, place]), ".-", color=INK, lw=0.5, markevery=[0])
            colour = self.responses.colour(response)
            axes.plot(*place, color=colour, zorder=5, **node_style(response, font))
            ink = INK if np.dot(colour[:3], _BRIGHTNESS) > 0.55 else "white"
            look: dict[str, Any] = {"ha": "center", "va": "center_baseline", "weight": "bold"}
            axes.text(*place, letter(response), color=ink, zorder=6, **look, **_LOOSE)
            if self.stage.facing(view, [self.vertices[name]])[0] == 0:
                self._has_hidden = True
                ring = {"facecolor": "none", "edgecolor": INK, "lw": 0.6, "linestyle": ":"}
                axes.scatter(*place, (2 * font) ** 2, zorder=5, **ring)
            self._label(axes, plan.labels[name], self._node_text(response, named), weight="bold")
            if (curve := plan.curves.get((response["follows"], name))) is not None:
                text = self._path_text(response, named)
                colour = DIFFERENT if "*" in text else INK
                _draw_path(axes, curve, plan.em, response["evidence"], colour)
                where = plan.labels[response["follows"], name]
                self._label(axes, where, text, color=colour, style="italic")
        if not self.responses.pooled:
            middle = np.reshape(camera.extent, (2, 2)).mean(axis=1)
            axes.text(*middle, "No response\nwas found", bbox=_BOX, **_CENTRED)
        self._marks[axes] = set(axes.get_children()) - scenery

    def _label(self, axes: Axes, place: np.ndarray, text: str, **look: Any) -> None:
        axes.text(*place, text, bbox=_BOX if self._has_boxes else None, **look, **_CENTRED)

    def _meshes(self, view: str, responses: Sequence[Response]) -> list[Mesh]:
        towards = _FLATTER_LIGHT * self.stage.camera(view).basis[2]
        pale = [
            replace(
                m, paint=1 - _CORTEX_CONTRAST * (1 - m.paint), normals=unit(m.normals + towards)
            )
            for m in self.stage.cortex.bare
        ]
        own = [each for each in responses if each["roi"]]
        if not own:
            return pale + self._outlines
        members = [self.members[each["roi"]] for each in own]
        colours = [self.responses.colour(each) for each in own]
        return pale + self._outlines + self.stage.cortex.regions(members, colours)

    def _star(self, measure: str, response: Response, *ends: str) -> str:
        return "*" if self.responses.differences(measure, response["condition"], *ends) else ""

    def _node_text(self, response: Response, named: bool) -> str:
        text = onset_words(response) + self._star("onset", response, response["name"])
        if self._star("amplitude", response, response["name"]) and "amplitude_uv" in response:
            text += f"{', ' if named else chr(10)}{number(response['amplitude_uv'], 2)} µV*"
        has_room = named and len(self.vertices) <= _MOST_NAMED
        name = response["name"]
        if has_room and len(name) <= _LONGEST_NAME:
            return f"{name}\n{text}"
        return f"{letter(response)}: {text}" if len(self.vertices) > _FEW else text

    def _path_text(self, response: Response, named: bool) -> str:
        ends = response["follows"], response["name"]
        text = self.responses.delay(response)
        text += (" ms" if named else "") + self._star("delay", response, *ends)
        if self._star("strength", response, *ends):
            text += f"\n×{response['strength']:.2f}*"
        return text

    def _plan(self, view: str, width_mm: float, named: bool) -> _Plan:
        if (view, width_mm, named) not in self._plans:
            self._plans[view, width_mm, named] = self._make_plan(view, width_mm, named)
        return self._plans[view, width_mm, named]

    def _shows(self, view: str, vertex: int) -> bool:
        """A view of one hemisphere leaves its far side to the dorsal view, if there is that."""
        hemi = self.stage.camera(view).hemi
        if hemi is None:
            return True
        if self.figure.options.views:
            return (hemi == "lh") == (vertex < self.stage.cortex.n_left)
        return bool(self.stage.facing(view, [vertex])[0] > 0)

    def _make_plan(self, view: str, width_mm: float, named: bool) -> _Plan:
        cortex, camera = self.stage.cortex, self.stage.camera(view)
        em = self.figure.em_mm * camera.size[0] / width_mm
        names = [name for name, vertex in self.vertices.items() if self._shows(view, vertex)]
        anchors = camera.project(cortex.points[[self.vertices[name] for name in names]])[:, :2]
        places = spread(anchors, (3.8 if named else 2.8) * em, camera.extent, margin=em)
        texts: dict[Any, list[str]] = {}
        for condition in self.responses.conditions:
            for each in (r for r in self.responses.on_cortex(condition) if r["name"] in names):
                texts.setdefault(each["name"], []).append(self._node_text(each, named))
                if each["follows"] in names:
                    path = each["follows"], each["name"]
                    texts.setdefault(path, []).append(self._path_text(each, named))
        pairs = {(names.index(k[0]), names.index(k[1])): k for k in texts if isinstance(k, tuple)}
        bends = bend_arrows(list(pairs), places, list(range(len(names))), em, camera.extent)
        curves = {path: _curve(places[i], places[j], bends[i, j]) for (i, j), path in pairs.items()}
        nodes = dict(zip(names, places, strict=True))
        halves = {key: em * _half_size(own) for key, own in texts.items()}
        seen = (v[self.stage.facing(view, list(v)) > 0] for v in self.members.values())
        patches = [camera.project(cortex.points[v])[:, :2] for v in seen if len(v)]
        if self.target is not None:
            patches += 3 * [camera.project(cortex.points[self.target])[:2] + 1.2 * em * _RING]
        labels = _place_labels(halves, nodes, curves, patches, em, camera.extent)
        return _Plan(em, dict(zip(names, anchors, strict=True)), nodes, curves, labels)

    def _drawn(self) -> list[Response]:
        return [r for name in self.responses.conditions for r in self.responses.on_cortex(name)]

    def key_height_mm(self) -> float:
        rows = -(-len(self._key()) // self._key_columns())
        return max(4.6, 1.5 * rows + 0.5) * self.figure.em_mm

    def _key_columns(self) -> int:
        return 2 if self.figure.characters(0.72) > 70 else 1

    def _key(self) -> dict[str, Any]:
        drawn, font, key = self._drawn(), self.figure.font_pt, dict[str, Any]()
        for kind, words in EVIDENCE.items():
            if any(each["evidence"] == kind for each in drawn):
                key[words] = Line2D([], [], color=INK, linewidth=font / 6, linestyle=_DASHES[kind])
        if any("*" in self._path_text(each, True) for each in drawn if each["follows"]):
            key["The path differs between conditions"] = Line2D(
                [], [], color=DIFFERENT, lw=font / 6
            )
        for each in drawn:
            words = "Response of an ROI" if each["roi"] else "Response in no single ROI"
            key[words] = Line2D([], [], color="white", **node_style(each, 0.75 * font))
        key["ROI with no response assigned"] = Patch(facecolor=PALE, edgecolor=_QUIET)
        if self.target is not None:
            key["Stimulated point"] = Line2D([], [], markersize=font, **_target_style(font))
        return key

    def draw_key(self, axes: Axes) -> None:
        if self.responses.placed:
            em = self.figure.em_mm / self.key_height_mm()
            slot = axes.inset_axes((0.02, 0.5 + 0.7 * em, 0.22, 0.8 * em))
            slot.set_in_layout(False)
            bar = colour_bar(self.responses.colours, slot, "Onset (ms)", horizontal=True)
            if isinstance(self.responses.colours.norm, LogNorm):
                plain_log_ticks(bar.ax.xaxis)
        key = self._key()
        legend = axes.legend(
            key.values(), key, loc="center right", ncols=self._key_columns(), handlelength=2.2,
            borderpad=0, borderaxespad=0, labelspacing=0.4,
        )  # fmt: skip
        legend.set_in_layout(False)

    def notes(self) -> list[str]:
        """Call it once the panels are drawn."""
        responses, drawn = self.responses, self._drawn()
        if not responses.pooled:
            return [
                "No response stands out from the noise, which does not show that there is none."
            ]
        notes = ["Onset: when a response has 40% of its peak."]
        if any(map(may_be_earlier, drawn)):
            notes.append("“By”: it may have begun earlier.")
        if any(each["follows"] for each in drawn):
            notes.append(f"Arrows give the delay between onsets, in ms. {NO_PROOF}")
        paths = {
            frozenset((each["name"], each["evidence"]) for each in responses.on_cortex(condition))
            for condition in responses.compared
        }
        if responses.result.details["on_average"]:
            notes.append("An average shows only the order of its waves.")
        texts = [self._node_text(each, False) for each in drawn]
        texts += [self._path_text(each, False) for each in drawn if each["follows"]]
        if any("*" in text for text in texts):
            notes.append("*: differs significantly between conditions.")
        if len(paths) > 1:
            notes.append("A mark or path that only one condition has need not differ between them.")
        if any("×" in text for text in texts):
            notes.append("×: the target's size over the source's.")
        if len(responses.placed) < len(responses.pooled):
            notes.append("A response that is not placed has no mark on the cortex.")
        if self._has_hidden:
            notes.append("A dotted ring: on a side that is out of view.")
        if self._has_moved:
            notes.append("Crowded marks are moved apart and tied to their place.")
        return notes


def _target_style(font_pt: float) -> dict[str, Any]:
    ring = {"marker": "o", "mfc": "none", "mec": TARGET_COLOUR, "mew": font_pt / 6}
    return {**ring, "linestyle": "", "path_effects": halo(font_pt / 3.6, INK)}


def _curve(start: np.ndarray, stop: np.ndarray, bend: float) -> np.ndarray:
    t = np.linspace(0, 1, 101)[:, None]
    outward = np.array([stop[1] - start[1], start[0] - stop[0]])
    return start + t * (stop - start) + 2 * t * (1 - t) * bend * outward


def _draw_path(axes: Axes, curve: np.ndarray, em: float, evidence: str, colour: str) -> None:
    width, left = axes.figure.figure.font_pt / 6, np.linalg.norm(curve - curve[-1], axis=1) / em
    tip, base = (int(np.abs(left - _NODE_EM - back).argmin()) for back in (0.2, 1.0))
    along = curve[tip] - curve[base]
    aside = 0.42 * np.array([along[1], -along[0]])
    shaft = curve[: base + 1][::-1].T  # from the head, so that a dash meets it
    axes.plot(*shaft, color="white", linewidth=2 * width, alpha=0.8, zorder=3, **_LOOSE)
    axes.plot(*shaft, color=colour, lw=width, linestyle=_DASHES[evidence], zorder=4, **_LOOSE)
    corners = [curve[tip], curve[base] + aside, curve[base] - aside]
    fill = colour if evidence == "trials" else "white"
    axes.add_artist(Polygon(corners, fc=fill, ec=colour, lw=0.6 * width, zorder=4.5, **_LOOSE))


def _half_size(texts: Sequence[str]) -> np.ndarray:
    """Of a box that holds any of the texts, in em."""
    lines = [text.splitlines() for text in texts]
    longest = max(len(line) for own in lines for line in own)
    return np.array([character_em() * longest + 0.3, 1.15 * max(map(len, lines)) + 0.4]) / 2


def _place_labels(
    halves: dict[Any, np.ndarray],
    nodes: dict[str, np.ndarray],
    curves: dict[tuple[str, str], np.ndarray],
    patches: list[np.ndarray],
    em: float,
    extent: Sequence[float],
) -> dict[Any, np.ndarray]:
    """A place beside each node and path, clear of these, the ROIs' patches and other labels."""
    ring = _RING / np.abs(_RING).max(axis=1, keepdims=True)
    lines = np.concatenate([np.empty((0, 2)), *(each[::2] for each in curves.values())])
    points = np.reshape(list(nodes.values()), (-1, 2))
    low, high = np.array(extent[::2]), np.array(extent[1::2])
    choices, costs = {}, {}
    for key, half in halves.items():
        if key in nodes:
            starts = [(nodes[key], gap, 0.5 * gap) for gap in (0.9, 1.2, 1.6, 2.0)]
        else:
            starts = [(curves[key][at], 0.35, abs(at - 55) / 50) for at in range(25, 86, 10)]
        own = np.concatenate([start + ring * (half + gap * em) for start, gap, _ in starts])
        cost = np.concatenate([extra + np.linalg.norm(ring, axis=1) for *_, extra in starts])
        cost += 0.5 * (np.abs(own[:, None] - lines) < half).all(axis=-1).sum(axis=1)
        cost += 20 * (np.abs(own[:, None] - points) < half + 0.8 * em).all(axis=-1).sum(axis=1)
        for other, curve in curves.items():  # a delay must not seem to be another path's
            if key in curves and other != key:
                cost += 2 * (np.abs(own[:, None] - curve) < half + 0.7 * em).all(axis=-1).any(
                    axis=1
                )
        for patch in patches:
            cost += 6 * (np.abs(own[:, None] - patch) < half + 0.3 * em).all(axis=-1).mean(axis=1)
        beyond = np.maximum(np.maximum(low + half - own, own + half - high), 0)
        cost += 30 * (beyond > 0.6 * em).any(axis=1)  # the next panel would cover it
        choices[key], costs[key] = own, cost + 5 * beyond.sum(axis=1) / em
    places: dict[Any, np.ndarray] = {}
    for key in 3 * sorted(halves, key=lambda key: key not in nodes):  # later rounds make room
        cost = costs[key].copy()
        for other, place in places.items():
            if other != key:
                overlap = halves[key] + halves[other] - np.abs(choices[key] - place)
                cost += 4 * np.maximum(overlap / em, 0).prod(axis=1) + 2 * (overlap > 0).all(axis=1)
        places[key] = choices[key][cost.argmin()]
    return places
