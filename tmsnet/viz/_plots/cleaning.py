"""What was wrong with a recording, and what cleaning did to it."""

from collections.abc import Sequence

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tmsnet.clean import QualityReport, StepRecord
from tmsnet.errors import InsufficientDataError
from tmsnet.viz._cortex.summary import draw_butterfly
from tmsnet.viz._headings import heading
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.scalp import draw_scalp_map, is_mappable
from tmsnet.viz._style import (
    BLUE,
    DIVERGING,
    GREY,
    INK,
    SEQUENTIAL,
    VERMILION,
    PaperFigure,
    mark_pulse,
    panel_grid,
    paper_figure,
    side_bar,
    time_axis,
    wrap,
)
from tmsnet.viz._times import in_window

_NOT_FIGURES = ("trial", "onset_s", "sample", "intensity")


def changed_steps(steps: Sequence[StepRecord]) -> list[StepRecord]:
    return [s for s in steps if s.applied and s.before is not None and s.after is not None]


def plot_cleaning(
    steps: Sequence[StepRecord],
    options: FigureOptions | None = None,
    *,
    fill_window: Sequence[float] | None = None,
) -> PaperFigure:
    """Draw the average before and after each step that kept both, and what the step removed.

    If the kept share is among the steps, it is drawn over time below them.

    Parameters
    ----------
    steps
        The records of cleaning, as in `Result.cleaning`.
    options
        The size, and the time axis `window_ms`.
    fill_window
        The start and end in s of the times to shade as replaced.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each step, in µV. Each panel has its own scale.

    Raises
    ------
    InsufficientDataError
        If no step that was applied kept both averages.
    WindowError
        If `options.window_ms` lies outside them.
    """
    kept = [step for step in steps if step.name == "kept-share" and step.table is not None]
    steps = changed_steps(steps)
    if not steps:
        raise InsufficientDataError("No cleaning step kept the average from before and after it.")
    with paper_figure(options) as figure:
        heights = [9.5 * len(steps) + 4, 14]
        figure.set_height_mm(sum(heights[: 1 + bool(kept)]) * figure.em_mm)
        parts = figure.subfigures(2, height_ratios=heights) if kept else [figure]
        if kept:
            _draw_kept_share(parts[1].add_subplot(), kept, fill_window)
        panels = parts[0].subplots(len(steps), 3, squeeze=False, sharex=True)
        for row, step in zip(panels, steps, strict=True):
            times, before, after = _on_one_grid(step.before, step.after, figure.options)
            for axes, volts, colour in zip(
                row, (before, after, before - after), ("#555555", BLUE, "#b4531a"), strict=True
            ):
                draw_butterfly(axes, times, volts, colour, alpha=0.5)
                mark_pulse(axes, fill_window)
                axes.locator_params(axis="y", nbins=3)
                time_axis(axes, labelled=step is steps[-1])
            row[0].set_ylabel(f"{wrap(heading(step.name), 16)}\n(µV)")
        for axes, title in zip(panels[0], ("Before", "After", "Removed"), strict=True):
            axes.set_title(title)
        parts[0].align_ylabels(panels[:, 0])
        figure.add_note(
            "Averages over trials, a line for each channel. Each panel has its own scale."
        )
    return figure


def _draw_kept_share(
    axes: Axes, records: Sequence[StepRecord], fill_window: Sequence[float] | None
) -> None:
    looks = {
        "broad": ("A broad response", BLUE),
        "local": ("A sharp one under the coil", VERMILION),
    }
    for record in records:
        assert record.table is not None
        for column, (label, colour) in looks.items():
            name = label if record is records[0] else None
            axes.plot(record.table["time_ms"], 100 * record.table[column], color=colour, label=name)
        if (start := record.details["trusted_from_ms"]) is not None:
            axes.axvline(start, color=INK, linewidth=0.6, linestyle=(0, (3, 2)))
            if len(records) == 1:
                axes.annotate(
                    f"Trusted from {start:.0f} ms",
                    (start, 8),
                    (0.4, 0),
                    textcoords="offset fontsize",
                )
    axes.axhline(100, color=GREY, linewidth=0.5)
    axes.set(title="Share kept of a known response", ylabel="%", xlim=(0, 300), ylim=(0, 130))
    axes.legend(loc="lower right")
    mark_pulse(axes, fill_window)
    time_axis(axes)


