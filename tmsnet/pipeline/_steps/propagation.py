"""Where the evoked response went: the regions that it reached, its paths and its flow."""

from collections.abc import Sequence
from pathlib import Path

import mne

from tmsnet import io
from tmsnet._result import Result
from tmsnet.connectivity import PropagationOptions, PropagationResult, analyse_source_propagation
from tmsnet.errors import InsufficientDataError, WindowError
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.source import Roi
from tmsnet.source._internal import STIMULATED

_TABLES = ("regions", "paths", "flow", "graph", "responses")


def follow(
    context: Context,
    data: mne.BaseEpochs | mne.Evoked,
    rois: Sequence[Roi],
    options: PropagationOptions,
    fill_window: tuple[float, float] | None,
) -> PropagationResult:
    """The analysis of a recording's trials, in its head. A study gives its own ROIs and times."""
    point = context.result.stimulated_point
    if point is None:
        point = next((roi.centre for roi in rois if roi.name == STIMULATED), None)
    return analyse_source_propagation(
        data,
        context.forward,
        rois,
        options,
        conditions=context.conditions,
        head=context.head,
        rank=context.rank,
        stimulated_point=point,
        fill_window=fill_window,
        seed=context.settings.seed,
    )


def compute(context: Context, folder: Path) -> Notes:
    rois, options = context.result.rois, context.settings.propagation
    try:
        found = follow(context, context.data, rois, options, context.fill_window)
    except (InsufficientDataError, WindowError) as error:
        notes = Notes[dict]({})
        notes.omit("the response's propagation", error)
        return notes
    folder /= "propagation"
    file_formats.write_tables({name: getattr(found, name) for name in _TABLES}, folder)
    file_formats.write_dataset(found.dataset, folder / "propagation.nc")
    return Notes(found.details, found.omitted)


def restore(result: Result) -> None:
    if details := result.details["propagation"]:
        folder = result.path / "propagation"
        result.propagation = PropagationResult(
            **{name: io.read_written_table(folder / f"{name}.tsv") for name in _TABLES},
            dataset=file_formats.read_dataset(folder / "propagation.nc"),
            details=details,
            omitted=result.provenance["steps"]["propagation"]["omitted"],
        )
