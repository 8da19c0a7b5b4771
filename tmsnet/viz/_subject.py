"""What the figures of one result share."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet._result import Result
from tmsnet._summary import is_induced, is_of_coupling
from tmsnet.errors import InsufficientDataError, WindowError
from tmsnet.tep import TepOptions, main_peaks
from tmsnet.viz._catalogue import CATALOGUE, need
from tmsnet.viz._cortex.panels import Stage
from tmsnet.viz._options import FigureOptions
from tmsnet.viz._style import PaperFigure
from tmsnet.viz._times import in_window, peak_latencies, sample_at

_OF_AN_AVERAGE = "From a model of the average, which shows the order of its waves, not coupling."
INDUCED = "Induced coupling: the TEP was removed first."
_INDUCED_DIFFERENCES = (
    "Links, and flow and graph metrics other than the response's, are of induced coupling: the TEP "
    "was removed first."
)
_TOO_EARLY = "†: cleaning changes a response this early by more than a fifth."
_SIMULATED = "Simulated data."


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
        made = CATALOGUE[name].make(self)
        for suffix, figure in [("", made)] if isinstance(made, PaperFigure) else made:
            if note := self.note_on(name):
                figure.add_note(note)
            yield name + suffix, figure

    def note_on(self, name: str) -> str:
        """What a reader who sees only this figure must know."""
        of = CATALOGUE[name].of
        on_average = self.result.details.get("connectivity", {}).get("on_average")
        notes = [_OF_AN_AVERAGE] if on_average and of == "links" else []
        if of == "links" and is_induced(self.result):
            notes.append(INDUCED)
        if of == "differences" and is_induced(self.result):
            contrast = self.result.contrast
            if contrast is not None and any(map(is_of_coupling, contrast["measure"])):
                notes.append(_INDUCED_DIFFERENCES)
        if of == "peaks" and "†" in "".join(peak_latencies(self.peaks, self.options).values()):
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
    def propagation(self) -> Any:
        return need(self.result.propagation, "an analysis of the response's propagation")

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

    def stage(self) -> Stage:
        return Stage(self.head, self.options, **self.extras)

    def table(self, name: str) -> pd.DataFrame:
        return need(self.result.tables.get(name), f"the table '{name}'")
