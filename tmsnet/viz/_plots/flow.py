"""Connectivity over time: flow, significant links, link spectra, graph metrics and ROI series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from tmsnet._core.options import suggest
from tmsnet.connectivity._internal import LINK
from tmsnet.errors import InputError, InsufficientDataError
from tmsnet.viz._links import Links
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import (
    PALE,
    SEQUENTIAL,
    STRENGTH,
    TIME_LABEL,
    VERMILION,
    PaperFigure,
    character_em,
    compared,
    condition_colours,
    condition_legend,
    condition_name,
    label_rows,
    mark_pulse,
    panel_grid,
    paper_figure,
    plain_log_ticks,
    shorten,
    side_bar,
    time_axis,
    titled,
    wrap,
)
from tmsnet.viz._times import in_window

_MOST_EDGES = 40
_MOST_IN_GRID = 8
_MOST_SERIES = 12


def link_name(source: str, target: str, limit: int) -> str:
    return f"{shorten(source, limit // 2)} → {shorten(target, limit // 2)}"


def _span(times: np.ndarray) -> tuple[float, float]:
    """The edges (ms) of an image whose columns are centred on evenly spaced times (s)."""
    half = (times[1] - times[0]) / 2 if len(times) > 1 else 0.002
    return 1e3 * (times[0] - half), 1e3 * (times[-1] + half)


def _row_maps(
    figure: PaperFigure,
    maps: dict[str, np.ndarray],
    times: np.ndarray,
    names: Sequence[str],
    columns: int,
    **look: Any,
) -> list[Axes]:
    """Panels of (name, time) images, with the names down the left."""
    em, rows = figure.em_mm, -(-len(maps) // columns)
    height = np.clip(len(names) * (1.7 if len(names) <= 16 else 1.08), 7, 76) * em
    figure.set_height_mm(rows * (height + 4.5 * em) + 2 * em)
    panels = panel_grid(figure, len(maps), columns)
    extent = (*_span(times), len(names) - 0.5, -0.5)
    for index, (axes, (title, values)) in enumerate(zip(panels, maps.items(), strict=True)):
        axes.imshow(values, extent=extent, aspect="auto", interpolation="none", **look)
        axes.set_title(wrap(title, figure.characters(0.62 / columns)))
        label_rows(axes, names if index % columns == 0 else [], height)
        time_axis(axes, labelled=index >= len(maps) - columns)
    return panels


def plot_flow(dataset: xr.Dataset, options: FigureOptions | None = None) -> PaperFigure:
    """Draw each ROI's outflow and inflow over time, by condition, on one colour scale.

    A strip on the left has the baseline's windows, from the lowest to the highest.

    Parameters
    ----------
    dataset
        A `ConnectivityResult.dataset`.
    options
        The size and the band.

    Returns
    -------
    matplotlib.figure.Figure
        The flows are means over all of an ROI's links, significant or not.

    Raises
    ------
    SettingsError
        If the dataset has no band `options.band`.
    """
    with paper_figure(options) as figure:
        links = Links(dataset, figure.options.band, compared(dataset["condition"].values))
        maps = {
            titled(way.capitalize(), condition): links.flow(way)[index].T
            for index, condition in enumerate(links.conditions)
            for way in ("outflow", "inflow")
        }
        columns = 2 if len(links.names) <= 16 else figure.columns(len(maps), 14)
        names = [shorten(name, figure.characters(0.24)) for name in links.names]
        norm = Normalize(0, max(np.nanmax(values) for values in maps.values()))
        panels = _row_maps(figure, maps, links.times, names, columns, norm=norm, cmap=SEQUENTIAL)
        side_bar(panels[0].images[0], panels[columns - 1], links.label)
        if links.baseline is not None:
            before = [
                np.sort(links.flow(way, links.baseline)[index], axis=0).T
                for index in range(len(links.conditions))
                for way in ("outflow", "inflow")
            ]
            for axes, values in zip(panels, before, strict=True):
                _add_baseline_strip(axes, values)
            figure.add_note("Left of zero: the baseline's windows, from lowest to highest.")
        figure.add_note("Means over all of an ROI's links, whether significant or not.")
    return figure


def _add_baseline_strip(axes: Axes, values: np.ndarray) -> None:
    image = axes.images[0]
    _, stop, *rows = image.get_extent()
    look = {"norm": image.norm, "cmap": image.cmap, "aspect": "auto", "interpolation": "none"}
    axes.imshow(values, extent=(-0.16 * stop, 0, *rows), **look)
    ticks = [
        tick
        for tick in MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, stop)
        if 0 <= tick <= stop
    ]
    axes.set(xticks=ticks, xlim=(-0.16 * stop, stop))


def plot_edges(
    dataset: xr.Dataset, options: FigureOptions | None = None, *, edges: pd.DataFrame | None = None
) -> PaperFigure:
    """Draw when each link is significant and how strong it then is, by condition.

    Parameters
    ----------
    dataset
        A `ConnectivityResult.dataset`.
    options
        The size and the band.
    edges
        `ConnectivityResult.edges`. Links that it calls possible copies get a question mark.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each link, or for the 40 strongest.

    Raises
    ------
    InsufficientDataError
        If no link is significant.
    SettingsError
        If the dataset has no band `options.band`.
    """
    with paper_figure(options) as figure:
        links = Links(dataset, figure.options.band, edges=edges)
        drawn = links.significant | (links.kind > 0)
        strength = np.where(drawn, links.strength, np.nan)
        totals = np.nansum(strength, axis=(0, 1))
        found = np.argwhere(drawn.any(axis=(0, 1)))
        if not len(found):
            raise InsufficientDataError("No link is significant, so there is none to draw.")
        kept = sorted(sorted(map(tuple, found), key=lambda link: -totals[link])[:_MOST_EDGES])
        sources, targets = np.transpose(kept)
        limit, copies = figure.characters(0.34), links.maybe_copy.max(axis=(0, 1))
        evoked = links.kind.max(axis=(0, 1)) > 0
        names = [
            link_name(links.names[i], links.names[j], limit)
            + " ▲" * bool(evoked[i, j])
            + " ?" * bool(copies[i, j])
            for i, j in kept
        ]
        maps = {
            condition_name(condition): strength[index][:, sources, targets].T
            for index, condition in enumerate(links.conditions)
        }
        if links.conditions == ["all"]:
            maps = {"Significant links": maps[condition_name("all")]}
        columns = figure.columns(len(maps), 16)
        look = {"norm": Normalize(0, np.nanmax(strength)), "cmap": STRENGTH}
        panels = _row_maps(figure, maps, links.times, names, columns, **look)
        for axes in panels:
            axes.set_facecolor("#f0f0f0")
            axes.hlines(np.arange(len(kept) - 1) + 0.5, *axes.get_xlim(), color="white", lw=1.2)
        side_bar(panels[0].images[0], panels[columns - 1], links.label)
        figure.add_note("Grey: not significant.")
        if links.has_kinds:
            figure.add_note(
                "▲: raised by the pulse. Other links are ongoing; their times are chance."
            )
        if copies[sources, targets].any():
            figure.add_note("A question mark: the link may be a leaked copy of a stronger one.")
        if len(found) > len(kept):
            figure.add_note(f"These are the {len(kept)} strongest of {len(found)} links.")
    return figure


def plot_link_spectra(
    dataset: xr.Dataset, options: FigureOptions | None = None, *, condition: str = "all"
) -> PaperFigure:
    """Draw a time-frequency map of each link, from the column's ROI to the row's.

    Parameters
    ----------
    dataset
        A `ConnectivityResult.dataset`. One without a `spectrum` is drawn by band.
    options
        The figure's size and style.
    condition
        The condition to draw.

    Returns
    -------
    matplotlib.figure.Figure
        A grid on one colour scale. Of many ROIs it has those with the strongest links, 8 at most.

    Raises
    ------
    InputError
        If the dataset has no such condition.
    """
    links = Links(dataset, "broadband", [condition])
    weight = (links.strength * (1 + 100 * links.significant)).sum(axis=(0, 1))
    values, ticks, axis = _spectra(dataset.sel(condition=condition))
    with paper_figure(options) as figure:
        figure.set_height_mm(0.66 * figure.options.width_mm)
        most = min(_MOST_IN_GRID, max(3, figure.characters() // 16))
        strongest = np.unravel_index(np.argsort(-weight, axis=None), weight.shape)
        nodes = sorted(list(dict.fromkeys(np.transpose(strongest).ravel().tolist()))[:most])
        count, cell = len(nodes), 0.92
        values = values[np.ix_(nodes, nodes)]
        colours = ScalarMappable(Normalize(0, np.nanmax(values[~np.eye(count, dtype=bool)])))
        axes = figure.add_subplot(xlim=(0, count - 1 + cell), ylim=(0, count - 1 + cell))
        start, stop = _span(links.times)
        across = cell * (1e3 * links.times - start) / (stop - start)
        for column, row in np.ndindex(count, count):
            y = count - 1 - row
            if column == row:
                axes.fill_between([column, column + cell], y, y + cell, color=PALE, linewidth=0)
                continue
            picture = SEQUENTIAL(colours.norm(values[column, row]), bytes=True)
            where = {"extent": (column, column + cell, y, y + cell), "origin": "lower"}
            axes.imshow(picture, **where, aspect="auto", interpolation="none")
            if (passed := links.significant[0, :, nodes[column], nodes[row]]).any():
                bar = np.where(passed, y + cell + 0.025, np.nan)
                axes.plot(column + across, bar, color=VERMILION, lw=1.6, clip_on=False)
        names = [links.names[node] for node in nodes]
        _label_grid(axes, count, (start, stop), ticks, cell)
        axes.set(xlabel=TIME_LABEL, ylabel=axis)
        colours.set_cmap(SEQUENTIAL)
        side_bar(colours, axes, links.measure, pad_em=_name_grid(axes, nodes, names, cell))
        if dataset.sizes["condition"] > 1:
            figure.add_note(f"{condition_name(condition)}.")
        if links.significant.any():
            figure.add_note("A bar above a map marks when the link is significant.")
        if count < len(links.names):
            figure.add_note(f"Of {len(links.names)} ROIs, the {count} with the strongest links.")
    return figure


def _spectra(dataset: xr.Dataset) -> tuple[np.ndarray, dict[float, str], str]:
    """(source, target, row, time), labels by height from 0 to 1, and the axis's name."""
    if "spectrum" not in dataset:
        bands = dataset[LINK].transpose("source", "target", "band", "time")
        names = [shorten(name, 10) for name in bands["band"].values]
        return bands.values, {(i + 0.5) / len(names): n for i, n in enumerate(names)}, "Band"
    hz = dataset["freq"].values
    even = np.linspace(hz[0], hz[-1], 4 * len(hz))
    spectrum = dataset["spectrum"].sel(freq=even, method="nearest")
    shares = {(f - hz[0]) / (np.ptp(hz) or 1): f for f in MaxNLocator(4).tick_values(*hz[[0, -1]])}
    ticks = {share: f"{f:g}" for share, f in shares.items() if 0.05 < share < 0.95}
    return spectrum.transpose("source", "target", "freq", "time").values, ticks, "Frequency (Hz)"


