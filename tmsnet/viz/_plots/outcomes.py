"""Planned outcomes, and the TEP's agreement between sessions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import (
    BLUE,
    GREY,
    INK,
    PaperFigure,
    compared,
    condition_colours,
    condition_name,
    mark_pulse,
    panel_grid,
    paper_figure,
    shorten,
    time_axis,
    wrap,
)

_WINDOW_COLOURS = ("#fbf0cf", "#f3e1a6")  # in turn, so that windows that touch can be told apart
_SPREAD = 0.7  # of the room between two outcomes, which their conditions take


@dataclass(frozen=True)
class OutcomeRow:
    """One curve for each condition, and beside it the outcomes that are read from the curve."""

    title: str
    times_ms: np.ndarray
    curves: Mapping[str, np.ndarray]
    """(person, time) by condition. A recording is one person."""
    curve_unit: str
    outcomes: pd.DataFrame
    """A row for each, with `start_ms`, `stop_ms` and `unit`."""
    points: Mapping[str, np.ndarray]
    """(person, outcome) by condition."""
    joined: Sequence[Sequence[str]] = ()
    """Conditions that have the same people, in the same order."""
    errors: Mapping[str, np.ndarray] = field(default_factory=dict)
    """A recording's standard errors, (outcome,)."""
    floors: Mapping[str, np.ndarray] = field(default_factory=dict)
    caption: str = ""
    """Above the points."""


def plot_outcomes(
    rows: Sequence[OutcomeRow],
    options: FigureOptions | None = None,
    fill_window: Sequence[float] | None = None,
) -> PaperFigure:
    """Each row's curves with their windows, and the values."""
    with paper_figure(options) as figure:
        figure.set_height_mm(figure.em_mm * (1 + 18 * len(rows)))
        grid = figure.add_gridspec(len(rows), 2, width_ratios=(3, 2))
        for number, row in enumerate(rows):
            colours = condition_colours(list(row.curves)[::-1])
            curves, points = (figure.add_subplot(grid[number, side]) for side in (0, 1))
            _draw_curves(curves, row, colours, figure)
            mark_pulse(curves, fill_window)
            _draw_points(points, row, colours, figure)
        if rows[0].errors:
            figure.add_note("Yellow marks the windows. Bars are 1.96 standard errors.")
        else:
            figure.add_note(
                "Curves are means over people, of all their trials, with standard errors. Yellow "
                "marks the windows. A point is a person, and a black dash the mean."
            )
        if any(np.isfinite(floor).any() for row in rows for floor in row.floors.values()):
            figure.add_note("A grey dash is the noise floor, which noise alone passes once in 20.")
    return figure


def plot_recording_outcomes(
    table: pd.DataFrame,
    curves: pd.DataFrame,
    options: FigureOptions | None = None,
    fill_window: Sequence[float] | None = None,
) -> PaperFigure:
    """From rows of `outcomes.tsv`, and `outcome-curves.tsv`."""
    rows, conditions = [], compared(table["condition"].unique())[::-1]
    for name, own in table.groupby("curve", sort=False):
        values = {c: own[own["condition"] == c] for c in conditions}
        lines = {c: curves[(curves["curve"] == name) & (curves["condition"] == c)] for c in values}
        first, line = own.iloc[0], lines[conditions[0]]
        rows.append(
            OutcomeRow(
                title=outcome_title(first),
                times_ms=line["time_ms"].to_numpy(float),
                curves={c: part["value"].to_numpy(float)[None] for c, part in lines.items()},
                curve_unit=line["unit"].iloc[0],
                outcomes=values[conditions[0]],
                points={c: part["value"].to_numpy(float)[None] for c, part in values.items()},
                errors={c: part["se"].to_numpy(float) for c, part in values.items()},
                floors={c: _floors(part) for c, part in values.items()},
                caption=first["kind"][0].upper() + first["kind"][1:].replace("-power", " power"),
            )
        )
    return plot_outcomes(rows, options, fill_window)


def outcome_title(row: Mapping[str, Any] | pd.Series) -> str:
    name, where = str(row["curve"]), str(row["where"])
    if row["kind"] == "largest peak-to-peak":
        return f"The site, for the largest peak-to-peak of {where}"
    name = name if row["planned"] else name[:1].upper() + name[1:]
    return name if name == where else f"{name}: {where}"


