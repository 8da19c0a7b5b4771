"""A view of the cortex and network for a browser or a notebook. It needs no network or WebGL."""

import base64
import html
import json
import zlib
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import Colormap

from tmsnet._core.files import StrPath, atomic_path
from tmsnet._core.propagation_words import NO_PROOF, onset_words
from tmsnet._result import Result
from tmsnet._summary import is_induced
from tmsnet.errors import InputError
from tmsnet.tep import gmfp
from tmsnet.viz._cortex.meshes import SHADES
from tmsnet.viz._cortex.onsets import response_vertices
from tmsnet.viz._cortex.panels import Stage
from tmsnet.viz._cortex.rois import node_vertices
from tmsnet.viz._cortex.scene import AMBIENT, DIFFUSE, LIGHT
from tmsnet.viz._links import Links
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._responses import Response, Responses, letter
from tmsnet.viz._style import ACTIVITY, LINK_COLOURS, ONSET, STRENGTH, condition_name, with_prefix
from tmsnet.viz._subject import Subject, result_peaks
from tmsnet.viz._times import in_window, peak_latencies

_MAP_BUDGET = 220  # maps over all conditions, at about 8 kB each
_MOST_FRAMES = 70
_LEVELS = 127
_MOST_LINKS = 20
_ONSET_NOTE = (
    "Dashed arrow: the target only responds later. Solid: the sizes also vary together over "
    f"trials. {NO_PROOF} A mark grows with its response; a diamond is in no single ROI, and a "
    "dashed mark is out of view. Pale blue: an ROI with no response assigned by this time. Blue "
    "ring: the stimulated point, if it is known."
)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


@dataclass(frozen=True, repr=False)
class InteractiveView:
    """A cortex to turn, with a time slider. A notebook shows it; `save` writes it as a page."""

    _title: str
    """The page's heading."""
    _data: str
    """The cortex, maps and network, as JSON for the page's script."""

    def __html__(self) -> str:
        """The view as part of another page."""
        files = resources.files("tmsnet.viz") / "viewer"
        markup, *scripts = (
            (files / name).read_text(encoding="utf-8")
            for name in ("viewer.html", "raster.js", "onsets.js", "viewer.js")
        )
        return (
            f'<div class="tmsnet-viewer">{markup}'
            f'<script type="application/json">{self._data}</script>'
            f"<script>{{\n{''.join(scripts)}}}</script></div>"
        )

    def _page(self) -> str:
        title = html.escape(self._title)
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f'<link rel="icon" href="data:,"><title>{title}</title></head>'
            '<body style="max-width:62rem;margin:1rem auto;padding:0 1rem;background:#fff;'
            f'font:16px system-ui,sans-serif"><h1 style="font-size:1.3rem">{title}</h1>'
            f"{self.__html__()}</body></html>\n"
        )

    def _repr_html_(self) -> str:
        style, page = "width:100%;height:54rem;border:0", html.escape(self._page())
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{page}"></iframe>'

    def save(self, path: StrPath) -> Path:
        """Write one HTML file that works offline.

        Parameters
        ----------
        path
            The file. One that exists is replaced.

        Returns
        -------
        pathlib.Path
            The same path.
        """
        with atomic_path(path) as scratch:
            scratch.write_text(self._page(), encoding="utf-8")
        return Path(path)


