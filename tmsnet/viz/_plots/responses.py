"""A row for each response: its waveform with its onset, and its outflow and inflow."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from tmsnet.viz._links import Links
from tmsnet.viz._responses import Response, Responses, letter
from tmsnet.viz._style import (
    GREY,
    INK,
    SIGNIFICANT,
    PaperFigure,
    condition_colours,
    condition_name,
    number,
    shorten,
    time_axis,
    wrap,
)
from tmsnet.viz._times import in_window

_MOST_ROWS = 8
_MOST_COLOURED = 4  # conditions; more are thin grey lines behind all trials
_ROW_EM = 5.2
_ONSET_STEP = 0.13  # of the axis, between the conditions' onset marks under a waveform
_LONG_MS = 150.0
_TICKS_MS = 10, 25, 50, 100, 200, 300, 500, 1000, 2000
_FAINT = "#b4b4b4"


def response_time_axis(axes: Axes, ms: np.ndarray, labelled: bool = True) -> None:
    """Onsets crowd into the first tens of milliseconds, so a long axis has a square-root scale."""
    axes.set_xlim(ms[0], ms[-1])
    if ms[-1] < _LONG_MS or ms[0] > _LONG_MS / 4:
        time_axis(axes, labelled, short=True)
        return
    axes.set_xscale("function", functions=(lambda t: np.sqrt(np.maximum(t, 0)), np.square))
    is_narrow = axes.figure.figure.characters() < 90
    ticks = [t for t in _TICKS_MS[:: 1 + is_narrow] if max(ms[0], ms[-1] / 40) <= t <= ms[-1]]
    axes.set_xticks(ticks if ms[-1] >= 200 else [*ticks, _LONG_MS])
    if labelled:
        axes.set_xlabel("Time (ms, √ scale)" if is_narrow else "Time (ms, square-root scale)")


class ResponseRows:
    """The lower half of the figure of propagation."""

    def __init__(self, figure: PaperFigure, responses: Responses) -> None:
        self.figure, self.responses = figure, responses
        self.links = Links(responses.result.dataset, figure.options.band)
        self.shown = in_window(responses.times, figure.options)
        self.ms = 1e3 * responses.times[self.shown]
        by_rank = sorted(
            responses.pooled, key=lambda r: (not r["roi"], -responses.waveform(r, "all").max())
        )
        self.rows = sorted(by_rank[:_MOST_ROWS], key=lambda response: response["response"])
        with_rows = set(map(responses.flow_roi, responses.pooled))
        self.others = [roi for roi in responses.rois if roi not in with_rows]
        self.count = len(self.rows) + bool(self.others)
        self.colours = condition_colours(responses.compared)
        self.faint: list[str] = []
        if len(self.colours) > _MOST_COLOURED:
            self.colours, self.faint = {"all": INK}, responses.compared
        self._has_spans = False

    def height_mm(self) -> float:
        return (_ROW_EM * self.count + 7) * self.figure.em_mm

    def draw(self, part: SubFigure) -> None:
        grid = part.subplots(self.count, 3, squeeze=False, gridspec_kw={"hspace": 0})
        responses, limit = self.responses, self.figure.characters(0.215)
        for (size, *flows), response in zip(grid, self.rows, strict=False):
            self._draw_waveform(size, response)
            _name_row(size, wrap(f"{letter(response)}: {response['name']}", limit, 3), "bold")
            roi = responses.flow_roi(response)
            for axes, way in zip(flows, ("outflow", "inflow"), strict=True):
                if roi:
                    self._draw_flow(axes, way, roi)
                if not response["roi"]:
                    _remark(axes, f"as {shorten(roi, limit)}" if roi else "no ROI")
        if self.others:
            size, *flows = grid[-1]
            _name_row(size, wrap("Other ROIs" if self.rows else "All ROIs", limit), "normal")
            _remark(size, "none assigned")
            for axes, way in zip(flows, ("outflow", "inflow"), strict=True):
                self._draw_range(axes, way)
        unit = " (µV)" if responses.result.details["from_sensors"] else ""
        titles = f"Size{unit}", f"Outflow ({self.links.label})", f"Inflow ({self.links.label})"
        for column, title in zip(grid.T, titles, strict=True):
            column[0].set_title(wrap(title, self.figure.characters(0.22)))
        self._scale(grid[:, :1], self._onset_share())
        self._scale(grid[:, 1:], 0.04)
        self._draw_legend(part)

    def _lines(self, axes: Axes, values: dict[str, np.ndarray]) -> None:
        for condition in self.faint:
            axes.plot(self.ms, values[condition][self.shown], color=_FAINT, linewidth=0.4)
        for condition, colour in self.colours.items():
            axes.plot(self.ms, values[condition][self.shown], color=colour, linewidth=0.9)

    def _draw_waveform(self, axes: Axes, response: Response) -> None:
        responses = self.responses
        self._lines(axes, {c: responses.waveform(response, c) for c in responses.conditions})
        where = {"transform": axes.get_xaxis_transform(), "in_layout": False}
        for index, (condition, colour) in enumerate(self.colours.items()):
            own = responses.found[condition].get(response["name"])
            if own is not None and own["onset_ms"] <= self.ms[-1]:
                y = self._onset_share() * (1 - (index + 0.6) / len(self.colours))
                ends = np.clip([own["onset_low_ms"], own["onset_high_ms"]], *self.ms[[0, -1]])
                axes.plot(ends, [y, y], color=colour, linewidth=0.9, **where)
                marker = "<" if own["onset_ms"] <= self.ms[0] + 0.1 else "o"
                at, size = max(own["onset_ms"], self.ms[0]), 0.42 * self.figure.font_pt
                axes.plot(at, y, marker, color=colour, ms=size, mew=0, clip_on=False, **where)

    def _onset_share(self) -> float:
        return min(_ONSET_STEP * len(self.colours), 0.36)

    def _draw_flow(self, axes: Axes, way: str, roi: str) -> None:
        flow = self.links.flow(way)[..., self.links.names.index(roi)]
        self._lines(axes, dict(zip(self.links.conditions, flow, strict=True)))
        if self.figure.options.band == "broadband":  # the contrast is of the broadband
            ends = (roi, "") if way == "outflow" else ("", roi)
            for row in self.responses.differences(way, "all", *ends):
                axes.axvspan(row["start_ms"], row["stop_ms"], color=SIGNIFICANT, zorder=0)
                self._has_spans = True

    def _draw_range(self, axes: Axes, way: str) -> None:
        """Of the other ROIs' flow."""
        links = self.links
        flow = links.flow(way)[[links.conditions.index(name) for name in self.colours]]
        flow = flow[:, self.shown][..., [links.names.index(roi) for roi in self.others]]
        low, high = flow.min(axis=(0, 2)), flow.max(axis=(0, 2))
        axes.fill_between(self.ms, low, high, color="#d4d4d4", linewidth=0)
        axes.plot(self.ms, high, color=GREY, linewidth=0.6)

    def _scale(self, grid: np.ndarray, below_zero: float) -> None:
        """One scale for all of these panels, with a tick at zero and one near the top."""
        lines = [line for axes in grid.flat for line in _curves(axes)]
        top = max((np.max(line.get_ydata()) for line in lines), default=0) or 1.0
        tick = max(t for t in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, top) if t <= top)
        for axes in grid.flat:
            is_last = axes in grid[-1]
            axes.set(ylim=(-1.08 * top * below_zero / (1 - below_zero), 1.08 * top))
            axes.set_yticks([0, tick] if _curves(axes) else [])
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
            axes.spines["left"].set(visible=bool(_curves(axes)), bounds=(0, 1.08 * top))
            response_time_axis(axes, self.ms, labelled=is_last)
            axes.grid(axis="x", color="#ececec", linewidth=0.4)
            axes.set_axisbelow(True)
            axes.spines["bottom"].set_visible(is_last)
            axes.tick_params(axis="x", bottom=is_last, labelbottom=is_last)

    def _draw_legend(self, part: SubFigure) -> None:
        key: dict[str, Any] = {}
        if self.rows and self.responses.compared != ["all"]:
            for condition, colour in self.colours.items():
                name = shorten(condition_name(condition), self.figure.characters(0.2))
                key[name] = Line2D([], [], color=colour, linewidth=1.5)
        if self.faint:
            key["Each condition"] = Line2D([], [], color=_FAINT)
        if self.rows:
            size = 0.42 * self.figure.font_pt
            key["Onset, 95% interval"] = Line2D([], [], color=INK, marker="o", ms=size, mew=0)
        if self._has_spans:
            key["Significant difference"] = Patch(color=SIGNIFICANT)
        if key:
            columns = self.figure.columns(len(key), 12)
            part.legend(key.values(), key, loc="outside upper right", ncols=columns, borderpad=0)

    def notes(self) -> list[str]:
        notes = []
        if self.rows and self.responses.result.details["from_sensors"]:
            notes.append("Size: without its sign, at the electrode where it is largest.")
        if len(self.others) > 1:
            notes.append("The last row has the range over its ROIs.")
        if len(self.rows) < (total := len(self.responses.pooled)):
            notes.append(f"The rows show {len(self.rows)} of {total} responses.")
        return notes


def _curves(axes: Axes) -> list[Line2D]:
    return [line for line in axes.lines if line.get_transform() == axes.transData]


def _name_row(axes: Axes, name: str, weight: str) -> None:
    axes.set_ylabel(name, rotation=0, ha="right", va="center", weight=weight, labelpad=5)


def _remark(axes: Axes, text: str) -> None:
    where = {"transform": axes.transAxes, "in_layout": False}
    axes.text(1, 0.95, text, ha="right", va="top", color=GREY, style="italic", **where)
