"""Each condition's cortical map, the maxima at its peaks, and the source indices."""

from pathlib import Path

import mne
import pandas as pd
from scipy.spatial.distance import cdist

from tmsnet import io, tep
from tmsnet._core.details import SourcesDetails
from tmsnet._core.files import safe_names
from tmsnet._result import Result
from tmsnet.errors import InsufficientDataError, NonFiniteError, WindowError
from tmsnet.head import CoilField
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.trust import mark_early_peaks, warn_if_mirrored
from tmsnet.source import assess_peaks, locate_peaks, source_indices
from tmsnet.source._internal import UNASSESSED

# A map over the whole epoch would take 80 MB a second at 1 kHz, mostly of baseline.
_STORED_SPAN_S = (-0.05, 0.4)


def compute(context: Context, folder: Path) -> Notes[SourcesDetails]:
    result, settings = context.result, context.settings
    notes = Notes[SourcesDetails](
        {**context.inverse.details, "unit": context.inverse.unit, "maps": {}}
    )
    maxima = {}
    for condition, name in safe_names(result.evokeds).items():
        evoked, stem = result.evokeds[condition], f"sources-{name}"
        peaks = _main_peaks(context, condition, notes)
        stop = max([_STORED_SPAN_S[1], *(peaks["latency_ms"] / 1e3 + 0.02)])
        span = max(_STORED_SPAN_S[0], evoked.tmin), min(stop, evoked.tmax)
        stc = context.inverse.apply(evoked.copy().crop(*span))
        stc.save(folder / stem, ftype="stc")
        notes.details["maps"][condition] = stem
        located = locate_peaks(stc, peaks, context.head)
        located.insert(2, "method", settings.sources.method)
        maxima[condition] = _assessed(located, context, condition, notes)
    table = mark_early_peaks(file_formats.by_condition(maxima), result)
    if result.coil_field is not None:
        warn_if_mirrored(result, context.head.mni[result.coil_field.peak_vertex, 0], "its pose")
    elif result.stimulated_point is not None:
        warn_if_mirrored(result, result.stimulated_point[0], "the stimulated point")
    if result.coil_field is not None:
        table = _with_field_distances(table, result.coil_field)
    io.write_table(table, folder / "sources.tsv")
    if settings.sources.indices:
        _write_indices(context, folder / "source-indices", notes)
    return notes


def restore(result: Result) -> None:
    assert result.head is not None
    result.sources = io.read_written_table(result.path / "sources.tsv")
    result.stcs = {
        condition: mne.read_source_estimate(result.path / f"{stem}-lh.stc", result.head.subject)
        for condition, stem in result.details["sources"]["maps"].items()
    }
    file_formats.restore_tables(result, "source-indices")


def _main_peaks(context: Context, condition: str, notes: Notes) -> pd.DataFrame:
    evoked = context.result.evokeds[condition]
    try:
        return tep.main_peaks(
            evoked,
            context.settings.tep,
            fill_window=context.fill_window,
            epochs=context.result.epochs,
        )
    except (InsufficientDataError, WindowError) as error:
        notes.omit(f"the sources of the peaks ({condition})", error)
        return pd.DataFrame({"peak": pd.Series(dtype=str), "latency_ms": pd.Series(dtype=float)})


def _assessed(maxima: pd.DataFrame, context: Context, condition: str, notes: Notes) -> pd.DataFrame:
    if maxima.empty:
        return maxima.assign(**UNASSESSED)
    try:
        return assess_peaks(
            maxima,
            context.result.evokeds[condition],
            context.forward,
            context.settings.sources,
            epochs=context.trials_of(condition),
            head=context.head,
            rank=context.rank,
        )
    except InsufficientDataError as error:
        notes.omit(f"the error radius of the sources ({condition})", error)
        return maxima.assign(**UNASSESSED)


def _with_field_distances(maxima: pd.DataFrame, field: CoilField) -> pd.DataFrame:
    """In MNI space, like the radius with which they are to be compared."""
    mni = field.head.mni
    places = mni[maxima["vertex"].to_numpy(int)]
    return maxima.assign(
        field_distance_mm=cdist(places, mni[field.stimulated_region]).min(axis=1).round(1),
        field_peak_distance_mm=cdist(places, mni[[field.peak_vertex]])[:, 0].round(1),
    )


def _write_indices(context: Context, folder: Path, notes: Notes) -> None:
    result, name = context.result, "SCD, SCS and PCI"
    if result.epochs is None:
        notes.omitted[name] = "They need single trials, and the input is an average."
        return
    try:
        indices = source_indices(
            result.epochs,
            context.inverse,
            context.head,
            stimulated_point=result.stimulated_point,
            seed=context.settings.seed,
        )
    except (InsufficientDataError, NonFiniteError, WindowError) as error:
        notes.omit(name, error)
        return
    notes.omitted |= indices.omitted
    tables = {"measures": indices.measures, "source-indices": indices.by_time}
    file_formats.write_tables(
        {k: file_formats.by_condition({"all": v}) for k, v in tables.items()}, folder
    )
