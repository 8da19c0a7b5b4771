"""A worker's second task: measure one finished recording on the study's common montage."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tmsnet._core.user_code import import_afresh
from tmsnet.group._internal import FAMILIES, CommonMontage, Recording, measure_conditions
from tmsnet.pipeline._folder.provenance import read_provenance, step_key
from tmsnet.pipeline._folder.store import Notes, ResultStore
from tmsnet.pipeline._recording import load_recording
from tmsnet.pipeline._settings import Settings
from tmsnet.pipeline._steps.context import Context
from tmsnet.source import make_roi_filter

MEASURES_FILE = "measures.npz"
SHARED_SECTIONS = ("tep", "sources", "rois", "connectivity", "seed")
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
    assert context.result.measures is not None
    recording = Recording(
        data, context.result.measures, inverse, roi_filter, common, mirrored, settings.group,
        settings.tep, settings.connectivity, settings.seed, notes.omit,
    )  # fmt: skip
    labels = context.data.metadata["condition"] if has_trials else pd.Series(dtype=str)
    arrays, notes.details["n_trials"] = measure_conditions(recording, labels)
    np.savez(scratch / MEASURES_FILE, **arrays)
    return notes
