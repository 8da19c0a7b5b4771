"""Power and phase consistency at the site and ROIs, and contrasts at their own error rate."""

from pathlib import Path

import numpy as np
import pandas as pd

from tmsnet import io, stats
from tmsnet._core.details import OscillationDetails
from tmsnet._result import Result
from tmsnet.errors import InputError
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.tep._internal import Grid, condition_maps, places

_TABLE = "contrast-oscillations"


def compute(context: Context, folder: Path) -> Notes[OscillationDetails]:
    result, settings = context.result, context.settings
    notes = Notes[OscillationDetails]({"measured": False, "pairs": []})
    if result.epochs is None or result.connectivity is None:
        return notes  # the TEP's step has said that an average has no time-frequency maps
    site = result.details["tep"].get("site", settings.tep.site)
    tep = settings.tep.model_copy(update={"site": site})
    rois = result.connectivity["roi_trials"].rename(epoch_time="time")
    try:
        grid = Grid(result.epochs, tep.time_frequency, context.fill_window)
        where = places(result.epochs, tep, rois)
    except InputError as error:
        notes.omitted["oscillations at ROIs, and their contrasts"] = str(error)
        return notes
    labels = context.conditions
    trials = {name: np.flatnonzero(labels == name) for name in result.evokeds}
    trials["all"] = np.arange(len(result.epochs))
    file_formats.write_dataset(condition_maps(grid, where, trials), folder / "oscillations.nc")

    pairs, tables = result.details["contrast"]["pairs"], []
    for first, second in pairs:
        assert labels is not None, "a pair of conditions implies labels"
        table = stats.contrast_oscillations(
            result.epochs,
            labels,
            (first, second),
            settings.contrast.model_copy(update={"alpha": settings.contrast.alpha / len(pairs)}),
            tep=tep,
            rois=rois,
            fill_window=context.fill_window,
            seed=settings.seed,
        )
        corrected = table["p_corrected"] * len(pairs)
        tables.append(table.assign(p_corrected=corrected, first=first, second=second))
    notes.details = {"measured": True, "pairs": pairs}
    if tables:
        io.write_table(pd.concat(tables, ignore_index=True), folder / f"{_TABLE}.tsv")
    return notes


def restore(result: Result) -> None:
    if result.details["oscillations"]["measured"]:
        result.oscillations = file_formats.read_dataset(result.path / "oscillations.nc")
    if result.details["oscillations"]["pairs"]:
        result.tables[_TABLE] = io.read_written_table(result.path / f"{_TABLE}.tsv")
