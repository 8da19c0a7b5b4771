"""A worker's second task: measure one finished recording on the study's common montage."""

from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from tmsnet import emg
from tmsnet._core.user_code import import_afresh
from tmsnet.connectivity import PropagationResult
from tmsnet.connectivity._internal import MIN_TRIALS
from tmsnet.errors import InsufficientDataError, WindowError
from tmsnet.group._internal import (
    FAMILIES,
    CommonMontage,
    Recording,
    measure_conditions,
    mirrored_channel,
)
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.provenance import read_provenance, step_key
from tmsnet.pipeline._folder.store import Notes, ResultStore
from tmsnet.pipeline._recording import load_recording
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.propagation import follow
from tmsnet.pipeline._warnings import silenced
from tmsnet.source import make_roi_filter, source_indices
from tmsnet.tep._internal import recorded_measures

MEASURES_FILE = "measures.npz"
SHARED_SECTIONS = ("tep", "sources", "rois", "propagation", "connectivity", "seed")
"""These come from the study, whatever a recording's own settings: its results must compare."""

_STEPS_USED = ("clean", "conditions", "tep", "head", "coregistration")


def measure_recording(
    folder: str,
    out: str,
    settings: Settings,
    frame: dict[str, Any],
    mirrored: bool,
    force: bool = False,
) -> None:
    """Write `measures.npz` into `out`, unless it is there from the same result and montage."""
    provenance = read_provenance(Path(folder))
    provenance["steps"] = {n: step for n, step in provenance["steps"].items() if n in _STEPS_USED}
    steps = [step["key"] for step in provenance["steps"].values()]
    chosen = settings.model_dump(mode="json", include=set(SHARED_SECTIONS))
    group = settings.group
    key = step_key(steps, chosen, frame, mirrored, group.band, group.min_trials, list(FAMILIES))

    def compute(scratch: Path) -> Notes:
        import_afresh(settings.tep.extra_measures, settings.files.code)
        context = Context(folder, settings, load_recording(Path(folder), provenance))
        return _measure(context, CommonMontage(**frame), mirrored, scratch)

    with ResultStore(
        out, kind="group measures", plan={"measures": key}, inputs={}, force=force
    ) as store:
        store.step("measures", compute)


def _measure(context: Context, common: CommonMontage, mirrored: bool, scratch: Path) -> Notes:
    settings, notes = context.settings, Notes[dict[str, object]]({})
    data, roi_filter = common.conform(context.data), None
    has_trials = context.result.epochs is not None
    # An average gets no ROIs among recordings that have trials.
    if common.rois and (has_trials or not common.n_trials):
        roi_filter = make_roi_filter(
            data,
            context.forward,
            common.own_rois(mirrored=mirrored),
            settings.rois,
            head=context.result.head,
            inverse=context.inverse,
            rank=context.rank,
        )
    inverse = context.inverse if common.has_sources else None
    measures = _own_measures(context, mirrored)
    recording = Recording(
        data, measures, inverse, roi_filter, common, mirrored, settings.group,
        settings.tep, settings.connectivity, settings.seed, notes.omit,
        propagation=_propagation(context, data, common, mirrored, notes),
        meps=_meps(context, mirrored),
        indices=partial(_indices, context) if has_trials and common.has_indices else None,
    )  # fmt: skip
    labels = context.data.metadata["condition"] if has_trials else pd.Series(dtype=str)
    arrays, notes.details["n_trials"] = measure_conditions(recording, labels)
    np.savez(scratch / MEASURES_FILE, **arrays)
    return notes


def _own_measures(context: Context, mirrored: bool) -> pd.DataFrame:
    """The recording's `measures.tsv`, or those measures again if the study's site is another."""
    result, options = context.result, context.settings.tep
    site = (mirrored and mirrored_channel(options.site)) or options.site
    assert result.measures is not None
    if result.epochs is None or site in ("auto", result.details["tep"].get("site")):
        return result.measures
    options = options.model_copy(update={"site": site})
    with silenced():
        found = {
            name: recorded_measures(evoked, context.trials_of(name), options, context.fill_window)
            for name, evoked in result.evokeds.items()
        }
    return file_formats.by_condition(found)


def _propagation(
    context: Context,
    data: mne.BaseEpochs | mne.Evoked,
    common: CommonMontage,
    mirrored: bool,
    notes: Notes,
) -> PropagationResult | None:
    """Averages have no equal trial counts, and so take no part."""
    if not common.rois or context.result.epochs is None or len(data) < MIN_TRIALS:
        return None
    options = context.settings.propagation.model_copy(update={"bands_hz": {}})
    try:
        return follow(
            context, data, common.own_rois(mirrored=mirrored), options, common.fill_window
        )
    except (InsufficientDataError, WindowError) as error:
        notes.omit("its propagation at the group level", error)
        return None


def _meps(context: Context, mirrored: bool) -> dict[str, pd.Series]:
    """Of all pulses, whatever became of their EEG, and of each condition that the user set."""
    trials, details = context.result.trials, context.result.details["conditions"]
    if trials is None or not trials["mep_uv"].notna().any():
        return {}
    parts = {"all": trials}
    if not {"mep", "mep-size", "mep_uv"} & set(details.get("by", "").split("/")):
        parts = {str(name): rows for name, rows in trials.groupby("condition")} | parts
    with silenced():  # the recording has warned of these trials
        found = {n: emg.measure_excitability(t, context.settings.emg) for n, t in parts.items()}
    return {name: mep_values(own.measures, mirrored=mirrored) for name, own in found.items()}


def mep_values(measures: pd.DataFrame, *, mirrored: bool) -> pd.Series:
    """By name. A map's positions are the navigator's, and cannot be mirrored."""
    values = measures.set_index("measure")["value"].astype(float)
    places = [name for name in values.index if name.endswith(("_x_mm", "_y_mm", "_z_mm"))]
    return values.drop(places) if mirrored else values


def _indices(context: Context, epochs: mne.BaseEpochs) -> pd.Series:
    point, seed = context.result.stimulated_point, context.settings.seed
    found = source_indices(epochs, context.inverse, context.head, stimulated_point=point, seed=seed)
    return found.measures.set_index("measure")["value"]