def plot_concordance(table: pd.DataFrame, options: FigureOptions | None = None) -> PaperFigure:
    """From `concordance.tsv`."""
    parts = list(table.groupby("where", sort=False))
    with paper_figure(options) as figure:
        columns = figure.columns(len(parts), 20)
        figure.set_height_mm(19 * figure.em_mm * -(-len(parts) // columns))
        for axes, (where, own) in zip(panel_grid(figure, len(parts), columns), parts, strict=True):
            times = own["time_ms"]
            axes.fill_between(times, own["ci_low"], own["ci_high"], color=BLUE, alpha=0.2, lw=0)
            axes.plot(times, own["concordance"], color=BLUE)
            axes.axhline(0, color=GREY, linewidth=0.5)
            title = "; ".join(filter(None, (own["sessions"].iloc[0], str(where))))
            axes.set_title(wrap(title, figure.characters(0.8 / columns)))
            axes.set(ylabel="Concordance", ylim=(min(-0.2, table["ci_low"].min()), 1))
            axes.margins(x=0)
            time_axis(axes)
        figure.add_note(
            "Lin's concordance between the sessions' scalp maps: the mean over people, with its "
            "95% interval."
        )
    return figure


def _floors(rows: pd.DataFrame) -> np.ndarray:
    return np.copysign(rows["noise_floor"].to_numpy(float), rows["value"].to_numpy(float))


def _draw_curves(
    axes: Axes, row: OutcomeRow, colours: Mapping[str, Any], figure: PaperFigure
) -> None:
    for number, window in enumerate(row.outcomes[["start_ms", "stop_ms"]].to_numpy(float)):
        axes.axvspan(*window, color=_WINDOW_COLOURS[number % 2], linewidth=0, zorder=0)
    for label, values in row.curves.items():
        people, colour = pd.DataFrame(values), colours[label]
        mean, error = people.mean(), people.sem()
        if len(people) > 1:
            axes.fill_between(
                row.times_ms, mean - error, mean + error, color=colour, alpha=0.2, lw=0
            )
        axes.plot(row.times_ms, mean, color=colour)
    axes.set(title=wrap(row.title, figure.characters(0.5)), ylabel=row.curve_unit)
    axes.set_xlim(row.times_ms[0], row.times_ms[-1])
    time_axis(axes, short=True)
    if len(colours) > 1 and len(row.outcomes) > 1:  # otherwise the points' axis names the colours
        names = [shorten(condition_name(label), figure.characters(0.2)) for label in row.curves]
        axes.legend(axes.lines, names, ncols=1 + (len(names) > 4), borderaxespad=0.1)


def _draw_points(
    axes: Axes, row: OutcomeRow, colours: Mapping[str, Any], figure: PaperFigure
) -> None:
    count, n_outcomes = len(row.points), len(row.outcomes)
    offsets = _SPREAD * ((np.arange(count) + 0.5) / count - 0.5)
    places = {label: np.arange(n_outcomes) + offsets[i] for i, label in enumerate(row.points)}
    dash = 0.3 * _SPREAD / count
    for labels in row.joined:
        x = np.array([places[label] for label in labels])
        for person in np.stack([row.points[label] for label in labels], axis=1):
            axes.plot(x, person, color=GREY, alpha=0.5, linewidth=0.4)
    for label, values in row.points.items():
        x, colour = places[label], colours[label]
        if row.errors:
            axes.errorbar(x, values[0], 1.96 * row.errors[label], fmt="o", color=colour)
            axes.hlines(row.floors[label], x - dash, x + dash, color=GREY)
            continue
        is_joined = any(label in labels for labels in row.joined)
        across = np.linspace(-0.6, 0.6, len(values))[:, None] * (0 if is_joined else dash)
        axes.scatter(x + across, values, s=7, color=colour, alpha=0.7, linewidth=0, zorder=2)
        axes.hlines(pd.DataFrame(values).mean(), x - dash, x + dash, color=INK, zorder=3)
    if n_outcomes > 1:
        windows = row.outcomes[["start_ms", "stop_ms"]].to_numpy(float)
        axes.set_xticks(range(n_outcomes), [f"{start:g}–\n{stop:g}" for start, stop in windows])
        axes.set_xlabel("Window (ms)")
    else:
        is_crowded = count > 4
        room = figure.characters(0.15 if is_crowded else 0.28 / count)
        names = [wrap(condition_name(label), room, 1 if is_crowded else 2) for label in places]
        axes.set_xticks(offsets, names, rotation=90 * is_crowded)
        for tick, label in zip(axes.get_xticklabels(), places, strict=True):
            tick.set_color(colours[label])
    margin = 0.5 if n_outcomes > 1 else _SPREAD / 2
    axes.set(xlim=(-margin, n_outcomes - 1 + margin), ylabel=row.outcomes["unit"].iloc[0])
    axes.set_title(wrap(row.caption, figure.characters(0.3)))
