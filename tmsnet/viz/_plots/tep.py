"""Further views of the TEP: by electrode, and as source indices."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.spatial.distance import pdist

from tmsnet.errors import InsufficientDataError
from tmsnet.viz._cortex.rois import spread
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.scalp import eeg_part, flat_positions, is_mappable
from tmsnet.viz._style import (
    INK,
    PaperFigure,
    compared,
    condition_colours,
    condition_legend,
    number,
    panel_grid,
    paper_figure,
    shorten,
    time_axis,
    with_prefix,
)
from tmsnet.viz._times import in_window


def plot_channels(
    evokeds: Mapping[str, mne.Evoked],
    options: FigureOptions | None = None,
    *,
    interpolated: Sequence[str] = (),
) -> PaperFigure:
    """Draw the averages of conditions at each electrode's place on the scalp.

    Parameters
    ----------
    evokeds
        Each condition's average in volts, by name. If two or more are not "all", those are drawn,
        and otherwise only the first.
    options
        The size, and the time axis `window_ms`.
    interpolated
        The channels whose names get an asterisk.

    Returns
    -------
    matplotlib.figure.Figure
        The good EEG channels, nose up, on one scale in µV.

    Raises
    ------
    InsufficientDataError
        Unless there are four or more good EEG channels, each with a position of its own.
    WindowError
        If `options.window_ms` lies outside the averages.
    """
    colours = condition_colours(compared(evokeds))
    first = eeg_part(evokeds[next(iter(colours))])
    if not is_mappable(first.info):
        raise InsufficientDataError("This figure needs four or more channels with positions.")
    with paper_figure(options) as figure:
        figure.set_height_mm(0.85 * figure.options.width_mm)
        shown = in_window(first.times, figure.options)
        times = first.times[shown]
        data = 1e6 * np.array([evokeds[c].get_data(first.ch_names)[:, shown] for c in colours])
        centres, (width, height) = _boxes(first.info)
        limit = np.abs(data).max() or 1.0
        x = centres[:, :1] + width * ((times - times[0]) / np.ptp(times) - 0.5)
        axes = figure.add_subplot(xlim=(0, 1), ylim=(0, 1))
        axes.set_axis_off()
        rules = [[(a, y), (b, y)] for a, b, y in zip(x[:, 0], x[:, -1], centres[:, 1], strict=True)]
        if times[0] <= 0:
            zero = np.column_stack([x[:, np.abs(times).argmin()], centres[:, 1]])
            rules += list(zero[:, None] + np.array([[0, -1], [0, 1]]) * height / 6)
        axes.add_collection(LineCollection(rules, colors="#b0b0b0", linewidths=0.4))
        for traces, colour in zip(data, colours.values(), strict=True):
            y = centres[:, 1:] + height / 2 * traces / limit
            axes.add_collection(
                LineCollection(np.stack([x, y], -1), colors=colour, linewidths=0.55)
            )
        letters = figure.characters(width)
        tops = centres[:, 1] + height / 2 * data[..., : len(times) // 2].max(axis=(0, 2)) / limit
        tops = np.maximum(tops, centres[:, 1] + height / 7)
        for name, left, y in zip(first.ch_names, x[:, 0], tops, strict=True):
            text = shorten(name, letters) + "*" * (name in interpolated)
            axes.text(left, y, text, va="bottom", color="#555555", in_layout=False)
        for side, where in (("L", 0.01), ("R", 0.98)):
            axes.text(where, 0.97, side, weight="bold")
        _draw_scale(axes, width / np.ptp(1e3 * times), height / 2 / limit, limit, np.ptp(times))
        condition_legend(figure, colours)
        figure.add_note(
            f"Nose up. Traces run from {number(1e3 * times[0])} to {1e3 * times[-1]:.0f} ms, "
            "positive up; the tick is the pulse."
        )
        if set(interpolated) & set(first.ch_names):
            figure.add_note("* Interpolated.")
    return figure


def _boxes(info: mne.Info) -> tuple[np.ndarray, tuple[float, float]]:
    """Each channel's place in a unit square, and the size of a box that overlaps no other."""
    flat = flat_positions(info)
    flat = (flat - flat.min(axis=0)) / np.maximum(np.ptp(flat, axis=0), 1e-6)
    apart = min(0.25, 0.82 / np.sqrt(len(flat)))
    centres = spread(apart / 2 + (1 - apart) * flat, apart, (0, 1, 0, 1), apart / 2)
    width = 0.85 * min(pdist(centres).min(), apart)
    return centres, (width, 1.1 * width)


def _draw_scale(axes: Axes, per_ms: float, per_uv: float, limit: float, span: float) -> None:
    uv, ms = (float(f"{value:.1g}") for value in (0.7 * limit, 400 * span))
    x, y = 0.005, 0.025
    axes.plot([x, x, x + ms * per_ms], [y + uv * per_uv, y, y], color=INK, linewidth=0.8)
    axes.text(x + 0.005, y + uv * per_uv, f"{uv:g} µV", va="center")
    axes.text(x, y - 0.005, f"{ms:g} ms", va="top")


def plot_source_indices(by_time: pd.DataFrame, options: FigureOptions, unit: str) -> PaperFigure:
    """The count of significant sources, SCD in `unit` and SCS, against `time_ms`."""
    factor, unit = with_prefix(unit, by_time["scd"].max())
    curves = {
        "n_significant": ("Significant sources", "Count", 1.0),
        "scd": ("Current density (SCD)", unit, factor),
        "scs": ("Current scattering (SCS)", "m", 1.0),
    }
    columns = [name for name in curves if name in by_time]
    with paper_figure(options) as figure:
        figure.set_height_mm(16 * figure.em_mm)
        for axes, name in zip(panel_grid(figure, len(columns), len(columns)), columns, strict=True):
            title, label, scale = curves[name]
            axes.fill_between(
                by_time["time_ms"], scale * by_time[name], color=INK, alpha=0.12, lw=0
            )
            axes.plot(by_time["time_ms"], scale * by_time[name], color=INK)
            axes.set(title=title, ylabel=label, ylim=(0, None), xmargin=0)
            time_axis(axes)
    return figure
