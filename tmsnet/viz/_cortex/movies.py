"""Movies of the source map, of the response's propagation and of the network."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import xarray as xr
from PIL import Image

from tmsnet._core.files import StrPath, atomic_path
from tmsnet._core.progress import track
from tmsnet.connectivity import PropagationResult
from tmsnet.errors import SettingsError
from tmsnet.head import Head
from tmsnet.source import Roi
from tmsnet.viz._cortex.maps import USUAL_VIEWS
from tmsnet.viz._cortex.meshes import Scale
from tmsnet.viz._cortex.network import NetworkPanels
from tmsnet.viz._cortex.onset_movie import onset_frames
from tmsnet.viz._cortex.panels import Stage, picture_axes
from tmsnet.viz._cortex.render import rendering
from tmsnet.viz._cortex.scene import expand_views
from tmsnet.viz._links import Links, shown_conditions
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._responses import Responses
from tmsnet.viz._style import (
    INK,
    MM_PER_INCH,
    TIME_LABEL,
    VERMILION,
    PaperFigure,
    paper_figure,
    side_bar,
    with_prefix,
)
from tmsnet.viz._times import frame_samples, in_window, latency_label

_FRAMES_PER_SECOND = 10
_GREYS = 86  # of a GIF's 256 colours
_MOST_FRAMES = 100
_WIDTH_PIXELS = 1200


def save_source_movie(
    stc: mne.SourceEstimate,
    head: Head,
    paths: StrPath | Sequence[StrPath],
    options: FigureOptions | None = None,
    *,
    unit: str = "",
    note: str = "",
) -> list[Path]:
    """Write a movie of the source map. Colours keep one scale throughout.

    Parameters
    ----------
    stc
        The maps, (20484, time).
    head
        The head whose cortex is drawn.
    paths
        One or more `.gif` or `.mp4` files. Each gets the same movie, of at most 100 frames.
    options
        The size, surface, views and threshold, and `window_ms`, the time that the movie covers.
    unit
        That of `stc`, for the colour bar.
    note
        Written at the foot of every frame.

    Returns
    -------
    list of pathlib.Path
        The files.

    Raises
    ------
    SettingsError
        If a path has another ending.
    WindowError
        If `options.window_ms` lies outside the maps.
    InputError
        If the maps lack a vertex, or hold NaN or infinity.
    """
    return _write(_source_frames(stc, head, _for_screen(options), unit, note), paths)


def save_flow_movie(
    dataset: xr.Dataset,
    rois: Sequence[Roi],
    head: Head,
    paths: StrPath | Sequence[StrPath],
    options: FigureOptions | None = None,
    *,
    contrast: pd.DataFrame | None = None,
    edges: pd.DataFrame | None = None,
    note: str = "",
) -> list[Path]:
    """Write a movie of `plot_network`, with the conditions side by side.

    Parameters
    ----------
    dataset
        A `ConnectivityResult.dataset`.
    rois
        The ROIs that it names.
    head
        The head whose cortex is drawn.
    paths
        One or more `.gif` or `.mp4` files. Each gets the same movie, of at most 100 frames.
    options
        The size, views, band and node size, and `window_ms`, the time that the movie covers.
    contrast
        The table `contrast.tsv`. Links that differ in it get a star.
    edges
        `ConnectivityResult.edges`. Links that it calls possible copies get a question mark.
    note
        Written at the foot of every frame.

    Returns
    -------
    list of pathlib.Path
        The files.

    Raises
    ------
    SettingsError
        If a path has another ending, or the dataset has no band `options.band`.
    WindowError
        If `options.window_ms` lies outside the dataset's times.
    InputError
        If the dataset names an ROI that is not in `rois`.
    """
    options = _for_screen(options)
    links = Links(dataset, options.band, shown_conditions(dataset), contrast, edges)
    return _write(_flow_frames(links, rois, head, options, note), paths)


def save_propagation_movie(
    propagation: PropagationResult,
    rois: Sequence[Roi],
    head: Head,
    paths: Sequence[Path],
    options: FigureOptions,
    *,
    contrast: pd.DataFrame | None,
    stimulated_point: np.ndarray | None,
    note: str,
) -> list[Path]:
    """Write a movie of the maps of `plot_propagation`."""
    responses, options = Responses(propagation, contrast), _for_screen(options)
    frames = onset_frames(responses, rois, head, options, stimulated_point, note)
    return _write((_frame(*each) for each in frames), paths)


def _for_screen(options: FigureOptions | None) -> FigureOptions:
    options = options or FigureOptions()
    dpi = min(options.dpi, round(_WIDTH_PIXELS * MM_PER_INCH / options.width_mm))
    return options.model_copy(update={"dpi": dpi})


def _source_frames(
    stc: mne.SourceEstimate, head: Head, options: FigureOptions, unit: str, note: str
) -> Iterator[Image.Image]:
    shown = in_window(stc.times, options)
    times, data = stc.times[shown], stc.data[:, shown]
    stage, scale = Stage(head, options), Scale.fitting(data, 0)
    views = expand_views(options.views) or list(USUAL_VIEWS)
    factor, unit = with_prefix(unit, scale.limit)
    largest = np.abs(data).max(axis=0)
    with paper_figure(options) as figure:
        sizes = np.array([stage.camera(view).size for view in views])
        room = options.width_mm - 10 * figure.em_mm
        sizes *= min(room / sizes[:, 0].sum(), 0.45 * options.width_mm / sizes[:, 1].max())
        heights = [sizes[:, 1].max(), 7 * figure.em_mm]
        figure.set_height_mm(sum(heights) + 8 * figure.em_mm)
        grid = figure.add_gridspec(2, len(views), height_ratios=heights, width_ratios=sizes[:, 0])
        panels = [picture_axes(figure, grid[0, column]) for column in range(len(views))]
        trace = figure.add_subplot(grid[1, :], xlabel=TIME_LABEL, ylabel="Maximum", xmargin=0)
        trace.plot(1e3 * times, factor * largest, color=INK)
        cursor = trace.axvline(1e3 * times[0], color=VERMILION)
        side_bar(scale.mappable(factor), panels[-1], unit)
        figure.add_note(
            f"Coloured above {options.threshold:.0%} of each moment's maximum, on one scale. "
            f"{stage.note} {note}"
        )
    for sample in track(frame_samples(times, _MOST_FRAMES), "Filming the sources"):
        meshes = stage.cortex.painted(data[:, sample], scale, options.threshold * largest[sample])
        cursor.set_xdata([1e3 * times[sample]] * 2)
        with figure.styled():
            for axes, view, width in zip(panels, views, sizes[:, 0], strict=True):
                stage.draw(axes, view, meshes, width)
        yield _frame(figure, times[sample])


def _flow_frames(
    links: Links, rois: Sequence[Roi], head: Head, options: FigureOptions, note: str
) -> Iterator[Image.Image]:
    shown = np.flatnonzero(in_window(links.times, options))
    samples = shown[frame_samples(links.times[shown], _MOST_FRAMES)]
    with paper_figure(options) as figure:
        network = NetworkPanels(figure, links, rois, head, samples)
        panels = network.lay_out([links.times[samples[0]]], conditions_across=True)
        figure.add_note(note)
    scenery = {artist for axes, *_ in panels for artist in axes.get_children()}
    for sample in track(samples, "Filming the flow"):
        with figure.styled():
            for axes, view, condition, _ in panels:
                for artist in set(axes.get_children()) - scenery:
                    artist.remove()
                network.draw(axes, view, condition, sample)
        yield _frame(figure, links.times[sample])


def _frame(figure: PaperFigure, time: float) -> Image.Image:
    with figure.styled():
        figure.suptitle(latency_label(round(time, 3)), weight="bold", fontsize="x-large")
    figure.fix_layout()
    picture = figure.picture()
    return picture.crop((0, 0, picture.width // 2 * 2, picture.height // 2 * 2))  # for H.264


def _write(frames: Iterator[Image.Image], paths: StrPath | Sequence[StrPath]) -> list[Path]:
    files = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    for path in files:
        if path.suffix.lower() not in _WRITERS:
            raise SettingsError(f"A movie's name must end in .gif or .mp4, and '{path}' does not.")
    with rendering():
        pictures = list(frames)
    for path in files:
        with atomic_path(path) as scratch:
            _WRITERS[path.suffix.lower()](pictures, scratch)
    return files


def _write_gif(pictures: list[Image.Image], path: Path) -> None:
    """All frames share one palette, or colours would flicker. Greys have their own part."""
    samples = np.concatenate([np.asarray(p) for p in pictures[:: -(-len(pictures) // 8)]])
    colours = np.unique(samples[np.ptp(samples, axis=-1) > 4], axis=0)
    colours = np.vstack([colours, np.zeros(3, np.uint8)])  # never none
    chosen = Image.fromarray(colours[None]).quantize(255 - _GREYS, Image.Quantize.MAXCOVERAGE)
    greys = np.linspace(0, 255, _GREYS).round().astype(int).repeat(3)

    def indexed(picture: Image.Image) -> Image.Image:
        pixels = np.asarray(picture)
        nearest = np.asarray(picture.quantize(palette=chosen, dither=Image.Dither.NONE)) + _GREYS
        grey = np.round(pixels[..., 0] * ((_GREYS - 1) / 255)).astype(np.uint8)
        frame = Image.fromarray(np.where(np.ptp(pixels, axis=-1) > 4, nearest, grey))
        frame.putpalette([*greys, *(chosen.getpalette() or [])[: 3 * (255 - _GREYS)]])
        return frame

    first, *rest = map(indexed, pictures)
    first.save(path, save_all=True, append_images=rest, duration=1000 // _FRAMES_PER_SECOND, loop=0)


def _write_mp4(pictures: list[Image.Image], path: Path) -> None:
    import imageio_ffmpeg

    settings = {"fps": _FRAMES_PER_SECOND, "quality": 7, "macro_block_size": 2}
    writer = imageio_ffmpeg.write_frames(str(path), pictures[0].size, **settings)
    writer.send(None)
    try:
        for picture in pictures:
            writer.send(picture.tobytes())
    finally:
        writer.close()


_WRITERS = {".gif": _write_gif, ".mp4": _write_mp4}