def _label_grid(
    axes: Axes, count: int, span: tuple[float, float], rows: dict[float, str], cell: float
) -> None:
    cells = range(count)
    times = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(*span)
    columns = {(t - span[0]) / (span[1] - span[0]): f"{t:g}" for t in times}
    columns = {share: text for share, text in columns.items() if 0.05 < share < 0.95}
    for axis, ticks in ((axes.xaxis, columns), (axes.yaxis, rows)):
        places = [index + cell * share for index in cells for share in ticks]
        axis.set_ticks(places, list(ticks.values()) * count)
    axes.spines[:].set_visible(False)
    limits = (0, count - 1 + cell)
    axes.set(xlim=limits, ylim=limits)


def _name_grid(axes: Axes, nodes: list[int], names: list[str], cell: float) -> float:
    """Name the sources above and the targets on the right. Returns the latter's width in em.

    Long names stand on the right only, and the ROIs' numbers tie the columns to them.
    """
    figure, count, edge = axes.figure, len(names), len(names) - 1 + cell
    style = {"textcoords": "offset fontsize", "weight": "bold"}
    sources = [f"From\n{name}" for name in names]
    if max(map(len, names)) > figure.characters(0.76 / count):
        sources = [f"From {node + 1}" for node in nodes]
        names = [f"{node + 1}: {name}" for node, name in zip(nodes, names, strict=True)]
    targets = [wrap(f"To {name}", figure.characters(0.2), 3) for name in names]
    for index, (source, target) in enumerate(zip(sources, targets, strict=True)):
        axes.annotate(source, (index + cell / 2, edge), (0, 0.6), ha="center", va="bottom", **style)
        axes.annotate(target, (edge, count - 1 - index + cell / 2), (0.5, 0), va="center", **style)
    return 1.5 + character_em() * max(
        len(line) for target in targets for line in target.splitlines()
    )