def _on_one_grid(
    before: mne.Evoked, after: mne.Evoked, options: FigureOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times in view and both averages, at the channels and samples that `after` has."""
    eeg = [after.ch_names[pick] for pick in mne.pick_types(after.info, eeg=True, exclude=())]
    names = [name for name in eeg if name in before.ch_names]
    shown = in_window(after.times, options)
    times = after.times[shown]
    earlier = np.array([np.interp(times, before.times, row) for row in before.get_data(names)])
    return times, earlier, after.get_data(names)[:, shown]


def _figures_in(table: pd.DataFrame | None) -> list[str]:
    """The columns that hold a measurement that is not zero throughout."""
    if table is None:
        return []
    numbers = (
        table.select_dtypes("number")
        .astype(float)
        .drop(columns=list(_NOT_FIGURES), errors="ignore")
    )
    return [name for name, values in numbers.items() if values.fillna(0).ne(0).any()]


def _channel_maps(quality: QualityReport) -> dict[str, tuple[np.ndarray, mne.Info]]:
    """For each figure by channel, its values and the channels that have one."""
    channels, maps = quality.tables["channels"].set_index("name"), {}
    for name in _figures_in(channels):
        values = channels[name].astype(float).reindex(quality.info.ch_names).to_numpy()
        if len(picks := np.flatnonzero(np.isfinite(values))):
            maps[name] = values[picks], mne.pick_info(quality.info, picks, verbose="warning")
    return {name: (values, info) for name, (values, info) in maps.items() if is_mappable(info)}


def is_drawable(quality: QualityReport) -> bool:
    return bool(_figures_in(quality.tables.get("trials")) or _channel_maps(quality))


def plot_quality(quality: QualityReport, options: FigureOptions | None = None) -> PaperFigure:
    """Draw a quality report's measurements: a scalp map of each by channel, and each by trial.

    Parameters
    ----------
    quality
        From `tmsnet.clean.assess_quality`. Its table `intensities`, if any, is drawn too.
    options
        The figure's size and style.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each measurement that is not zero throughout.

    Raises
    ------
    InsufficientDataError
        If the report holds nothing that can be drawn.
    """
    maps, trials = _channel_maps(quality), quality.tables.get("trials")
    series = [(trials, "trial", name) for name in _figures_in(trials)]
    if (levels := quality.tables.get("intensities")) is not None:
        series.append((levels, "intensity", "peak_to_peak_uv"))
    if not maps and not series:
        raise InsufficientDataError("The quality report holds nothing that can be drawn.")

    with paper_figure(options) as figure:
        em, counts = figure.em_mm, (len(maps), len(series))
        columns = [figure.columns(max(count, 1), 17) for count in counts]
        heights = [-(-n // c) * h * em for n, c, h in zip(counts, columns, (14, 12), strict=True)]
        figure.set_height_mm(sum(heights) + em)
        parts = figure.subfigures(2, height_ratios=heights) if all(counts) else [figure] * 2
        for axes, name in zip(panel_grid(parts[0], len(maps), columns[0]), maps, strict=True):
            _draw_map(axes, *maps[name])
            axes.set_title(wrap(heading(name), figure.characters(0.8 / columns[0])))
        panels = panel_grid(parts[1], len(series), columns[1])
        for axes, (table, across, name) in zip(panels, series, strict=True):
            _draw_series(axes, table, across, name)
            axes.set_title(wrap(heading(name), figure.characters(0.8 / columns[1])))
    return figure


def _draw_series(axes: Axes, table: pd.DataFrame, across: str, name: str) -> None:
    axes.plot(table[across], table[name].astype(float), "o", color=BLUE, markersize=2.5, mew=0)
    if "linear" in table:
        linear = table[table["linear"].astype(bool)]
        axes.plot(linear[across], linear[name], color=BLUE, label="Linear range")
        axes.legend(loc="lower right")
    axes.set_xlabel(heading(across))
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.locator_params(axis="y", nbins=4)


def _draw_map(axes: Axes, values: np.ndarray, info: mne.Info) -> None:
    top = np.abs(values).max()
    limits, colours = ((-top, top), DIVERGING) if values.min() < 0 else ((0, top), SEQUENTIAL)
    side_bar(draw_scalp_map(axes, values, info, limits, colours), axes, "")
