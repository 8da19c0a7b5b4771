"""Match the rows of a separate EMG file or table to the trials of the EEG, or refuse."""

import numpy as np
import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet.emg._clocks import best_matchings, nearest
from tmsnet.emg._options import EmgOptions
from tmsnet.emg._trials import has_numbers, numbers
from tmsnet.errors import InputError, InsufficientDataError

_MIN_PAIRS = 5  # fewer can agree by chance
_REMEDY = (
    "Give a table with one row for each of the EEG's pulses, in order and without onset_s, with "
    "n/a where a value is missing."
)


def align_trials(
    eeg_trials: pd.DataFrame, other: pd.DataFrame, options: EmgOptions | None = None
) -> pd.DataFrame:
    """Match the rows of a separate EMG file or table to the EEG's pulses.

    Rows are matched by `onset_s` if both tables have it, whatever the clocks' offset and drift;
    else by `trial`; else by order, if the counts agree.

    Parameters
    ----------
    eeg_trials
        A row for every pulse, with `trial` (counted from 0) and, if known, `onset_s` (s).
    other
        The rows to match, with any columns.
    options
        `align_tolerance_ms` and `same_clock`.

    Returns
    -------
    pandas.DataFrame
        The rows of `other`, one for each of `eeg_trials`, with the EEG's `trial` and `onset_s`, and
        missing values where no row matched. `attrs["alignment"]` says how the rows were matched.

    Raises
    ------
    InsufficientDataError
        If a table has no rows.
    InputError
        If the match is in doubt, as when pulses at regular intervals are missing from one end.
    """
    options = options or EmgOptions()
    if not len(eeg_trials) or not len(other):
        raise InsufficientDataError("A table without rows cannot be aligned.")
    trials = numbers(eeg_trials, "trial")
    if has_numbers(eeg_trials, "onset_s") and has_numbers(other, "onset_s"):
        rows, how = _by_time(eeg_trials, other, options)
    elif has_numbers(other, "trial") and not _only_counts_rows(other, trials):
        rows, how = _by_number(trials, other), "by trial number"
    elif len(other) == len(trials):
        rows, how = np.arange(len(trials)), "in order, as the counts agree and there are no times"
    else:
        raise InputError(
            f"The EEG has {len(trials)} pulses but the EMG or table has {len(other)}, and there "
            f"are no times by which to match them. Add each pulse's time as onset_s. Or: {_REMEDY}"
        )

    n_matched = int(np.sum(rows >= 0))
    sentence = f"{n_matched} of the EEG's {len(trials)} pulses were matched {how}."
    if n_matched < max(len(trials), len(other)):
        warn(
            "trial-matching",
            f"{sentence} Left without a partner: {len(trials) - n_matched} in the EEG and "
            f"{len(other) - n_matched} in the EMG or table.",
        )
    aligned = _take_rows(eeg_trials, other, rows)
    aligned.attrs["alignment"] = sentence
    return aligned