def plot_graph_metrics(
    graph: pd.DataFrame,
    options: FigureOptions | None = None,
    *,
    node: str = "network",
    baseline: pd.DataFrame | None = None,
) -> PaperFigure:
    """Draw each graph metric over time, for the whole network or for one ROI.

    Parameters
    ----------
    graph
        The table `graph.tsv`: `condition, band, time_ms, node, metric, value`.
    options
        The size and the band.
    node
        "network", or an ROI's name.
    baseline
        The table `baseline.tsv`: `condition, band, node, metric, mean, sd`. With it, a shaded band
        shows each metric's mean ± 2 SD before the pulse.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each metric, with a line for each compared condition.

    Raises
    ------
    InputError
        If `graph` has no such node, or no band `options.band`.
    """
    with paper_figure(options) as figure:
        band = figure.options.band
        for column, value in (("band", band), ("node", node)):
            if value not in (known := list(graph[column].unique())):
                raise InputError(
                    f"The graph table has no {column} '{value}'. {suggest(value, known)}"
                )
        rows = graph[(graph["band"] == band) & (graph["node"] == node)].dropna(subset="value")
        colours = condition_colours(compared(rows["condition"].unique()))
        metrics = list(rows["metric"].unique())
        levels = {}
        if baseline is not None:
            own = baseline[(baseline["band"] == band) & (baseline["node"] == node)].dropna(
                subset="mean"
            )
            levels = {
                (r.condition, r.metric): (r.mean, np.nan_to_num(r.sd)) for r in own.itertuples()
            }
        columns = figure.columns(len(metrics), 20)
        figure.set_height_mm((-(-len(metrics) // columns) * 13 + 4) * figure.em_mm)
        for index, axes in enumerate(panel_grid(figure, len(metrics), columns)):
            for condition, colour in colours.items():
                line = rows[(rows["metric"] == metrics[index]) & (rows["condition"] == condition)]
                line = line.set_index("time_ms")["value"].reindex(np.unique(graph["time_ms"]))
                axes.plot(line.index, line.to_numpy().round(12), color=colour)
                if (condition, metrics[index]) in levels:
                    mean, sd = levels[condition, metrics[index]]
                    axes.axhline(mean, color=colour, linewidth=0.5, linestyle=(0, (3, 2)))
                    axes.axhspan(
                        max(0, mean - 2 * sd), mean + 2 * sd, color=colour, alpha=0.13, lw=0
                    )
            axes.set_title(metrics[index].replace("_", " ").capitalize())
            axes.set_xlim(graph["time_ms"].min(), graph["time_ms"].max())
            _scale_metric(axes, rows.loc[rows["metric"] == metrics[index], "value"].to_numpy())
            time_axis(axes, labelled=index >= len(metrics) - columns)
        condition_legend(figure, colours)
        figure.add_note(f"{'Whole network' if node == 'network' else node}, {band}.")
        if levels:
            figure.add_note("Dashed lines and bands: the baseline's mean ± 2 SD.")
    return figure


def _scale_metric(axes: Axes, values: np.ndarray) -> None:
    """Path length spans decades where links are near zero, and then needs a logarithmic axis."""
    if values.min() > 0 and values.max() > 50 * np.median(values):
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis)
    else:
        axes.locator_params(axis="y", nbins=4)


def plot_roi_series(
    series: xr.DataArray,
    crosstalk: xr.DataArray,
    options: FigureOptions,
    fill_window: Sequence[float] | None,
) -> PaperFigure:
    """Averages as (condition, roi, time), beside the cross-talk as (source, target)."""
    times = series[series.dims[-1]].values
    shown = in_window(times, options)
    names = [str(name) for name in series["roi"].values]
    colours = condition_colours(compared(series["condition"].values))
    values = series.sel(condition=list(colours)).values[..., shown]
    values = values / (np.abs(values).max(axis=(0, 2), keepdims=True) + 1e-300)
    with paper_figure(options) as figure:
        kept = np.arange(len(names))
        if len(names) > _MOST_SERIES:
            power = (series.isel(condition=0).values[:, shown] ** 2).sum(axis=1)
            kept = np.sort(np.argsort(-power)[:_MOST_SERIES])
            figure.add_note(f"Of {len(names)} ROIs, the {len(kept)} with the largest response.")
        height = max(2.6 * len(kept) * figure.em_mm, 0.28 * options.width_mm)
        figure.set_height_mm(height + 9 * figure.em_mm)
        left, right = figure.subplots(1, 2, width_ratios=[3, 2])
        for condition, colour in enumerate(colours.values()):
            traces = np.arange(len(kept))[:, None] - 0.6 * values[condition, kept]
            left.plot(1e3 * times[shown], traces.T, color=colour, linewidth=0.8)
        labels = [f"{shorten(names[roi], figure.characters(0.2))}  {roi + 1}" for roi in kept]
        left.set(ylim=(len(kept) - 0.3, -0.7), xlim=1e3 * times[shown][[0, -1]])
        left.set(title="Average response", xlabel=TIME_LABEL)
        label_rows(left, labels, height)
        mark_pulse(left, fill_window)
        _draw_crosstalk(right, crosstalk)
        condition_legend(figure, colours)
        figure.add_note("Each ROI's response is scaled to its own maximum; its sign is arbitrary.")
    return figure


def _draw_crosstalk(axes: Axes, crosstalk: xr.DataArray) -> None:
    values = np.abs(crosstalk.transpose("target", "source").values)
    count = len(values)
    extent = (0.5, count + 0.5, count + 0.5, 0.5)
    image = axes.imshow(
        np.where(np.eye(count), np.nan, values),
        cmap=SEQUENTIAL.with_extremes(bad=PALE),
        vmin=0,
        vmax=max(1.0, values.max()),
        extent=extent,
        interpolation="none",
    )
    ticks = np.arange(1, count + 1, -(-count // 10))
    axes.set(title="Cross-talk", xlabel="Activity in ROI", ylabel="Seen in ROI")
    axes.set(xticks=ticks, yticks=ticks)
    side_bar(image, axes, "Relative gain")
