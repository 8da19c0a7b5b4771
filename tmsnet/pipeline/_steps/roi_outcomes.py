"""The outcomes again with those at ROIs among them, since all are corrected as one family."""

from dataclasses import replace
from pathlib import Path

from tmsnet._core.options import suggest
from tmsnet._result import Result
from tmsnet.errors import InsufficientDataError
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.outcomes import at_channels, write_outcomes
from tmsnet.tep._internal import as_trials, take_outcome

FOLDER = "outcomes/with-rois"


def compute(context: Context, folder: Path) -> Notes:
    result, outcomes, notes = (
        context.result,
        context.settings.outcomes,
        Notes[dict[str, object]]({}),
    )
    if not any(outcome.roi for outcome in outcomes):
        return notes
    assert result.connectivity is not None
    series = result.connectivity["roi_series" if result.epochs is None else "roi_trials"]
    names, unit = series["roi"].values.tolist(), series.attrs["unit"]
    eeg = replace(as_trials(context.data), data=series.values, names=names)
    from_peaks = result.details["connectivity"]["rois"]["choice"] in ("peaks", "field")
    found = at_channels(context, notes)
    for outcome in outcomes:
        if outcome.roi is None:
            continue
        try:
            if from_peaks and outcome.roi not in names:
                raise InsufficientDataError(
                    f"The peaks of this recording gave no ROI '{outcome.roi}'. "
                    f"{suggest(outcome.roi, names)} To plan an outcome, fix the ROIs with --rois."
                )
            found.append(
                take_outcome(outcome, eeg, context.settings.tep, context.fill_window, unit)
            )
        except InsufficientDataError as error:
            notes.omit(f"the outcome '{outcome.name}'", error)
    order = [outcome.name for outcome in outcomes]
    found.sort(key=lambda measured: order.index(measured.outcome.name))
    write_outcomes(context, found, folder / FOLDER)
    return notes


def restore(result: Result) -> None:
    file_formats.restore_tables(result, FOLDER)