def _take_rows(eeg_trials: pd.DataFrame, other: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    keys = [key for key in ("trial", "onset_s") if key in eeg_trials]
    values = other.drop(columns=["trial", "onset_s"], errors="ignore").reset_index(drop=True)
    if (rows < 0).any():
        values = values.astype(dict.fromkeys(values.select_dtypes(bool), "boolean"))
    values = values.reindex(rows).set_axis(eeg_trials.index)
    if "condition" in values:
        values["condition"] = values["condition"].astype(object).fillna("").astype(str)
    return pd.concat([eeg_trials[keys], values], axis=1)


def _only_counts_rows(other: pd.DataFrame, trials: np.ndarray) -> bool:
    """Whether `trial` just counts the table's own rows, and so says nothing of what is missing."""
    own = np.sort(numbers(other, "trial"))
    return own[0] in (0, 1) and bool((np.diff(own) == 1).all()) and set(own) != set(trials)


def _by_number(trials: np.ndarray, other: pd.DataFrame) -> np.ndarray:
    own = pd.Index(numbers(other, "trial"))
    if own.has_duplicates or own.hasnans:
        raise InputError("Each row of the table needs a trial number of its own.")
    if len(unknown := own.difference(pd.Index(trials))):
        raise InputError(
            f"The table lists trial {unknown[0]:g}, but the EEG's trials run from "
            f"{trials.min():g} to {trials.max():g}. Trials are counted from 0."
        )
    return own.get_indexer(trials)


def _sorted_times(table: pd.DataFrame, whose: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have a time, in order of time, and those times."""
    times = numbers(table, "onset_s")
    rows = np.argsort(times, kind="stable")[: np.sum(~np.isnan(times))]
    if (np.diff(times[rows]) == 0).any():
        raise InputError(f"Two rows of {whose} have the same onset_s. {_REMEDY}")
    return rows, times[rows]


def _by_time(
    eeg_trials: pd.DataFrame, other: pd.DataFrame, options: EmgOptions
) -> tuple[np.ndarray, str]:
    tolerance = options.align_tolerance_ms / 1e3
    eeg_rows, eeg = _sorted_times(eeg_trials, "the EEG's trials")
    other_rows, times = _sorted_times(other, "the EMG or table")
    if options.same_clock or _numbers_confirm_clock(eeg_trials, other, tolerance):
        matching, how = nearest(eeg, times, tolerance), "by time, on the same clock"
        if np.sum(matching >= 0) < min(len(eeg), len(times)) / 2:
            raise InputError(
                f"emg.same_clock is set, but only {np.sum(matching >= 0)} pulses have the same "
                f"time in both, within {options.align_tolerance_ms:g} ms. Unset it."
            )
    elif len(eeg) == len(times) and _intervals_agree(eeg, times, tolerance):
        matching, how = np.arange(len(eeg)), "in order, as their intervals agree"
    else:
        matching = _across_clocks(eeg, times, tolerance)
        first = np.argmax(matching >= 0)
        how = f"by time, with the other clock at {times[matching[first]] - eeg[first]:+.3f} s"
    rows = np.full(len(eeg_trials), -1)
    rows[eeg_rows[matching >= 0]] = other_rows[matching[matching >= 0]]
    return rows, how


def _numbers_confirm_clock(eeg_trials: pd.DataFrame, other: pd.DataFrame, tolerance: float) -> bool:
    """Whether the table has the EEG's own trial numbers and times, as an edited trials.tsv has."""
    trials = numbers(eeg_trials, "trial")
    if not has_numbers(other, "trial") or _only_counts_rows(other, trials):
        return False
    expected = pd.Series(numbers(eeg_trials, "onset_s"), trials).reindex(numbers(other, "trial"))
    return bool((np.abs(expected.to_numpy() - numbers(other, "onset_s")) <= tolerance).all())


def _intervals_agree(eeg: np.ndarray, times: np.ndarray, tolerance: float) -> bool:
    """Whether two equally long lists match in order, if need be across jumps between runs."""
    own, others = np.diff(eeg), np.diff(times)
    agree = np.abs(own - others) <= 2 * tolerance
    if agree.all():
        if len(own) > 1 and not _off_the_beat(own, tolerance).any():
            warn(
                "trial-matching",
                "The pulses came at regular intervals, so the match between EEG and EMG rests on "
                "both having recorded the same first and last pulse. Check that they did.",
            )
        return True
    # A jump is safe to cross only if the intervals would have shown a shift on either side of it.
    runs = np.split(np.arange(len(own)), np.flatnonzero(~agree))
    return all(
        agree[run].sum() >= _MIN_PAIRS
        and np.mean(np.abs(np.diff(own[run][agree[run]])) > 4 * tolerance) >= 0.5
        for run in runs
    )


def _across_clocks(eeg: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    matching, rival = best_matchings(eeg, times, tolerance)
    n_pairs, shorter = int(np.sum(matching >= 0)), min(len(eeg), len(times))
    counts = f"The EEG has {len(eeg)} pulses and the EMG or table has {len(times)}"
    if n_pairs < max(_MIN_PAIRS, shorter / 2):
        raise InputError(
            f"{counts}, and their times do not fit together: at best {n_pairs} agree within "
            f"{tolerance * 1e3:g} ms. Check that both are from the same run and that onset_s is in "
            f"seconds, or raise emg.align_tolerance_ms. Or: {_REMEDY}"
        )
    lead = n_pairs - rival
    if lead <= shorter - n_pairs or (lead <= 2 and not _share_a_pause(eeg, matching, tolerance)):
        raise InputError(
            f"{counts}. Their intervals are too regular to tell which are missing: one shift "
            f"matches {n_pairs} pulses and another {rival}. If both count time from the same "
            f"moment, set emg.same_clock. Or: {_REMEDY}"
        )
    return matching


def _share_a_pause(eeg: np.ndarray, matching: np.ndarray, tolerance: float) -> bool:
    """Whether both lists have the same unusual interval, which pins them together."""
    in_both = (matching[:-1] >= 0) & (np.diff(matching) == 1)
    return bool((in_both & _off_the_beat(np.diff(eeg), tolerance)).any())


def _off_the_beat(intervals: np.ndarray, tolerance: float) -> np.ndarray:
    """Which intervals are no multiple of the usual one, as those across a missed pulse are."""
    usual = np.median(intervals)
    return np.abs(intervals - usual * np.round(intervals / usual)) > 4 * tolerance