def interactive_view(result: Result, options: FigureOptions | None = None) -> InteractiveView:
    """Make the interactive view of a result's propagation, maps and network. It needs no OpenGL.

    Parameters
    ----------
    result
        A result with source maps. Its onsets and paths, and its network, are drawn if it has them.
    options
        The surface, times, threshold, band and node size.

    Returns
    -------
    InteractiveView
        To show in a notebook, or to save as a page.

    Raises
    ------
    InputError
        If the result has no source maps.
    WindowError
        If `options.window_ms` lies outside them.
    SettingsError
        If the network has no band `options.band`.
    """
    options = options or FigureOptions()
    if not result.stcs or result.head is None:
        raise InputError("The interactive view needs source maps, and this result has none.")
    stage = Stage(result.head, options, stimulated_point=result.stimulated_point)
    cortex, stc = stage.cortex, result.stcs["all"]
    samples, peaks = _frames(result, options)
    times = stc.times[samples]
    maps = np.array([each.data[:, samples].T for each in result.stcs.values()])
    maxima = maps.max(axis=2)
    levels = np.round(_LEVELS * maps / np.where(maxima > 0, maxima, 1)[..., None]).astype(np.int8)
    details = result.details.get("sources", {})
    factor, unit = with_prefix(details.get("unit", ""), maxima.max())
    near = [int(np.abs(result.evoked.times - time).argmin()) for time in times]
    power = np.array([1e6 * gmfp(result.evokeds[name]).values[near] for name in result.stcs])
    centred = cortex.points - (cortex.points.min(axis=0) + cortex.points.max(axis=0)) / 2
    # Neighbouring vertices are alike, so in this order their differences compress well.
    order = np.lexsort((centred[:, 1], centred[:, 2] // 5, centred[:, 0] // 12))
    steps = np.diff(levels.take(order, axis=-1), axis=-1, prepend=np.int8(0))
    data = {
        "points": _packed(np.round(100 * centred), "<i2"),
        "normals": _packed(np.round(127 * cortex.normals), "i1"),
        "triangles": _packed(cortex.triangles, "<u2"),
        "depth": _packed(np.round(255 * cortex.depth), "u1"),
        "order": _packed(order, "<u2"),
        "steps": _packed(steps, "i1"),
        "levels": _LEVELS,
        "nLeft": cortex.n_left,
        "target": stage.target,
        "conditions": [condition_name(name) for name in result.stcs],
        "times": (1e3 * times).round(1).tolist(),
        "peaks": [peaks.get(sample, "") for sample in samples],
        "start": _first_frame(samples, peaks, maxima[0]),
        "maxima": (factor * maxima).tolist(),
        "gmfp": power.round(3).tolist(),
        "label": f"{details.get('method', 'Source map')} ({unit})".removesuffix(" ()"),
        "threshold": options.threshold,
        "light": {"ambient": AMBIENT, "diffuse": DIFFUSE, "direction": LIGHT.tolist()},
        "shades": (255 * SHADES).round().tolist(),
        "activity": _colours(ACTIVITY),
        "network": _network(result, options, stage, times),
        "layers": _layers(result),
    }
    if result.propagation is not None:
        responses = Responses(result.propagation)
        data["propagation"] = _propagation(responses, result, stage, times)
        if onsets := [each["onset_ms"] for each in responses.on_cortex("all")]:
            data["start"] = min(
                int(np.searchsorted(1e3 * times, max(onsets) + 0.1)), len(times) - 1
            )
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    return InteractiveView(result.name + (" (simulated data)" if result.simulated else ""), text)


def _frames(result: Result, options: FigureOptions) -> tuple[list[int], dict[int, str]]:
    """Samples of the maps, closer together early on, with those of the peaks among them."""
    times = result.stcs["all"].times
    shown = np.flatnonzero(in_window(times, options))
    count = min(_MOST_FRAMES, _MAP_BUDGET // len(result.stcs))
    pace = np.arcsinh(times[shown] / np.where(times[shown] < 0, 0.4, 0.08))
    even = np.interp(np.linspace(pace[0], pace[-1], count), pace, shown).round().astype(int)
    peaks = {
        int(np.abs(times - latency).argmin()): name
        for latency, name in peak_latencies(result_peaks(result), options).items()
        if times[0] <= latency <= times[-1]
    }
    return sorted({*even.tolist(), *peaks}), peaks


def _first_frame(samples: list[int], peaks: dict[int, str], maxima: np.ndarray) -> int:
    frames = [samples.index(sample) for sample in peaks] or range(len(samples))
    return max(frames, key=maxima.__getitem__)


def _layers(result: Result) -> dict[str, str]:
    """What the page can show. It opens with the first."""
    layers = {}
    if result.propagation is not None:
        layers["onsets"] = "Where the response went"
    if result.connectivity is not None:
        links = "induced coupling" if is_induced(result) else "network"
        layers["network"] = f"Source map and {links}"
    return layers | {"map": "Source map"}


def _propagation(
    responses: Responses, result: Result, stage: Stage, times: np.ndarray
) -> dict[str, Any]:
    """The ROIs, and each condition's responses with their sizes at `times`."""
    vertices = response_vertices(stage.cortex, result.rois, responses.placed)
    places = dict(zip((each["name"] for each in responses.placed), vertices, strict=True))
    top = responses.result.dataset["waveform"].values.max(initial=0)

    def entry(response: Response) -> dict[str, Any]:
        size = responses.waveform(response, response["condition"]) / top
        return {key: response[key] for key in ("name", "roi", "follows", "evidence")} | {
            "letter": letter(response),
            "vertex": places.get(response["name"]),
            "onset": response["onset_ms"],
            "time": onset_words(response),
            "delay": response["follows"] and f"{responses.delay(response)} ms",
            "colour": [round(255 * part) for part in responses.colour(response)[:3]],
            "sizes": np.interp(times, responses.times, size, 0, 0).round(2).tolist(),
        }

    found = responses.found
    return {
        "rois": [{"name": roi.name, "vertices": roi.vertices.tolist()} for roi in result.rois],
        "conditions": [
            list(map(entry, found[name].values())) if name in found else None
            for name in result.stcs
        ],
        "colours": _colours(ONSET),
        "range": responses.colours.get_clim(),
        "note": _ONSET_NOTE,
    }


def _network(
    result: Result, options: FigureOptions, stage: Stage, times: np.ndarray
) -> dict[str, Any] | None:
    """By condition and frame: flows, and links as (source, target, strength, copy, kind)."""
    if result.connectivity is None:
        return None
    links = Links(result.connectivity, options.band, edges=result.edges)
    flow = links.flow(options.node_size)
    most = _MOST_LINKS if links.tested else min(len(links.names), 10)

    def moment(condition: str, time: float) -> dict[str, Any] | None:
        if condition not in links.conditions or not links.times[0] <= time <= links.times[-1]:
            return None
        here = links.conditions.index(condition), links.sample(time)
        shown = links.at(*here)[:most]
        return {
            "links": [
                [k.source, k.target, round(k.strength, 4), k.maybe_copy, k.kind] for k in shown
            ],
            "flow": (flow[here] / (flow.max() or 1)).astype(float).round(2).tolist(),
        }

    frames = [[moment(condition, time) for time in times] for condition in result.stcs]
    drawn = [link for row in frames for frame in row if frame for link in frame["links"]]
    which = "evoked" if links.has_kinds else "significant"
    return {
        "names": links.names,
        "vertices": node_vertices(stage.cortex, result.rois, links.names),
        "frames": frames,
        "top": max((link[2] for link in drawn if link[4] not in LINK_COLOURS), default=0),
        "label": links.label,
        "arrows": f"{which} links, {most} at most" if links.tested else "untested links",
        "kinds": LINK_COLOURS,
        "size": options.node_size,
        "note": Subject(result, options).note_on("network"),
        "colours": _colours(STRENGTH),
    }


def _packed(array: np.ndarray, dtype: str) -> str:
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)  # a search for repeats would find none
    content = compressor.compress(array.astype(dtype).tobytes()) + compressor.flush()
    return base64.b64encode(content).decode()


def _colours(colours: Colormap) -> list[list[int]]:
    return colours(np.linspace(0, 1, 128), bytes=True)[:, :3].tolist()
