"""Power and phase by time and frequency: of conditions and ROIs, and where they differ."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Colormap, Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from tmsnet.tep._internal import VARIABLES, Power, as_compared, readable
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import (
    DIVERGING,
    INK,
    SEQUENTIAL,
    PaperFigure,
    colour_bar,
    compared,
    condition_name,
    number,
    panel_grid,
    paper_figure,
    side_bar,
    time_axis,
    wrap,
)
from tmsnet.viz._times import in_window

MEASURE_NAMES = dict(
    zip(
        VARIABLES,
        ("Total power", "Evoked power", "Induced power", "Phase consistency"),
        strict=True,
    )
)
MOST_ROWS = 8
_MOST_DIFFERENCES = 4
_ROW_GAP = 0.08  # of a map's height
_LEAST_PHASE_SCALE = 0.1  # so that random phases do not fill the colours
_MASK_COLOUR = "#c8c8c8"
_MASK_NOTE = "Grey: a wavelet there reaches the pulse or an end of the trials."


class Column(NamedTuple):
    title: str
    unit: str
    values: np.ndarray
    """(row, freq, time)."""


class Difference(NamedTuple):
    """The map in which a cluster lies."""

    row: Mapping[Any, Any]
    """The cluster, as a table lists it."""
    label: str
    times: np.ndarray
    freqs: np.ndarray
    values: np.ndarray


def plot_time_frequency(maps: xr.Dataset, options: FigureOptions | None = None) -> PaperFigure:
    """Draw total, evoked and induced power and phase consistency, over the channels in `maps`.

    Parameters
    ----------
    maps
        From `tmsnet.tep.time_frequency`. It may have a `condition` dimension, as its first. If it
        has only `ersp` and `itc`, as earlier releases stored it, those are drawn.
    options
        The size, and the time axis `window_ms`.

    Returns
    -------
    matplotlib.figure.Figure
        The mean over the channels, in a row for each compared condition. Nothing is thresholded.

    Raises
    ------
    WindowError
        If `options.window_ms` lies outside the maps.
    """
    if "condition" not in maps.dims:
        maps = maps.expand_dims(condition=["all"])
    conditions = compared(maps["condition"].values)
    mean = maps.sel(condition=conditions).mean("channel", keep_attrs=True)
    shown = in_window(maps["time"].values, options or FigureOptions())
    channels = [str(name) for name in maps["channel"].values]
    listed = ", ".join(channels) if len(channels) <= 12 else f"{len(channels)} channels"
    notes = [f"Mean of {listed}. Not thresholded."]
    ersp = mean["ersp"].values[..., shown]
    if has_kinds := "ppc" in maps:
        columns = _columns(mean, "V", shown)
        notes.append("Beneath the grey of total power lies the ERSP, which is not masked.")
    else:
        itc = mean["itc"].values[..., shown]
        columns = [Column("ERSP", "dB", ersp), Column("Inter-trial coherence", "", itc)]
        if len(conditions) > 1:
            notes.append("ITC is higher with fewer trials, so compare it at equal counts only.")
    rows = ["" if name == "all" else condition_name(name) for name in conditions]
    axes = maps["time"].values[shown], maps["freq"].values
    figure = plot_power_maps(rows, columns, *axes, options, beneath=ersp if has_kinds else None)
    figure.add_note(" ".join(notes))
    return figure


def plot_roi_power(maps: xr.Dataset, options: FigureOptions) -> PaperFigure:
    """All trials at each ROI of a result's `oscillations`, or at those with most evoked power."""
    rois = maps.sel(condition="all").isel(place=maps["kind"].values == "roi")
    evoked = rois["evoked_power"].isel(time=maps["time"].values > 0).mean(["freq", "time"])
    chosen = rois.isel(place=np.sort(np.argsort(-evoked.values)[:MOST_ROWS]))
    shown = in_window(maps["time"].values, options)
    columns = _columns(chosen, str(chosen["unit"].values[0]), shown)
    names, times = list(chosen["place"].values), maps["time"].values[shown]
    figure = plot_power_maps(names, columns, times, maps["freq"].values, options)
    figure.add_note(
        "All trials. Not thresholded. An ROI's series also holds some of its neighbours'."
    )
    if len(names) < rois.sizes["place"]:
        figure.add_note(f"Of {rois.sizes['place']} ROIs, these have the most evoked power.")
    return figure


def stored_difference(maps: xr.Dataset, row: Mapping[Any, Any]) -> Difference:
    """From a result's `oscillations`, for a row of its contrast."""
    is_there = (maps["kind"].values == row["kind"]) & (maps["place"].values == str(row["source"]))
    pair = str(row["first"]), str(row["second"])
    own = maps.isel(place=is_there.argmax()).sel(condition=list(pair))
    times = maps["time"].values
    after = 1e3 * times >= min(0, maps.attrs["tested_ms"][0]) - 1e-3
    columns = _columns(own, str(own["unit"].values), after)
    first, second = columns[VARIABLES.index(row["measure"])].values
    label = " − ".join(map(condition_name, pair))
    return Difference(row, label, times[after], maps["freq"].values, first - second)


def _columns(maps: xr.Dataset, unit: str, shown: np.ndarray) -> list[Column]:
    power = Power(*(maps[name].values for name in VARIABLES))
    kinds = as_compared(power, maps["time"].values, maps.attrs["baseline_ms"])[..., shown]
    columns = []
    for name, values in zip(VARIABLES, kinds, strict=True):
        factor, text = readable(name, unit)
        columns.append(Column(MEASURE_NAMES[name], text, factor * values))
    return columns


