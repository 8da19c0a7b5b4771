"""Each figure of a result, declared once: what it shows and needs, and where it goes.

The settings check names against this, so it imports the drawing code only when it draws.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from tmsnet import viz
from tmsnet._core.files import safe_names
from tmsnet._core.options import suggest
from tmsnet._summary import reference_second, shown_pair

if TYPE_CHECKING:
    from tmsnet.viz._style import PaperFigure
    from tmsnet.viz._subject import Subject

_Part = TypeVar("_Part")

Place = Literal[
    "findings", "outcomes",
    "quality", "cleaning", "meps", "head", "field", "tep", "tep-measures", "sources",
    "source-measures", "changes", "links", "rois", "model", "contrast", "baseline",
    "oscillations",
]  # fmt: skip
"""The places for figures in a recording's report, from its top down."""


@dataclass
class Figure:
    """Declares a figure, as a decorator of the function that makes it from a `Subject`.

    The function's docstring is the caption. It returns a figure, or yields several with the
    endings of their names, and raises `Missing` if the result lacks its data.
    """

    name: str
    after: str
    """The step after which a result holds all that it shows. A helper may draw it from then on."""
    place: Place | None
    """Figures in one place stand in the order of their declarations."""
    needs: str = ""
    """For the manual: what a recording must have, if not every one gets this figure."""
    kind: Literal["plot", "cortex", "movie", "page"] = "plot"
    """A cortex and a movie are rendered in 3-D. A movie's function writes the files it is given."""
    of: Literal["peaks", "links", "differences"] | None = None
    """A note at the foot says when peaks are in doubt, and what links were fitted to."""

    def __call__(self, make: Callable[..., Any]) -> None:
        self.make = make
        CATALOGUE[self.name] = self
        _CAPTIONS[self.name] = " ".join((make.__doc__ or "").split())

    @property
    def is_rendered(self) -> bool:
        return self.kind in ("cortex", "movie")

    def step(self, options: viz.FigureOptions) -> str:
        """`after`, unless the options add something later to a map."""
        return "contrast" if self.of == "peaks" and "rois" in options.show else self.after


CATALOGUE: dict[str, Figure] = {}
_CAPTIONS: dict[str, str] = {}
FIGURES: Mapping[str, str] = MappingProxyType(_CAPTIONS)
"""Each figure's name, and what it shows."""


class Missing(Exception):
    """The result lacks what a figure needs. The message names it."""


def need(part: _Part | None, what: str) -> _Part:
    """`part`, unless it is None or an empty list, dict or table."""
    is_empty = not part if isinstance(part, list | dict) else getattr(part, "empty", False)
    if part is None or is_empty:
        raise Missing(what)
    return part


def unknown_figure(names: Iterable[str]) -> str | None:
    """A complaint about the first name that is not a figure's, if there is one."""
    for name in names:
        if name not in FIGURES:
            return f"there is no figure '{name}'. {suggest(name, FIGURES)}"
    return None


@Figure("propagation", after="contrast", place="findings", kind="cortex")
def _propagation(s: Subject) -> PaperFigure:
    """Where the response went: onsets and paths on the cortex, over each response's waveform and
    flow."""
    return viz.plot_propagation(
        s.propagation,
        s.result.rois,
        s.head,
        s.options,
        contrast=s.result.contrast,
        stimulated_point=s.result.stimulated_point,
    )


