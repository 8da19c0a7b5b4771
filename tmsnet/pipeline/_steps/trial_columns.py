"""The user's own columns of the trial table. Part of the step `conditions`."""

import mne
import numpy as np
import pandas as pd

from tmsnet import io
from tmsnet._core.factors import LABELS
from tmsnet.io._internal import sidecar_events
from tmsnet.pipeline._inputs import input_paths
from tmsnet.pipeline._steps.context import Context
from tmsnet.pipeline._steps.predictors import MOST_CONDITIONS
from tmsnet.pipeline._warnings import silenced

_REACH_S = 0.05  # an event this near a pulse is that pulse's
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
    """`trial`, and the columns of the BIDS `events.tsv` at each pulse."""
    paths = input_paths(context.recording)
    tables = [sidecar_events(path) for path in paths]
    if all(table is None for table in tables) or pulses["onset_s"].isna().all():
        return None
    starts = [0.0]
    for path in paths[:-1]:
        with silenced():
            run = io.read_recording(path, context.settings.input)
        if not isinstance(run, mne.io.BaseRaw):
            return None  # its events count time in a recording that is no longer there
        starts.append(starts[-1] + run.duration)
    parts = {start: t for start, t in zip(starts, tables, strict=True) if t is not None}
    events = pd.concat(parts, names=["start", None])
    times = events["onset"].to_numpy() + events.index.get_level_values("start").to_numpy()
    rows = _rows_at_pulses(events.reset_index(drop=True), times, pulses)
    if "condition" in rows:
        labels = rows["condition"].map("{:g}".format if rows["condition"].dtype == float else str)
        rows["condition"] = labels.where(rows["condition"].notna(), "")
    unfit = {"condition"} if rows.get("condition", pd.Series()).nunique() not in _USABLE else set()
    measured = context.result.emg is not None or context.settings.files.emg
    rows = renamed_apart(
        rows, "event", {"trial", "onset_s", *unfit, *(_OF_MEPS if measured else ())}
    )
    empty = [name for name in _NUMBERS if name in rows and rows[name].isna().all()]
    return rows.drop(columns=empty).assign(trial=pulses["trial"].to_numpy())


def _rows_at_pulses(events: pd.DataFrame, times: np.ndarray, pulses: pd.DataFrame) -> pd.DataFrame:
    """A pulse can have several rows. Each cell comes from the first of them that fills it.

    The row that gave the pulse its marker comes first, then others at the pulse, and then those
    that last over it, such as a block's.
    """
    lengths = pd.to_numeric(events.get("duration", pd.Series(0, events.index)), errors="coerce")
    kinds = events.get("trial_type", pd.Series("", events.index)).to_numpy()
    leads = pulses.get("isi_ms", pd.Series(0, pulses.index)).fillna(0) / 1e3
    own, found = [], []
    for number, (onset, marker, lead) in enumerate(
        zip(pulses["onset_s"], pulses["marker"], leads, strict=True)
    ):
        gap = np.minimum(np.abs(times - onset), np.abs(times - onset + lead))
        near = gap <= _REACH_S
        rows = np.flatnonzero(near | ((times < onset) & (times + lengths.to_numpy() > onset)))
        rows = rows[np.lexsort((gap[rows], kinds[rows] != marker, ~near[rows]))]
        own += [number] * len(rows)
        found += rows.tolist()
    return events.iloc[found].groupby(np.array(own, int)).first().reindex(range(len(pulses)))
