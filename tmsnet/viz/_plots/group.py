"""Figures of a whole study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.scalp import draw_scalp_map, is_mappable
from tmsnet.viz._style import (
    BLUE,
    DIVERGING,
    GREY,
    INK,
    PALE,
    VERMILION,
    PaperFigure,
    condition_legend,
    mark_pulse,
    number,
    panel_grid,
    paper_figure,
    shorten,
    side_bar,
    time_axis,
    wrap,
)

_QUALITY = {
    "trials_kept": "Trials kept",
    "channels_lost": "Channels lost",
    "components_removed": "Components removed",
}
_MOST_NAMES = 40


@dataclass(frozen=True)
class Course:
    """The time course, on both sides of a contrast, of the node where a finding is largest."""

    title: str
    unit: str
    times_ms: np.ndarray
    sides: tuple[np.ndarray, np.ndarray]
    """Each is (person, time)."""
    p: float
    span_ms: tuple[float, float] | None
    """When the finding is significant, if it is."""


@dataclass(frozen=True)
class PersonLines:
    """Each person's mean over a finding, at the two levels of a contrast."""

    title: str
    unit: str
    values: Mapping[str, np.ndarray]
    """(person, 2), for each arm or group."""


def plot_study_quality(quality: pd.DataFrame, options: FigureOptions | None = None) -> PaperFigure:
    """Trials kept, channels lost and components removed in each recording, with outliers named."""
    x, names = np.arange(len(quality)), [shorten(name, 26) for name in quality["recording"]]
    with paper_figure(options, aspect=0.6) as figure:
        panels = figure.subplots(len(_QUALITY), sharex=True)
        for axes, (column, label) in zip(panels, _QUALITY.items(), strict=True):
            values = quality[column].astype(float)
            flagged = quality["outlier"].str.contains(column).to_numpy(bool)
            axes.scatter(x, values, s=12, c=np.where(flagged, VERMILION, GREY), clip_on=False)
            axes.axhline(values.dropna().median(), color=INK, linewidth=0.5, linestyle=":")
            axes.set(ylabel=wrap(label, 12), ylim=(0, 1.12 * max(1, values.fillna(0).max())))
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        outliers = (quality["outlier"] != "").to_numpy()
        shown = x if len(x) <= _MOST_NAMES else x[outliers]
        panels[-1].set_xticks(shown, [names[i] for i in shown], rotation=90)
        for tick, index in zip(panels[-1].get_xticklabels(), shown, strict=True):
            tick.set_color(VERMILION if outliers[index] else INK)
        figure.add_note("A point is a recording; the dotted line is the median. Outliers are red.")
    return figure


