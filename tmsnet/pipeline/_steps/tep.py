"""Peaks and sensor-level measures of each condition."""

from collections import defaultdict
from pathlib import Path

import pandas as pd
import xarray as xr

from tmsnet import io, tep
from tmsnet._core.details import TepDetails
from tmsnet._result import Result
from tmsnet.pipeline._folder import file_formats
from tmsnet.pipeline._folder.store import Notes
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.trust import kept_share_measures, mark_early_peaks, warn_if_mirrored


def compute(context: Context, folder: Path) -> Notes[TepDetails]:
    options, window, notes = context.settings.tep, context.fill_window, Notes(TepDetails())
    peaks, spectra = {}, {}
    tables: dict[str, dict[str, pd.DataFrame]] = defaultdict(dict)
    for condition, evoked in context.result.evokeds.items():
        peaks[condition] = tep.find_peaks(evoked, options, fill_window=window)
        measured = tep.measure_tep(
            evoked,
            context.trials_of(condition),
            options,
            fill_window=window,
            seed=context.settings.seed,
        )
        for name, table in {"measures": measured.measures, **measured.tables}.items():
            tables[name][condition] = table
        if measured.time_frequency is not None:
            spectra[condition] = measured.time_frequency
        if condition == "all":
            notes.details = measured.details
            if site := measured.details.get("site"):  # one site serves every condition
                options = options.model_copy(update={"site": site})
        for name, reason in measured.omitted.items():
            if name not in notes.omitted:
                notes.omitted[name if condition == "all" else f"{name} ({condition})"] = reason
    if (kept := kept_share_measures(context.result)) is not None:
        tables["measures"]["all"] = pd.concat([tables["measures"]["all"], kept], ignore_index=True)
    if context.settings.tep.site != "auto" and "site" in notes.details:
        info = context.result.evoked.info
        x = info["chs"][info.ch_names.index(notes.details["site"])]["loc"][0]
        warn_if_mirrored(context.result, 1e3 * x, "tep.site")
    marked = mark_early_peaks(file_formats.by_condition(peaks), context.result)
    io.write_table(marked, folder / "peaks.tsv")
    file_formats.write_tables(
        {k: file_formats.by_condition(v) for k, v in tables.items()}, folder / "tep"
    )
    if spectra:
        conditions = xr.DataArray(list(spectra), dims="condition", name="condition")
        stacked = xr.concat(list(spectra.values()), conditions, data_vars="all", join="exact")
        file_formats.write_dataset(stacked.astype("float32"), folder / "tep" / "time-frequency.nc")
    return notes


def restore(result: Result) -> None:
    result.peaks = io.read_written_table(result.path / "peaks.tsv")
    file_formats.restore_tables(result, "tep")
    if (path := result.path / "tep" / "time-frequency.nc").exists():
        result.time_frequency = file_formats.read_dataset(path)
