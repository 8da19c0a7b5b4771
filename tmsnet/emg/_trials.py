"""Tables of trials with MEP amplitudes: their checks, and the split into conditions."""

import numpy as np
import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet.emg._options import EmgOptions
from tmsnet.errors import InputError, InsufficientDataError, NonFiniteError

_LARGEST_PLAUSIBLE_UV = 50_000.0
_SMALLEST_PLAUSIBLE_UV = 1.0


def label_trials(table: pd.DataFrame, options: EmgOptions | None = None) -> pd.DataFrame:
    """Split trials into those with an MEP and those without.

    Parameters
    ----------
    table
        A row for each trial, with `mep_uv` (peak to peak, µV) and, if known, `preactivated`.
    options
        The MEP's `threshold_uv`, and `exclude_preactivated`.

    Returns
    -------
    pandas.DataFrame
        A copy, with `condition` set to `mep` or `no-mep`. It is empty where the amplitude is
        missing and, with `options.exclude_preactivated`, where `preactivated` is true.

    Raises
    ------
    InputError
        If there are no rows, or `mep_uv` is absent, not numeric, negative or all missing.
    """
    options = options or EmgOptions()
    amplitude = _amplitudes(table)
    if not _SMALLEST_PLAUSIBLE_UV < np.nanmax(amplitude) < _LARGEST_PLAUSIBLE_UV:
        warn(
            "mep-unreliable",
            f"The largest MEP is {np.nanmax(amplitude):.3g} µV, which is not plausible for surface "
            "EMG. Check the unit of the data.",
        )
    condition = np.where(amplitude >= options.threshold_uv, "mep", "no-mep")
    condition[np.isnan(amplitude) | (options.exclude_preactivated & _preactivated(table))] = ""
    return table.assign(condition=condition)


def usable_trials(
    table: pd.DataFrame, options: EmgOptions, *, at_rest: bool = False
) -> pd.DataFrame:
    """The rows that count, with `mep_uv` as floats and a column `responds`."""
    amplitude = _amplitudes(table)
    left_out = (at_rest or options.exclude_preactivated) & _preactivated(table)
    table = table.assign(mep_uv=amplitude, responds=amplitude >= options.threshold_uv)
    table = table[~(np.isnan(amplitude) | left_out)]
    if table.empty:
        raise InsufficientDataError(
            "Every trial is pre-activated. If the EMG is only noisy, raise emg.preactivation_uv."
        )
    return table


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    """A column as floats, with NaN where a value is missing."""
    if column not in table:
        raise InputError(
            f"The table of trials needs a column '{column}'. It has: "
            f"{', '.join(map(str, table.columns)) or 'none'}."
        )
    try:
        values = table[column].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The column '{column}' must hold numbers: {error}.") from error
    if np.isinf(values).any():
        raise NonFiniteError(f"The column '{column}' holds infinity. Correct or remove that row.")
    return values


def has_numbers(table: pd.DataFrame, *columns: str) -> bool:
    return all(column in table and table[column].notna().any() for column in columns)


def _amplitudes(table: pd.DataFrame) -> np.ndarray:
    amplitude = numbers(table, "mep_uv")
    if not len(amplitude):
        raise InsufficientDataError("The table has no trials.")
    if np.isnan(amplitude).all():
        raise NonFiniteError("No trial has an MEP amplitude: mep_uv is missing in every row.")
    if (amplitude < 0).any():
        raise InputError("mep_uv has negative values, but it must be a peak-to-peak amplitude.")
    return amplitude


def _preactivated(table: pd.DataFrame) -> np.ndarray:
    if "preactivated" not in table:
        return np.zeros(len(table), bool)
    return numbers(table, "preactivated") == 1
