"""The differences between two conditions."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from tmsnet._core import propagation_words as words
from tmsnet._core.options import suggest
from tmsnet.connectivity._internal import LINK
from tmsnet.errors import InputError
from tmsnet.tep import gmfp
from tmsnet.viz._links import Links, is_unsupported
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.flow import link_name
from tmsnet.viz._plots.scalp import draw_scalp_map, eeg_part, is_mappable
from tmsnet.viz._style import (
    DIVERGING,
    SIGNIFICANT,
    PaperFigure,
    condition_colours,
    condition_legend,
    condition_name,
    label_rows,
    mark_pulse,
    panel_grid,
    paper_figure,
    shorten,
    side_bar,
    time_axis,
    wrap,
)
from tmsnet.viz._times import in_window

_MOST_ROWS = 24
_MOST_LINKS = 3


def describe_difference(row: Mapping[str, Any], limit: int = 200) -> str:
    """What a row of `contrast.tsv` is about, in a few words."""
    measure = row["measure"]
    if words.is_of_propagation(row):
        return shorten(words.difference_label(row), limit)
    if measure == LINK:
        return link_name(row["source"], row["target"], limit)
    if measure.startswith("graph:"):
        metric = (
            measure.removeprefix("graph:").replace("_", " ").capitalize().replace("rank", "Rank")
        )
        is_node = isinstance(row["source"], str) and row["source"] not in ("", "network")
        return shorten(f"{metric} of {row['source']}" if is_node else metric, limit)
    if measure.startswith("power:"):
        return shorten(f"{measure.removeprefix('power:').capitalize()} in {row['source']}", limit)
    patterns = {
        "tep": "TEP at {source}",
        "gmfp": "GMFP",
        "source": "Source in {source}",
        "outflow": "Outflow of {source}",
        "inflow": "Inflow to {target}",
    }
    return shorten(patterns.get(measure, "{measure}").format(**row), limit)


def plot_contrast(
    contrast: pd.DataFrame,
    pair: Sequence[str],
    evokeds: Mapping[str, mne.Evoked],
    options: FigureOptions | None = None,
    *,
    dataset: xr.Dataset | None = None,
) -> PaperFigure:
    """Draw the clearest differences as curves, and below them when each difference holds.

    Parameters
    ----------
    contrast
        The rows of `contrast.tsv` for `pair`: `measure, source, target, start_ms, stop_ms,
        difference, p_corrected`, and optionally `link_significant`. Each is drawn as significant.
    pair
        The two conditions. A difference is the first minus the second.
    evokeds
        Each condition's average in volts, by name.
    options
        The size, and the time axis `window_ms`.
    dataset
        Their connectivity, a `ConnectivityResult.dataset`. It adds the broadband curves of up to
        three links that differ.

    Returns
    -------
    matplotlib.figure.Figure
        Potentials are in µV, and times in ms.

    Raises
    ------
    InputError
        If `evokeds` lacks one of `pair`.
    WindowError
        If `options.window_ms` lies outside the averages.
    """
    if unknown := [condition for condition in pair if condition not in evokeds]:
        raise InputError(f"There is no condition '{unknown[0]}'. {suggest(unknown[0], evokeds)}")
    ranked = contrast.assign(size=-contrast["difference"].abs()).sort_values(
        ["p_corrected", "size"]
    )
    rows = ranked.to_dict("records")
    colours = {c: colour for c, colour in condition_colours(evokeds).items() if c in pair}
    colours = {condition: colours[condition] for condition in pair}
    averages = [eeg_part(evokeds[condition]) for condition in pair]
    channel = next((row for row in rows if row["measure"] == "tep"), None)
    links = None if dataset is None else Links(dataset, "broadband")
    linked = [
        row
        for row in rows
        if links is not None and row["measure"] == LINK and not is_unsupported(row)
    ]
    pairs = list(dict.fromkeys((row["source"], row["target"]) for row in linked))[:_MOST_LINKS]
    has_map = channel is not None and is_mappable(averages[0].info)
    count = 1 + (channel is not None) + has_map + len(pairs)

    with paper_figure(options) as figure:
        em, columns = figure.em_mm, figure.columns(count, 21)
        listed = _rows_to_list(rows, figure.characters(0.36))
        heights = [-(-count // columns) * 17 * em, (1.35 * len(listed) + 6) * em]
        figure.set_height_mm(sum(heights[: 1 + bool(listed)]) + 2 * em)
        parts = figure.subfigures(2, height_ratios=heights) if listed else [figure]
        panels = iter(panel_grid(parts[0], count, columns))
        shown = in_window(averages[0].times, figure.options)
        curves = {"GMFP": ("gmfp", None, [gmfp(average).values for average in averages])}
        if channel is not None:
            name = channel["source"]
            curves[f"TEP at {name}"] = ("tep", name, [a.get_data([name])[0] for a in averages])
        for title, (measure, name, values) in curves.items():
            axes = next(panels)
            spans = [r for r in rows if r["measure"] == measure and name in (None, r["source"])]
            lines = 1e6 * np.array(values)[:, shown]
            _draw_curves(axes, averages[0].times[shown], lines, colours, spans)
            axes.set(title=shorten(title, figure.characters(0.8 / columns)), ylabel="µV")
            mark_pulse(axes)
        if has_map and channel is not None:
            _draw_difference_map(next(panels), averages, channel, rows)
        for source, target in pairs:
            assert links is not None
            axes, i, j = next(panels), links.names.index(source), links.names.index(target)
            lines = links.strength[[links.conditions.index(c) for c in pair], :, i, j]
            spans = [row for row in linked if (row["source"], row["target"]) == (source, target)]
            _draw_curves(axes, links.times, lines, colours, spans)
            if links.baseline is not None:
                for condition, colour in colours.items():
                    level = links.baseline[links.conditions.index(condition), :, i, j].mean()
                    axes.axhline(level, color=colour, linewidth=0.6, linestyle=(0, (3, 2)))
            title = wrap(f"{source} → {target}", figure.characters(0.75 / columns), 3)
            axes.set(title=title, ylabel=links.measure, ylim=(0, None))
        condition_legend(figure, colours)
        if listed:
            _draw_timeline(parts[1].add_subplot(), listed, list(colours.values()), pair)
            figure.add_note(
                "Yellow spans and white electrodes mark significant differences. TEP and GMFP are "
                "drawn from all of a condition's trials; the tests use equal numbers."
            )
            if pairs and links is not None and links.baseline is not None:
                figure.add_note("Dashed lines: each condition's link before the pulse.")
            if any(is_unsupported(row) for _, group in listed for row in group):
                figure.add_note(
                    "A hollow bar: the link itself is not significant then, so the difference "
                    "may come from a change in power."
                )
            if (total := len({describe_difference(row) for row in rows})) > len(listed):
                figure.add_note(f"The bars show {len(listed)} of {total} measures that differ.")
        else:
            figure.add_note("No difference is significant.")
    return figure


def _rows_to_list(rows: list[dict], limit: int) -> list[tuple[str, list[dict]]]:
    """Rows grouped by what they describe. Every kind of measure gets its turn, by significance."""
    groups: dict[str, list[dict]] = {}
    for row in rows:
        groups.setdefault(describe_difference(row), []).append(row)
    kinds = [group[0]["measure"].partition(":")[0] for group in groups.values()]
    members = list(groups.values())
    turns = sorted(range(len(kinds)), key=lambda index: kinds[:index].count(kinds[index]))
    order = ["propagation", "gmfp", "tep", "source", LINK, "outflow", "inflow", *kinds]
    kept = sorted(
        turns[:_MOST_ROWS], key=lambda i: (order.index(kinds[i]), words.has_times(members[i][0]), i)
    )
    return [(describe_difference(members[index][0], limit), members[index]) for index in kept]


def _draw_curves(
    axes: Axes, times: np.ndarray, lines: np.ndarray, colours: Mapping[str, Any], spans: list[dict]
) -> None:
    for line, colour in zip(lines, colours.values(), strict=True):
        axes.plot(1e3 * times, line, color=colour)
    for row in spans:
        axes.axvspan(row["start_ms"], row["stop_ms"], color=SIGNIFICANT, linewidth=0.6, zorder=0)
    axes.set_xlim(1e3 * times[[0, -1]])
    time_axis(axes)


def _draw_difference_map(
    axes: Axes, averages: Sequence[mne.Evoked], best: dict, rows: list[dict]
) -> None:
    start, stop = best["start_ms"], best["stop_ms"]
    ms = 1e3 * averages[0].times
    during = np.abs(ms - (start + stop) / 2) <= (stop - start + ms[1] - ms[0]) / 2
    values = 1e6 * (averages[0].data - averages[1].data)[:, during].mean(axis=1)
    overlapping = [r for r in rows if r["start_ms"] <= stop and r["stop_ms"] >= start]
    differing = [row["source"] for row in overlapping if row["measure"] == "tep"]
    limit, marked = np.abs(values).max(), np.isin(averages[0].ch_names, differing)
    image = draw_scalp_map(axes, values, averages[0].info, (-limit, limit), DIVERGING, marked)
    axes.set_title(f"Difference, {start:.0f}–{stop:.0f} ms")
    side_bar(image, axes, "µV")


def _draw_timeline(
    axes: Axes, listed: list[tuple[str, list[dict]]], colours: list[Any], pair: Sequence[str]
) -> None:
    bars = [(y, row) for y, (_, rows) in enumerate(listed) for row in rows]
    for y, row in bars:
        colour = colours[bool(row["difference"] < 0)]
        if not words.has_times(row):
            text = f"{words.difference_size(row)} in {shorten(condition_name(pair[0]), 24)}"
            ground = {"fc": "white", "ec": "none", "pad": 0.5}
            where = {"transform": axes.get_yaxis_transform(), "in_layout": False}
            axes.text(0.01, y, text, color=colours[0], va="center", bbox=ground, **where)
            continue
        fill = "white" if is_unsupported(row) else colour
        corner, length = (row["start_ms"], y - 0.3), row["stop_ms"] - row["start_ms"]
        axes.add_patch(Rectangle(corner, length, 0.6, fc=fill, ec=colour, linewidth=0.8))
    keys = [
        Patch(color=colour, label=f"Significantly higher: {shorten(condition_name(name), 24)}")
        for colour, name in zip(colours, pair, strict=True)
    ]
    latest = max((row["stop_ms"] for _, row in bars if words.has_times(row)), default=0)
    earliest = min(row["start_ms"] for _, row in bars)
    axes.set(ylim=(len(listed) - 0.4, -0.6), xlim=(min(0, earliest), max(100, 1.08 * latest)))
    label_rows(axes, [name for name, _ in listed], np.inf)
    axes.grid(axis="y", color="#ececec", linewidth=0.5)
    axes.set_axisbelow(True)
    axes.legend(
        handles=keys,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=axes.figure.figure.columns(2, 30),
        borderaxespad=0,
    )
    time_axis(axes)
