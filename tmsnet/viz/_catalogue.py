"""How each named figure is made from a result."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from tmsnet._core.files import safe_name
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InsufficientDataError, WindowError
from tmsnet.tep import TepOptions, main_peaks
from tmsnet.viz._cortex.field import plot_field
from tmsnet.viz._cortex.head import plot_electrodes, plot_head_slices
from tmsnet.viz._cortex.maps import plot_sources, plot_sources_by_condition
from tmsnet.viz._cortex.movies import save_flow_movie, save_source_movie
from tmsnet.viz._cortex.network import plot_network
from tmsnet.viz._cortex.panels import Stage
from tmsnet.viz._cortex.rois import plot_rois
from tmsnet.viz._cortex.summary import plot_summary
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._plots.changes import plot_baseline_contrast, plot_changes
from tmsnet.viz._plots.cleaning import changed_steps, is_drawable, plot_cleaning, plot_quality
from tmsnet.viz._plots.contrast import plot_contrast
from tmsnet.viz._plots.flow import (
    plot_edges,
    plot_flow,
    plot_graph_metrics,
    plot_link_spectra,
    plot_roi_series,
)
from tmsnet.viz._plots.meps import plot_meps, plot_paired_pulse, plot_recruitment
from tmsnet.viz._plots.scalp import eeg_part, is_mappable
from tmsnet.viz._plots.tep import plot_channels, plot_source_indices, plot_time_frequency
from tmsnet.viz._style import PaperFigure, compared
from tmsnet.viz._times import in_window, peak_latencies, sample_at

if TYPE_CHECKING:
    from tmsnet._result import Result


_Part = TypeVar("_Part")
_OF_LINKS = ("network", "edges", "flow", "links", "graph", "flow-movie")
_OF_AN_AVERAGE = "From a model of the average, which shows the order of its waves, not coupling."
_OF_PEAKS = ("summary", "sources", "sources-conditions")
_TOO_EARLY = "†: cleaning changes a response this early by more than a fifth."
_SIMULATED = "Simulated data."


class Missing(Exception):
    """The result lacks what a figure needs. The message names it."""


def need(part: _Part | None, what: str) -> _Part:
    if part is None or (isinstance(part, list | dict | pd.DataFrame) and not len(part)):
        raise Missing(what)
    return part


def fill_window(result: Result) -> tuple[float, float] | None:
    window = result.details.get("clean", {}).get("fill_window_s")
    return None if window is None else (window[0], window[1])


def result_peaks(result: Result) -> pd.DataFrame | None:
    """The peaks of the average of all trials: those at which sources were, or would be, mapped."""
    if result.sources is not None:
        return result.sources[result.sources["condition"] == "all"]
    if result.peaks is None:
        return None
    options = TepOptions(**result.settings.get("tep", {}))
    try:
        return main_peaks(
            result.evoked, options, fill_window=fill_window(result), epochs=result.epochs
        )
    except (InsufficientDataError, WindowError):
        return None  # the result's table of peaks gives the reason for each


class Subject:
    """A result and the options, with what several figures take from them."""

    def __init__(self, result: Result, options: FigureOptions) -> None:
        self.result, self.options = result, options
        self.fill_window = fill_window(result)
        self.method = result.details.get("sources", {}).get("method", "")
        self.unit = result.details.get("sources", {}).get("unit", "")
        self.extras: dict[str, Any] = {
            "rois": result.rois,
            "stimulated_point": result.stimulated_point,
            "coregistration": result.coregistration,
        }
        if result.evokeds:  # refuse bad times before anything is drawn
            in_window(result.evoked.times, options)
            for ms in options.latencies_ms:
                sample_at(result.evoked.times, ms / 1e3, "the TEP")

    def figures(self, name: str) -> Iterator[tuple[str, PaperFigure]]:
        """Each figure of that name, with the stem of its files."""
        made = (FLAT | RENDERED)[name](self)
        for suffix, figure in [("", made)] if isinstance(made, PaperFigure) else made:
            if note := self.note_on(name):
                figure.add_note(note)
            yield name + suffix, figure

    def note_on(self, name: str) -> str:
        """What a reader who sees only this figure must know."""
        on_average = self.result.details.get("connectivity", {}).get("on_average")
        notes = [_OF_AN_AVERAGE] if on_average and name in _OF_LINKS else []
        if name in _OF_PEAKS and "†" in "".join(peak_latencies(self.peaks, self.options).values()):
            notes.append(_TOO_EARLY)
        return " ".join(notes + [_SIMULATED] * self.result.simulated)

    @cached_property
    def peaks(self) -> pd.DataFrame | None:
        return result_peaks(self.result)

    @property
    def head(self) -> Any:
        return need(self.result.head, "a head model")

    @property
    def connectivity(self) -> Any:
        return need(self.result.connectivity, "connectivity")

    @property
    def stc(self) -> Any:
        return need(self.result.stcs, "source maps")["all"]

    def within(self, times: np.ndarray, what: str) -> FigureOptions:
        """The options without the latencies that `times` do not reach, unless that is all."""
        asked = self.options.latencies_ms
        slack = 1e3 * np.diff(times).max(initial=0) / 2
        kept = [ms for ms in asked if 1e3 * times[0] - slack <= ms <= 1e3 * times[-1] + slack]
        if not kept or len(kept) == len(asked):
            return self.options
        warn(
            "range-narrowed",
            "%s cover %.0f to %.0f ms, so their figures leave out the latencies outside that.",
            what,
            1e3 * times[0],
            1e3 * times[-1],
        )
        return self.options.model_copy(update={"latencies_ms": tuple(kept)})

    @cached_property
    def map_options(self) -> FigureOptions:
        return self.within(self.stc.times, "The source maps") if self.result.stcs else self.options

    @property
    def latencies(self) -> dict[float, str]:
        return need(peak_latencies(self.peaks, self.map_options), "TEP peaks or chosen latencies")


def _summary(s: Subject) -> PaperFigure:
    return plot_summary(
        need(s.result.evokeds, "an average")["all"],
        s.peaks,
        s.map_options,
        stc=s.result.stcs.get("all"),
        head=s.result.head,
        unit=s.unit,
        fill_window=s.fill_window,
        field=s.result.coil_field,
        **s.extras,
    )


def _quality(s: Subject) -> PaperFigure:
    if s.result.quality is None or not is_drawable(s.result.quality):
        raise Missing("a quality report on raw trials")
    return plot_quality(s.result.quality, s.options)


def _cleaning(s: Subject) -> PaperFigure:
    need(changed_steps(s.result.cleaning), "cleaning steps that changed the average")
    return plot_cleaning(s.result.cleaning, s.options, fill_window=s.fill_window)


def _meps(s: Subject) -> PaperFigure:
    channel = need(s.result.details.get("conditions", {}).get("emg_channel"), "measured MEPs")
    settings = s.result.settings["emg"]
    return plot_meps(
        need(s.result.emg, "EMG"),
        s.result.trials,
        channel,
        s.options,
        threshold_uv=settings["threshold_uv"],
        window=[ms / 1e3 for ms in settings["window_ms"]],
    )


def _channels(s: Subject) -> PaperFigure:
    evokeds, channels = need(s.result.evokeds, "an average"), s.result.channels
    if not is_mappable(eeg_part(s.result.evoked).info):
        raise Missing("a cap of four or more electrodes")
    bad = [] if channels is None else list(channels["name"][channels["status"] == "bad"])
    return plot_channels(evokeds, s.options, interpolated=bad)


def _sources(s: Subject) -> PaperFigure:
    stc, stage = s.stc, Stage(s.head, s.options, **s.extras)
    return plot_sources(stage, stc, s.latencies, s.peaks, s.options, s.method, s.unit)


def _sources_by_condition(s: Subject) -> PaperFigure:
    if len(compared(s.result.stcs)) < 2:
        raise Missing("source maps of several conditions")
    stage = Stage(s.head, s.options, **s.extras)
    return plot_sources_by_condition(stage, s.result.stcs, s.latencies, s.options, s.method, s.unit)


def _network(s: Subject) -> PaperFigure:
    dataset = s.connectivity
    options = s.within(dataset["time"].values, "The networks")
    return plot_network(
        dataset,
        s.result.rois,
        s.head,
        options,
        contrast=s.result.contrast,
        edges=s.result.edges,
        peaks=s.peaks,
    )


def _changes(s: Subject) -> PaperFigure:
    dataset = s.connectivity
    if "change" not in dataset or not (dataset["change"].any() or dataset["significant"].any()):
        raise Missing("links that were tested against a baseline")
    return plot_changes(dataset, s.result.edges, s.options)


def _edges(s: Subject) -> PaperFigure:
    need(s.result.edges, "significant links")
    return plot_edges(s.connectivity, s.options, edges=s.result.edges)


def _contrasts(s: Subject) -> Iterator[tuple[str, PaperFigure]]:
    """A figure for each pair of conditions that differ, or for the first pair if none do."""
    table = s.result.contrast
    if table is None:
        raise Missing("a contrast between conditions")
    tested = s.result.details["contrast"]["pairs"]
    pairs = {(a, b): table[(table["first"] == a) & (table["second"] == b)] for a, b in tested}
    for pair in [pair for pair, rows in pairs.items() if len(rows)] or list(pairs)[:1]:
        suffix = "" if len(tested) == 1 else "-" + "-vs-".join(map(safe_name, pair))
        dataset = s.result.connectivity
        yield suffix, plot_contrast(pairs[pair], pair, s.result.evokeds, s.options, dataset=dataset)


def _table(s: Subject, name: str) -> pd.DataFrame:
    return need(s.result.tables.get(name), f"the table '{name}'")


def _recruitment(s: Subject) -> PaperFigure:
    table, measures = _table(s, "recruitment"), need(s.result.measures, "measures")
    found = measures["value"][measures["measure"] == "resting_threshold"]
    return plot_recruitment(table, s.options, threshold=next(iter(found), None))


def _rois(s: Subject) -> PaperFigure:
    rois = need(s.result.rois, "ROIs")
    return plot_rois(s.head, rois, s.options, stimulated_point=s.result.stimulated_point)


def _roi_series(s: Subject) -> PaperFigure:
    dataset = s.connectivity
    return plot_roi_series(dataset["roi_series"], dataset["crosstalk"], s.options, s.fill_window)


_Recipe = Callable[[Subject], PaperFigure | Iterator[tuple[str, PaperFigure]]]

FLAT: dict[str, _Recipe] = {
    "quality": _quality,
    "cleaning": _cleaning,
    "meps": _meps,
    "recruitment": _recruitment,
    "paired-pulse": lambda s: plot_paired_pulse(_table(s, "paired-pulse"), s.options),
    "head": lambda s: plot_head_slices(s.head, s.options),
    "channels": _channels,
    "time-frequency": lambda s: plot_time_frequency(
        need(s.result.time_frequency, "an ERSP"), s.options
    ),
    "source-indices": lambda s: plot_source_indices(_table(s, "source-indices"), s.options, s.unit),
    "roi-series": _roi_series,
    "changes": _changes,
    "edges": _edges,
    "flow": lambda s: plot_flow(s.connectivity, s.options),
    "links": lambda s: plot_link_spectra(s.connectivity, s.options),
    "graph": lambda s: plot_graph_metrics(
        need(s.result.graph, "graph metrics"), s.options, baseline=s.result.tables.get("baseline")
    ),
    "contrast": _contrasts,
    "contrast-baseline": lambda s: plot_baseline_contrast(
        _table(s, "contrast-baseline"), s.result.details["contrast"]["alpha"], s.options
    ),
}

RENDERED: dict[str, _Recipe] = {
    "summary": _summary,
    "electrodes": lambda s: plot_electrodes(
        s.head, need(s.result.coregistration, "electrodes on the head"), s.options
    ),
    "field": lambda s: plot_field(need(s.result.coil_field, "the coil's pose"), s.options),
    "sources": _sources,
    "sources-conditions": _sources_by_condition,
    "rois": _rois,
    "network": _network,
}


def _source_movie(s: Subject, paths: list[Path]) -> list[Path]:
    return save_source_movie(
        s.stc, s.head, paths, s.options, unit=s.unit, note=s.note_on("sources-movie")
    )


def _flow_movie(s: Subject, paths: list[Path]) -> list[Path]:
    dataset, contrast = s.connectivity, s.result.contrast
    return save_flow_movie(
        dataset,
        s.result.rois,
        s.head,
        paths,
        s.options,
        contrast=contrast,
        edges=s.result.edges,
        note=s.note_on("flow-movie"),
    )


MOVIES = {"sources-movie": _source_movie, "flow-movie": _flow_movie}