def plot_grand_averages(
    evokeds: Mapping[str, mne.Evoked], options: FigureOptions | None = None
) -> PaperFigure:
    """Every channel of each grand average, with its GMFP."""
    with paper_figure(options) as figure:
        columns = figure.columns(len(evokeds), 20)
        figure.set_height_mm(18 * figure.em_mm * -(-len(evokeds) // columns))
        panels = panel_grid(figure, len(evokeds), columns)
        for axes, (name, evoked) in zip(panels, evokeds.items(), strict=True):
            times = 1e3 * evoked.times
            shown = (times >= figure.options.window_ms[0]) & (times <= figure.options.window_ms[1])
            microvolts = 1e6 * evoked.data[:, shown]
            axes.plot(times[shown], microvolts.T, color=GREY, linewidth=0.3)
            axes.plot(times[shown], microvolts.std(axis=0), color=VERMILION)
            title = f"{name}, {evoked.nave} {'person' if evoked.nave == 1 else 'people'}"
            axes.set(title=wrap(title, figure.characters(0.9 / columns)), ylabel="µV")
            axes.margins(x=0)
            axes.sharey(panels[0])
            mark_pulse(axes)
            time_axis(axes)
        panels[0].autoscale(axis="y")
        figure.add_note("Grey: channels. Red: the GMFP of the grand average.")
    return figure


def plot_group_contrast(
    labels: tuple[str, str],
    courses: Sequence[Course],
    scalp: tuple[np.ndarray, mne.Info, np.ndarray, str] | None = None,
    options: FigureOptions | None = None,
) -> PaperFigure:
    """The strongest finding of each measure. `scalp` is a difference (µV), its channels, which
    of them are significant, and a title."""
    if scalp is not None and not is_mappable(scalp[1]):
        scalp = None
    count = len(courses) + (scalp is not None)
    with paper_figure(options) as figure:
        columns = figure.columns(count, 17)
        figure.set_height_mm(figure.em_mm * (3 + 16 * -(-count // columns)))
        panels = panel_grid(figure, count, columns)
        if scalp is not None:
            values, info, marked, title = scalp
            axes, limit = panels.pop(0), np.abs(values).max() or 1.0
            image = draw_scalp_map(axes, values, info, (-limit, limit), DIVERGING, marked)
            side_bar(image, axes, "Difference (µV)")
            axes.set_title(title)
        for axes, course in zip(panels, courses, strict=True):
            _draw_course(axes, course, figure.characters(0.8 / columns))
        condition_legend(figure, dict(zip(labels, (VERMILION, BLUE), strict=True)))
        figure.add_note(
            "Means over people with their standard errors, where each measure differs most. "
            "Grey marks a significant finding; p is corrected over all measures."
        )
    return figure


def _draw_course(axes: Axes, course: Course, width: int) -> None:
    for values, colour in zip(course.sides, (VERMILION, BLUE), strict=True):
        people = pd.DataFrame(values)
        mean, error = people.mean(), people.sem()
        axes.fill_between(
            course.times_ms, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0
        )
        axes.plot(course.times_ms, mean, color=colour)
    if course.span_ms is not None:
        half_step = np.ptp(course.times_ms) / max(1, len(course.times_ms) - 1) / 2
        start, stop = course.span_ms
        axes.axvspan(start - half_step, stop + half_step, color=PALE, linewidth=0, zorder=0)
    axes.set(title=f"{wrap(course.title, width)}\np = {number(course.p, 2)}", ylabel=course.unit)
    axes.margins(x=0)
    time_axis(axes, short=True)


def plot_person_lines(
    levels: Sequence[str], findings: Sequence[PersonLines], options: FigureOptions | None = None
) -> PaperFigure:
    """A line for each person from the first of `levels` to the second, with arms side by side."""
    with paper_figure(options) as figure:
        columns = figure.columns(len(findings), 17)
        figure.set_height_mm(figure.em_mm * (3 + 16 * -(-len(findings) // columns)))
        colours = dict(zip(findings[0].values, (VERMILION, BLUE), strict=False))
        places = np.array([0, 1]) + 1.8 * np.arange(len(colours))[:, None]
        names = [
            shorten(level, figure.characters(0.35 / columns / len(colours))) for level in levels
        ]
        for axes, finding in zip(panel_grid(figure, len(findings), columns), findings, strict=True):
            for x, (label, values) in zip(places, finding.values.items(), strict=True):
                axes.plot(x, values.T, color=colours[label], alpha=0.45, linewidth=0.6)
                axes.plot(x, pd.DataFrame(values).mean(), "o-", color=INK, linewidth=1.2)
            axes.set_xticks(places.ravel(), names * len(places))
            axes.set(xlim=(-0.4, places.max() + 0.4), ylabel=finding.unit)
            axes.set_title(wrap(finding.title, figure.characters(0.8 / columns), lines=3))
        condition_legend(figure, colours)
        figure.add_note(
            "A line is a person, and black is the mean. Each measure is shown where it differs "
            "most, which makes even noise look like an effect: go by the test."
        )
    return figure


def plot_roc_curves(
    curves: Mapping[str, pd.DataFrame], options: FigureOptions | None = None
) -> PaperFigure:
    """A panel for each table of `sensitivity` and `specificity`, by title."""
    with paper_figure(options) as figure:
        columns = figure.columns(len(curves), 16)
        figure.set_height_mm(19 * figure.em_mm * -(-len(curves) // columns))
        panels = panel_grid(figure, len(curves), columns)
        for axes, (title, curve) in zip(panels, curves.items(), strict=True):
            axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.5, linestyle=":")
            axes.plot(1 - curve["specificity"], curve["sensitivity"], color=VERMILION)
            axes.set(xlabel="1 − specificity", ylabel="Sensitivity", aspect="equal")
            axes.set_title(wrap(title, figure.characters(0.8 / columns), lines=3))
    return figure
