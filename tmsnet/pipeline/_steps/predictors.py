"""A column of the trial table as a predictor of the EEG, and what must be held fixed beside it."""

import numpy as np
import pandas as pd

from tmsnet._core.options import suggest
from tmsnet.emg import EmgOptions
from tmsnet.errors import SettingsError
from tmsnet.io._internal import column_key

MOST_CONDITIONS = 12

_STIMULUS = ("file", "marker", "trial_type", "intensity", "isi_ms")
_FLOOR = 0.2  # of the threshold: smaller amplitudes are noise, and a table may give them as 0


def find_column(trials: pd.DataFrame, name: str) -> str | None:
    """The column that `name` means, as spelt in `trials.tsv` or in the user's own table."""
    return next((key for key in (name, column_key(name)) if key in trials), None)


def numeric_column(trials: pd.DataFrame, name: str, setting: str) -> str:
    numeric = [key for key in trials.select_dtypes("number") if trials[key].notna().any()]
    if (column := find_column(trials[numeric], name)) is None:
        raise SettingsError(
            f"{setting} names '{name}', which is no column of numbers in the trial table "
            f"(files.trials or events.tsv). {suggest(name, numeric)}"
        )
    return column


def predictor(
    trials: pd.DataFrame, column: str, options: EmgOptions, strata: pd.Series | None
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each trial's value, and its covariates: the stimulus, `strata` and pre-activation.

    An MEP's size is taken as its log to base 2, so that one unit is a doubling.
    """
    values = trials[column].astype(float)
    tense = trials.get("preactivated", pd.Series(False, trials.index)).astype(float).fillna(0)
    if column == "mep_uv":
        values = np.log2(values.clip(lower=_FLOOR * options.threshold_uv))
        values = values.mask((tense == 1) & options.exclude_preactivated)
    held = {name: _as_labels(trials[name]) for name in _STIMULUS if name in trials}
    if strata is not None:
        held["condition"] = _as_labels(strata)
    if "intensity" in held and held["intensity"].nunique() > MOST_CONDITIONS:
        held["intensity"] = trials["intensity"].astype(float)
    held = {
        name: labels
        for name, labels in held.items()
        if name != column
        and (labels.dtype == float or labels.nunique() <= MOST_CONDITIONS)
        and values.groupby(labels).nunique().max() > 1  # else it is the value by another name
    }
    if column not in ("background_uv", "preactivated"):
        background = trials.get("background_uv", pd.Series(np.nan, trials.index)).astype(float)
        level = np.log(background.where(background > 0))
        held["pre-activation"] = level.fillna(level.median()) if level.notna().any() else tense
    varying = {name: labels for name, labels in held.items() if labels.nunique() > 1}
    return values.to_numpy(), pd.DataFrame(varying, trials.index)


def _as_labels(column: pd.Series) -> pd.Series:
    return column.astype(object).fillna("").map(str).astype(object)