def plot_power_maps(
    rows: Sequence[str],
    columns: Sequence[Column],
    times: np.ndarray,
    freqs: np.ndarray,
    options: FigureOptions | None,
    beneath: np.ndarray | None = None,
) -> PaperFigure:
    """A scale for each column, and one for all in dB. `beneath` shows through the first's mask."""
    top_db = _largest([column.values for column in columns if column.unit == "dB"])
    # A column's maps share one axes, each moved up past the next: axes are slow to make.
    bottom, top = _edges(freqs)[[0, -1]]
    shifts = (1 + _ROW_GAP) * (top - bottom) * np.arange(len(rows))[::-1]
    with paper_figure(options) as figure:
        row_em = 13 if len(rows) <= 2 else 7
        figure.set_height_mm((len(rows) * row_em + 10) * figure.em_mm)
        slots, panels = figure.subplots(2, len(columns), height_ratios=[0.7, row_em * len(rows)])
        for slot, axes, column in zip(slots, panels, columns, strict=True):
            most = max(_largest([column.values.clip(0)]), 0 if column.unit else _LEAST_PHASE_SCALE)
            look = {"cmap": SEQUENTIAL, "norm": Normalize(0, most)}
            if column.unit == "dB":
                look = {"cmap": DIVERGING, "norm": Normalize(-top_db, top_db)}
            for row, (shift, values) in enumerate(zip(shifts, column.values, strict=True)):
                image = _draw_map(axes, times, freqs + shift, values, **look)
                if beneath is not None and axes is panels[0]:
                    masked = np.where(np.isnan(values), beneath[row], np.nan)
                    _draw_map(axes, times, freqs + shift, masked, **look, alpha=0.4, bad="none")
            axes.axvline(0, color=INK, linewidth=0.5)
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
            time_axis(axes, short=True)
            bar = colour_bar(image, slot, "", horizontal=True)
            bar.locator = MaxNLocator(3, steps=[1, 2, 5, 10])
            unit = column.unit if column.unit[:1] in ("", "(") else f"({column.unit})"
            slot.set_title(wrap(f"{column.title} {unit}", figure.characters(1 / len(columns))))
        ticks = MaxNLocator(row_em // 2, steps=[1, 2, 5, 10]).tick_values(bottom, top)
        ticks = [tick for tick in ticks if bottom <= tick <= top]
        panels[0].set_yticks(np.add.outer(shifts, ticks).ravel(), [*map(number, ticks)] * len(rows))
        panels[0].set_ylabel("Frequency (Hz)")
        beside = {"transform": panels[-1].get_yaxis_transform(), "va": "center", "weight": "bold"}
        for name, shift in zip(rows, shifts, strict=True):
            panels[-1].text(1.04, shift + (bottom + top) / 2, wrap(name, 12, 3), **beside)
        figure.add_note("Decibels are against the baseline.")
        if np.isnan(columns[-1].values).any():
            figure.add_note(_MASK_NOTE)
    return figure


def plot_power_differences(found: Sequence[Difference], options: FigureOptions) -> PaperFigure:
    """A box around each of a few clusters: the clearest of each measure first."""
    by_p = sorted(found, key=lambda each: each.row["p_corrected"])
    measures = [each.row["measure"] for each in by_p]
    turns = np.argsort([measures[:i].count(name) for i, name in enumerate(measures)], kind="stable")
    shown = [by_p[index] for index in turns[:_MOST_DIFFERENCES]]
    with paper_figure(options) as figure:
        columns = figure.columns(len(shown), 22)
        figure.set_height_mm(-(-len(shown) // columns) * 18 * figure.em_mm)
        for axes, (row, label, times, freqs, values) in zip(
            panel_grid(figure, len(shown), max(columns, 2)), shown, strict=True
        ):
            top = _largest([values])
            image = _draw_map(axes, times, freqs, values, cmap=DIVERGING, vmin=-top, vmax=top)
            left, right = _around(_edges(1e3 * times), row["start_ms"], row["stop_ms"])
            low, high = _around(_edges(freqs), row["low_hz"], row["high_hz"])
            box = Rectangle((left, low), right - left, high - low, fill=False, color=INK, lw=0.9)
            axes.add_patch(box)
            width = figure.characters(0.8 / max(columns, 2))
            lines = f"{MEASURE_NAMES[row['measure']]} {place_name(row)}", label
            title = "\n".join(wrap(line, width, 1) for line in lines)
            axes.set(title=f"{title}\np = {row['p_corrected']:.2g}", ylabel="Frequency (Hz)")
            time_axis(axes, short=True)
            side_bar(image, axes, row["unit"] if isinstance(row["unit"], str) else "")
        figure.add_note(
            f"A box bounds a significant cluster; its edges are not tested. {_MASK_NOTE}"
        )
        if len(shown) < len(found):
            figure.add_note(f"The table has all {len(found)} clusters.")
    return figure


def place_name(row: Mapping[Any, Any]) -> str:
    return "around the site" if row["kind"] == "site" else f"at {row['source']}"


def _draw_map(
    axes: Axes,
    times: np.ndarray,
    freqs: np.ndarray,
    values: np.ndarray,
    cmap: Colormap,
    bad: str = _MASK_COLOUR,
    **look: Any,
) -> QuadMesh:
    cells = _edges(1e3 * times), _edges(freqs), values
    return axes.pcolormesh(*cells, cmap=cmap.with_extremes(bad=bad), rasterized=True, **look)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _around(edges: np.ndarray, first: float, last: float) -> np.ndarray:
    """The outer edges of the cells that hold `first` and `last`."""
    return edges[np.clip(np.searchsorted(edges, [first, last]) - [1, 0], 0, len(edges) - 1)]


def _largest(arrays: Sequence[np.ndarray]) -> float:
    return float(max(np.abs(np.nan_to_num(values)).max() for values in arrays)) or 1.0