@Figure("summary", after="sources", place="findings", kind="cortex", of="peaks")
def _summary(s: Subject) -> PaperFigure:
    """The TEP and its GMFP, with a scalp map and a cortex map at each peak."""
    return viz.plot_summary(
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


@Figure("outcomes", after="roi_outcomes", place="outcomes")
def _outcomes(s: Subject) -> Iterator[tuple[str, PaperFigure]]:
    """Each outcome: the conditions' curves with its window, and its values."""
    from tmsnet.viz._plots.outcomes import plot_recording_outcomes

    table, curves = s.table("outcomes"), s.table("outcome-curves")
    parts = {"": table}
    if table["planned"].any():
        names = safe_names(table["outcome"].unique())
        parts = {f"-{safe}": table[table["outcome"] == name] for name, safe in names.items()}
    for suffix, rows in parts.items():
        yield suffix, plot_recording_outcomes(rows, curves, s.options, s.fill_window)


@Figure("quality", after="clean", place="quality", needs="raw trials")
def _quality(s: Subject) -> PaperFigure:
    """Artifacts and noise before cleaning, by channel and by trial."""
    from tmsnet.viz._plots.cleaning import is_drawable

    if s.result.quality is None or not is_drawable(s.result.quality):
        raise Missing("a quality report on raw trials")
    return viz.plot_quality(s.result.quality, s.options)


@Figure("cleaning", after="clean", place="cleaning")
def _cleaning(s: Subject) -> PaperFigure:
    """The average before and after each cleaning step that changed it."""
    from tmsnet.viz._plots.cleaning import changed_steps

    need(changed_steps(s.result.cleaning), "cleaning steps that changed the average")
    return viz.plot_cleaning(s.result.cleaning, s.options, fill_window=s.fill_window)


@Figure("meps", after="conditions", place="meps", needs="EMG")
def _meps(s: Subject) -> PaperFigure:
    """EMG sweeps, and the amplitude and latency of each trial's MEP."""
    channel = need(s.result.details.get("conditions", {}).get("emg_channel"), "measured MEPs")
    settings = s.result.settings["emg"]
    return viz.plot_meps(
        need(s.result.emg, "EMG"),
        s.result.trials,
        channel,
        s.options,
        threshold_uv=settings["threshold_uv"],
        window=[ms / 1e3 for ms in settings["window_ms"]],
    )


@Figure("recruitment", after="conditions", place="meps", needs="intensities")
def _recruitment(s: Subject) -> PaperFigure:
    """MEP size and rate against the stimulus intensity."""
    table, measures = s.table("recruitment"), need(s.result.measures, "measures")
    found = measures["value"][measures["measure"] == "resting_threshold"]
    return viz.plot_recruitment(table, s.options, threshold=next(iter(found), None))


@Figure("paired-pulse", after="conditions", place="meps", needs="intervals")
def _paired_pulse(s: Subject) -> PaperFigure:
    """Conditioned over test MEP, against the interval between the pulses."""
    return viz.plot_paired_pulse(s.table("paired-pulse"), s.options)


@Figure("head", after="coregistration", place="head")
def _head(s: Subject) -> PaperFigure:
    """The surfaces of the head model, over the MRI if there is one.

    A personal head also has maps of skull thickness and of the depth of the cortex.
    """
    return viz.plot_head_slices(s.head, s.options)


@Figure("electrodes", after="coregistration", place="head", kind="cortex")
def _electrodes(s: Subject) -> PaperFigure:
    """The electrodes on the scalp."""
    head, placed = s.head, need(s.result.coregistration, "electrodes on the head")
    return viz.plot_electrodes(head, placed, s.options)


@Figure("field", after="field", place="field", needs="a pose", kind="cortex")
def _field(s: Subject) -> PaperFigure:
    """The coil on the head, and the electric field that it induces on the cortex."""
    return viz.plot_field(need(s.result.coil_field, "the coil's pose"), s.options)


@Figure("channels", after="conditions", place="tep")
def _channels(s: Subject) -> PaperFigure:
    """The TEP at each electrode, by condition."""
    from tmsnet.viz._plots.scalp import eeg_part, is_mappable

    evokeds, channels = need(s.result.evokeds, "an average"), s.result.channels
    if not is_mappable(eeg_part(s.result.evoked).info):
        raise Missing("a cap of four or more electrodes")
    bad = [] if channels is None else list(channels["name"][channels["status"] == "bad"])
    return viz.plot_channels(evokeds, s.options, interpolated=bad)


@Figure("time-frequency", after="tep", place="tep-measures", needs="trials")
def _time_frequency(s: Subject) -> PaperFigure:
    """Total, evoked and induced power and phase consistency, by time and frequency."""
    return viz.plot_time_frequency(need(s.result.time_frequency, "an ERSP"), s.options)


@Figure("sources", after="sources", place="sources", kind="cortex", of="peaks")
def _sources(s: Subject) -> PaperFigure:
    """The source map at each peak, from several sides."""
    from tmsnet.viz._cortex.maps import plot_sources

    stc = s.stc
    return plot_sources(s.stage(), stc, s.latencies, s.peaks, s.options, s.method, s.unit)


@Figure("sources-conditions", "sources", "sources", needs="conditions", kind="cortex", of="peaks")
def _sources_by_condition(s: Subject) -> PaperFigure:
    """Source maps by condition, on one colour scale for each latency."""
    from tmsnet.viz._cortex.maps import plot_sources_by_condition
    from tmsnet.viz._style import compared

    if len(compared(stcs := s.result.stcs)) < 2:
        raise Missing("source maps of several conditions")
    return plot_sources_by_condition(s.stage(), stcs, s.latencies, s.options, s.method, s.unit)


@Figure("source-indices", after="sources", place="source-measures", needs="trials")
def _source_indices(s: Subject) -> PaperFigure:
    """Significant current density (SCD) and its spread (SCS) over time."""
    from tmsnet.viz._plots.tep import plot_source_indices

    return plot_source_indices(s.table("source-indices"), s.options, s.unit)


@Figure("rois", after="connectivity", place="rois", kind="cortex")
def _rois(s: Subject) -> PaperFigure:
    """The regions of interest (ROIs) on the cortex."""
    rois = need(s.result.rois, "ROIs")
    return viz.plot_rois(s.head, rois, s.options, stimulated_point=s.result.stimulated_point)


@Figure("roi-series", after="connectivity", place="model")
def _roi_series(s: Subject) -> PaperFigure:
    """The average time course of each ROI, and the cross-talk between ROIs."""
    from tmsnet.viz._plots.flow import plot_roi_series

    dataset = s.connectivity
    return plot_roi_series(dataset["roi_series"], dataset["crosstalk"], s.options, s.fill_window)


@Figure("changes", "connectivity", place="changes", needs="links and a baseline", of="links")
def _changes(s: Subject) -> PaperFigure:
    """The links that the pulse raised or suppressed, against their baseline."""
    from tmsnet.viz._plots.changes import plot_changes

    dataset = s.connectivity
    if "change" not in dataset or not (dataset["change"].any() or dataset["significant"].any()):
        raise Missing("links that were tested against a baseline")
    return plot_changes(dataset, s.result.edges, s.options)


@Figure("network", after="contrast", place="links", kind="cortex", of="links")
def _network(s: Subject) -> PaperFigure:
    """Directed links between ROIs on the cortex, by condition and latency."""
    dataset = s.connectivity
    options = s.within(dataset["time"].values, "The networks")
    return viz.plot_network(
        dataset,
        s.result.rois,
        s.head,
        options,
        contrast=s.result.contrast,
        edges=s.result.edges,
        peaks=s.peaks,
    )


@Figure("edges", after="connectivity", place="links", needs="a significant link", of="links")
def _edges(s: Subject) -> PaperFigure:
    """When each significant link is present, and how strong it is."""
    need(s.result.edges, "significant links")
    return viz.plot_edges(s.connectivity, s.options, edges=s.result.edges)


@Figure("flow", after="connectivity", place="model", of="links")
def _flow(s: Subject) -> PaperFigure:
    """The outflow and inflow of each ROI over time."""
    return viz.plot_flow(s.connectivity, s.options)


@Figure("links", after="connectivity", place="model", of="links")
def _links(s: Subject) -> PaperFigure:
    """The strength of each link over time and frequency."""
    return viz.plot_link_spectra(s.connectivity, s.options)


@Figure("graph", after="connectivity", place="model", of="links")
def _graph(s: Subject) -> PaperFigure:
    """Graph metrics of the whole network over time."""
    graph = need(s.result.graph, "graph metrics")
    return viz.plot_graph_metrics(graph, s.options, baseline=s.result.tables.get("baseline"))


@Figure("contrast", after="contrast", place="contrast", needs="conditions", of="differences")
def _contrasts(s: Subject) -> Iterator[tuple[str, PaperFigure]]:
    """The significant differences between conditions."""
    table, evokeds, dataset = s.result.contrast, s.result.evokeds, s.result.connectivity
    if table is None:
        raise Missing("a contrast between conditions")
    tested = s.result.details["contrast"]["pairs"]
    pairs = {(a, b): table[(table["first"] == a) & (table["second"] == b)] for a, b in tested}
    # A figure for each pair of conditions that differ, or for the first pair if none do.
    for pair in [pair for pair, rows in pairs.items() if len(rows)] or list(pairs)[:1]:
        names = safe_names([*s.result.evokeds, *pair])
        suffix = "" if len(tested) == 1 else f"-{names[pair[0]]}-vs-{names[pair[1]]}"
        rows, shown = reference_second(s.result, pairs[pair]), shown_pair(s.result, pair)
        yield suffix, viz.plot_contrast(rows, shown, evokeds, s.options, dataset=dataset)


@Figure("contrast-baseline", after="contrast", place="baseline", needs="conditions and a baseline")
def _baseline_contrast(s: Subject) -> PaperFigure:
    """How the conditions differed before the pulse."""
    from tmsnet.viz._plots.changes import plot_baseline_contrast

    table = reference_second(s.result, s.table("contrast-baseline"))
    return plot_baseline_contrast(table, s.result.details["contrast"]["alpha"], s.options)


@Figure("time-frequency-rois", after="oscillations", place="oscillations", needs="trials")
def _roi_power(s: Subject) -> PaperFigure:
    """Total, evoked and induced power and phase consistency at the ROIs."""
    from tmsnet.viz._plots.time_frequency import plot_roi_power

    return plot_roi_power(need(s.result.oscillations, "oscillations at ROIs"), s.options)


@Figure("contrast-oscillations", "oscillations", "oscillations", needs="a significant cluster")
def _oscillation_contrast(s: Subject) -> PaperFigure:
    """Where power or phase consistency differs between conditions."""
    from tmsnet.viz._plots.time_frequency import plot_power_differences, stored_difference

    rows = reference_second(s.result, s.table("contrast-oscillations"))
    maps = need(s.result.oscillations, "oscillations at ROIs")
    found = [stored_difference(maps, row) for row in rows.to_dict("records")]
    return plot_power_differences(found, s.options)


@Figure("interactive", after="contrast", place=None, kind="page")
def _interactive(s: Subject) -> viz.InteractiveView:
    """A page on which to turn the cortex and move through time: onsets and paths, the source map,
    or the network."""
    need(s.result.stcs, "source maps")
    return viz.interactive_view(s.result, s.options)


@Figure("sources-movie", after="contrast", place=None, needs="`figures.movies`", kind="movie")
def _source_movie(s: Subject, paths: list[Path]) -> list[Path]:
    """A movie of the source map."""
    note = s.note_on("sources-movie")
    return viz.save_source_movie(s.stc, s.head, paths, s.options, unit=s.unit, note=note)


@Figure("flow-movie", after="contrast", place=None, needs="`figures.movies`", kind="movie")
def _flow_movie(s: Subject, paths: list[Path]) -> list[Path]:
    """A movie in which regions light up at their onsets, and the paths appear. For a result without
    `propagation/`, it shows the network."""
    from tmsnet.viz._cortex.movies import save_propagation_movie

    if s.result.propagation is None:
        return CATALOGUE["network-movie"].make(s, paths)
    return save_propagation_movie(
        s.propagation,
        s.result.rois,
        s.head,
        paths,
        s.options,
        contrast=s.result.contrast,
        stimulated_point=s.result.stimulated_point,
        note=s.note_on("flow-movie"),
    )


@Figure("network-movie", "contrast", None, needs="`figures.movies`", kind="movie", of="links")
def _network_movie(s: Subject, paths: list[Path]) -> list[Path]:
    """A movie of `network`."""
    return viz.save_flow_movie(
        s.connectivity,
        s.result.rois,
        s.head,
        paths,
        s.options,
        contrast=s.result.contrast,
        edges=s.result.edges,
        note=s.note_on("network-movie"),
    )
