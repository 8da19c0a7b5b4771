"""Where the evoked response went: the regions that it reached, its paths and its flow."""

from pathlib import Path

from tmsnet import io
from tmsnet._result import Result
from tmsnet.connectivity import PropagationResult, analyse_source_propagation
from tmsnet.errors import InsufficientDataError, WindowError
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context

_TABLES = ("regions", "paths", "flow", "graph", "responses")


def compute(context: Context, folder: Path) -> Notes:
    try:
        found = analyse_source_propagation(
            context.data,
            context.forward,
            context.result.rois,
            context.settings.propagation,
            conditions=context.conditions,
            head=context.head,
            rank=context.rank,
            stimulated_point=context.result.stimulated_point,
            fill_window=context.fill_window,
            seed=context.settings.seed,
        )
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
