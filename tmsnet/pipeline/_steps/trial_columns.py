"""The user's own columns of the trial table. Part of the step `conditions`."""

from pathlib import Path

import mne
import pandas as pd

from tmsnet._core.factors import LABELS
from tmsnet.io._internal import column_key, metadata_of, rows_at_pulses, sidecar_events
from tmsnet.pipeline._inputs import Recording, input_paths, open_recording
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.predictors import MOST_CONDITIONS
from tmsnet.pipeline._warnings import silenced

_IDENTITY = ("trial", "onset_s", "marker")  # all cleaned epochs have these
_USABLE = range(2, MOST_CONDITIONS + 1)  # so many labels in `condition` make conditions
# tmsnet writes these, in trials.tsv or beside it in a study's tables.
_OURS = {
    "kept", "reason", "marker", "file", "stratum", "sweep", "coil_shift_mm", "coil_turn_deg",
    "coil_moved", "recording", *LABELS,
}  # fmt: skip
_OF_MEPS = {"mep_uv", "mep_latency_ms", "background_uv", "preactivated"}
_NUMBERS = {*_OF_MEPS, "intensity", "isi_ms", "x_mm", "y_mm", "z_mm"}


def renamed_apart(table: pd.DataFrame, prefix: str, also: set[str] | None = None) -> pd.DataFrame:
    """With `prefix` before each column that would be taken for something that it is not."""
    texts = {name for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    taken = _OURS | (also or set()) | (texts & _NUMBERS)
    return table.rename(columns={name: f"{prefix}_{name}" for name in taken})


def event_columns(context: Context, pulses: pd.DataFrame) -> pd.DataFrame | None:
    """`trial`, and each pulse's columns from a BIDS `events.tsv` or the metadata of epochs."""
    if context.by_file:
        rows = _by_file(context, pulses)
    else:
        rows = _from_metadata(context, pulses)
        rows = _from_events(context, pulses) if rows is None else rows
    if rows is None or rows.columns.empty:
        return None
    if "mep_uv" not in rows and "mep_mv" in rows and rows["mep_mv"].dtype == float:
        rows["mep_uv"] = 1e3 * rows.pop("mep_mv")
    if "condition" in rows:
        labels = rows["condition"].map(lambda x: f"{x:g}" if isinstance(x, float) else str(x))
        rows["condition"] = labels.where(rows["condition"].notna(), "")
    measured = context.result.emg is not None or context.settings.files.emg
    rows = rows.drop(columns=[name for name in _NUMBERS if name in rows and not rows[name].count()])
    unfit = set() if _gives_conditions(rows) else {"condition"}
    rows = renamed_apart(
        rows, "event", {"trial", "onset_s", *unfit, *(_OF_MEPS if measured else ())}
    )
    return rows.assign(trial=pulses["trial"].to_numpy())


def _gives_conditions(rows: pd.DataFrame) -> bool:
    """Labels that only tell of an MEP are an outcome, and are derived from its size again."""
    labels = set(rows.get("condition", ()))
    is_outcome = "mep_uv" in rows and labels <= {"mep", "no-mep", "all", ""}
    return len(labels) in _USABLE and not is_outcome


def _from_metadata(context: Context, pulses: pd.DataFrame) -> pd.DataFrame | None:
    """The cleaned epochs have these columns too, but not for the trials that were dropped."""
    cleaned, recording = context.result.epochs, context.recording
    if cleaned is None or set(cleaned.metadata) <= set(_IDENTITY):
        return None
    if not (isinstance(recording, mne.BaseEpochs) and recording.preload):
        with silenced():
            recording = open_recording(recording, context.settings)
    if not isinstance(recording, mne.BaseEpochs):
        return None
    return _metadata_rows(recording, pulses["trial"])


def _metadata_rows(epochs: mne.BaseEpochs, trials: pd.Series) -> pd.DataFrame:
    table = metadata_of(epochs)
    numbers = table.get("trial")
    if numbers is not None and pd.api.types.is_integer_dtype(numbers) and numbers.is_unique:
        table = table.set_index("trial")  # as cleaning numbers them
    table = table.drop(columns=["onset_s", "marker"], errors="ignore")
    columns: dict[str, pd.Series] = {}
    for name, column in table.items():
        key = column_key(str(name)) or "column"
        while key in columns:
            key += "_"
        columns[key] = _plain(column)
    rows = pd.DataFrame(columns, table.index)
    return rows.reindex(trials.to_numpy()).reset_index(drop=True)


def _plain(column: pd.Series) -> pd.Series:
    """Numbers, truth values or text, as a table's reader gives them."""
    present = column.astype(object).dropna().infer_objects()
    if pd.api.types.is_bool_dtype(present):
        return present.astype("boolean").reindex(column.index)
    if pd.api.types.is_numeric_dtype(present):
        return present.reindex(column.index)
    return present.map(lambda cell: " ".join(str(cell).split())).reindex(column.index)


def _from_events(context: Context, pulses: pd.DataFrame) -> pd.DataFrame | None:
    paths = input_paths(context.recording)
    tables = [sidecar_events(path) for path in paths]
    if all(table is None for table in tables):
        return None
    starts = [0.0]
    for path in paths:
        run = _reopened(path, context)
        if not isinstance(run, mne.io.BaseRaw):
            return None  # the reader of epochs has said why their events do not fit
        starts.append(starts[-1] + run.duration)
    parts = {start: t for start, t in zip(starts, tables, strict=False) if t is not None}
    events = pd.concat(parts, names=["start", None])
    times = events["onset"].to_numpy() + events.index.get_level_values("start").to_numpy()
    return rows_at_pulses(events.reset_index(drop=True), times, pulses)


def _by_file(context: Context, pulses: pd.DataFrame) -> pd.DataFrame | None:
    """The trials' numbers and times run on from file to file."""
    paths = input_paths(context.recording)
    if not paths:
        return None
    parts, first, start = [], 0, 0.0
    for path, (_, own) in zip(paths, pulses.groupby("file", sort=False), strict=True):
        inst = _reopened(path, context)
        rows = pd.DataFrame(index=range(len(own)))
        if isinstance(inst, mne.BaseEpochs):
            rows = _metadata_rows(inst, own["trial"] - first)
            start += (own["onset_s"] - start).fillna(0).max() + 1
        else:
            if (events := sidecar_events(path)) is not None:
                rows = rows_at_pulses(events, events["onset"].to_numpy() + start, own)
            start += inst.duration
        parts.append(rows)
        first = own["trial"].max() + 1
    return pd.concat(parts, ignore_index=True)


def _reopened(path: Path, context: Context) -> Recording:
    with silenced():
        return open_recording(path, context.settings)
