"""What the pulse changed, and how two conditions differed before it."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from tmsnet.viz._links import Links
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.contrast import describe_difference
from tmsnet.viz._style import (
    GREY,
    INK,
    PaperFigure,
    condition_colours,
    condition_legend,
    condition_name,
    label_rows,
    mark_pulse,
    panel_grid,
    paper_figure,
    shorten,
    time_axis,
    wrap,
)

_MOST_CHANGED, _MOST_PANELS = 9, 6
_MOST_ROWS = 12


def plot_changes(
    dataset: xr.Dataset, edges: pd.DataFrame | None, options: FigureOptions
) -> PaperFigure:
    """Each changed link against its baseline, and then the strongest ongoing ones."""
    links = Links(dataset, options.band, edges=edges)
    assert links.baseline is not None
    moved = np.abs(links.strength - links.baseline.mean(axis=1, keepdims=True))
    size = np.where(links.change, moved, 0).max(axis=(0, 1))
    steady = np.where(size > 0, 0, (links.strength * links.significant).sum(axis=(0, 1)))
    changed, ongoing = (
        [tuple(pair) for pair in np.argwhere(by > 0)[np.argsort(-by[by > 0])]]
        for by in (size, steady)
    )
    shown = (changed[:_MOST_CHANGED] + ongoing)[
        : max(_MOST_PANELS, min(len(changed), _MOST_CHANGED))
    ]
    colours = condition_colours(links.conditions)
    with paper_figure(options) as figure:
        columns = figure.columns(len(shown), 22)
        figure.set_height_mm((-(-len(shown) // columns) * 16 + 4) * figure.em_mm)
        panels = panel_grid(figure, len(shown), columns)
        for index, (axes, (i, j)) in enumerate(zip(panels, shown, strict=True)):
            _draw_link(axes, links, i, j, list(colours.values()))
            found = [
                word
                for word, sign in (("evoked", 1), ("suppressed", -1))
                if (links.change[..., i, j] == sign).any()
            ]
            when = links.change[..., i, j] != 0 if found else links.significant[..., i, j]
            doubt = ", or a leaked copy" if links.maybe_copy[..., i, j][when].all() else ""
            name = wrap(f"{links.names[i]} → {links.names[j]}", figure.characters(0.75 / columns))
            axes.set_title(
                f"{name}\n{', '.join(found) or 'ongoing'}{doubt}", color=INK if found else GREY
            )
            axes.set_ylabel(links.label if index % columns == 0 else "")
            time_axis(axes, labelled=index >= len(shown) - columns)
        condition_legend(figure, colours)
        figure.add_note(
            "Bands: the mean ± 2 SD of the baseline's windows. "
            + (
                "Thick lines: a significant change from it."
                if changed
                else "No link changed significantly."
            )
        )
        if len(changed) > _MOST_CHANGED:
            figure.add_note(f"These are the {_MOST_CHANGED} largest of {len(changed)} changes.")
        if len(colours) > 1:
            figure.add_note("Fewer trials raise every value, so all trials together lie lower.")
    return figure


def _draw_link(axes: Axes, links: Links, source: int, target: int, colours: list) -> None:
    assert links.baseline is not None
    ms, early = 1e3 * links.times, 1e3 * links.baseline_times
    recent = early >= min(-300, early[-1])
    for index, colour in enumerate(colours):
        before, after = (v[index, :, source, target] for v in (links.baseline, links.strength))
        band = before.mean() + np.array([-2, 2]) * (before.std(ddof=1) if len(before) > 1 else 0)
        axes.axhspan(*band, color=colour, alpha=0.13, linewidth=0)
        axes.plot(early[recent], before[recent], ".-", color=colour, linewidth=0.6, markersize=2)
        axes.plot(ms, after, color=colour, linewidth=0.6)
        changed = np.where(links.change[index, :, source, target], after, np.nan)
        axes.plot(ms, changed, color=colour, linewidth=2)
    axes.set_ylim(bottom=0)
    mark_pulse(axes)


def plot_baseline_contrast(
    table: pd.DataFrame, alpha: float, options: FigureOptions
) -> PaperFigure:
    """The largest differences of `contrast-baseline.tsv`, in power and in connectivity."""
    pairs = list(table.groupby(["first", "second"], sort=False))
    pairs = sorted(pairs, key=lambda item: item[1]["p_corrected"].min())[:3]
    with paper_figure(options) as figure:
        height = (1.35 * _MOST_ROWS + 6) * figure.em_mm
        columns = figure.columns(2, 30)
        figure.set_height_mm(2 / columns * len(pairs) * height)
        panels = iter(panel_grid(figure, 2 * len(pairs), columns))
        for (first, second), rows in pairs:
            is_power = rows["measure"].str.startswith("power:")
            names = " − ".join(shorten(condition_name(str(c)), 14) for c in (first, second))
            for title, part in (("Power", rows[is_power]), ("Connectivity", rows[~is_power])):
                axes = next(panels)
                top = part.sort_values("z", key=lambda z: -z.abs()).head(_MOST_ROWS)
                fills = np.where(top["p_corrected"] <= alpha, INK, "white")
                axes.barh(range(len(top)), top["z"], 0.6, color=fills, edgecolor=INK)
                limit = figure.characters(0.42 / columns)
                labels = [describe_difference(row, limit) for row in top.to_dict("records")]
                reach = max(4, 1.1 * top["z"].abs().max())
                axes.set(title=title, xlabel=f"{names} (z)", xlim=(-reach, reach))
                axes.set_ylim(_MOST_ROWS - 0.4, -0.6)
                axes.axvline(0, color=GREY, linewidth=0.5)
                label_rows(axes, labels, np.inf)
        figure.add_note(
            "The largest differences before the pulse. Filled bars are significant after "
            "correction; hollow ones are no larger than chance gives among so many tests."
        )
    return figure
