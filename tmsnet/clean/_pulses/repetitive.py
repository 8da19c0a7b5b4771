"""Telling blocks of repetitive stimulation (rTMS, theta bursts) from the trials around them."""

from itertools import pairwise

import numpy as np
import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import runs
from tmsnet.clean._options import PulseOptions
from tmsnet.clean._records import counted

LONGEST_BURST = 0.3  # s; a longer group of pulses is a train
_SLOWEST_RTMS = 1.15  # s between pulses; low-frequency rTMS is given at 0.9 or 1 Hz
_SHORTEST_BLOCK = 5  # pulses at that rate
_BY_CHANCE = 0.001  # how rarely a session's jittered intervals may line up into such a block
_FEWEST_TRIALS = 10  # fewer are test pulses beside the repetitive stimulation, and give no TEP
_FEWEST_MARKED = 3  # unless they alone have markers
_STEADY = 0.02  # the share by which a stimulator's own intervals vary, with samples and clocks
_OTHER_RATE = 1.2  # the ratio by which two protocols' intervals differ at least
_LONGEST_IN_BURST = 0.75  # s between pulses; well short of 1 Hz, where each pulse is a trial


def repetitive_trials(
    table: pd.DataFrame, groups: list[np.ndarray], sfreq: float, options: PulseOptions
) -> np.ndarray:
    """Whether each group of pulses is repetitive stimulation in a session of other trials.

    A session that is all of one kind has none. Where `onset_s` is NaN, only trains are found.
    """
    found = np.zeros(len(groups), bool)
    if options.keep_repetitive:
        return found
    for candidates in (_trains, _fast_runs, _steady_unmarked_runs):
        rows = np.flatnonzero(~found)
        trials = table.iloc[rows].assign(
            n_pulses=[len(groups[row]) for row in rows],
            duration=[np.ptp(groups[row]) / sfreq for row in rows],
            marked=lambda trials: trials["marker_lag_ms"].notna(),
        )
        block = candidates(trials)
        if options.markers:  # a marker of the block's own was named, so the block is wanted
            block &= trials["marker"].isin(trials["marker"][~block]).to_numpy()
        if block.any() and _others_are_the_trials(block, trials["marked"].to_numpy()):
            found[rows[block]] = True
    return found


def _others_are_the_trials(block: np.ndarray, marked: np.ndarray) -> bool:
    n_others = np.sum(~block)
    if not n_others:
        return False
    block_marked, others_marked = marked[block].mean() > 0.5, marked[~block].mean() > 0.5
    if block_marked != others_marked:
        return bool(others_marked and n_others >= _FEWEST_MARKED)
    return bool(n_others >= min(_FEWEST_TRIALS, block.sum()))


def _trains(trials: pd.DataFrame) -> np.ndarray:
    """Long groups with over twice the pulses of the short ones."""
    long = trials["duration"] > LONGEST_BURST
    return np.array(long & (trials["n_pulses"] > 2 * trials["n_pulses"][~long].median()))


def _fast_runs(trials: pd.DataFrame) -> np.ndarray:
    """Runs at about 1 Hz or faster, which the other trials' intervals would not give by chance."""
    fast = np.diff(trials["onset_s"]) <= _SLOWEST_RTMS
    block = np.zeros(len(trials), bool)
    spans = [(start, stop) for start, stop in runs(fast) if stop - start + 1 >= _SHORTEST_BLOCK]
    for start, stop in spans:
        block[start : stop + 1] = True
    elsewhere = fast[~(block[:-1] & block[1:])]
    share = elsewhere.mean() if len(elsewhere) else 1.0
    for start, stop in spans:
        if share > 0.5 or len(fast) * share ** (stop - start) > _BY_CHANCE:
            block[start : stop + 1] = False
    return block


def _steady_unmarked_runs(trials: pd.DataFrame) -> np.ndarray:
    """Runs without markers, at a fixed rate that is not that of the marked trials."""
    marked, intervals = trials["marked"].to_numpy(), np.diff(trials["onset_s"])
    block, usual = np.zeros(len(trials), bool), intervals[marked[:-1] & marked[1:]]
    for start, stop in runs(~marked):
        if len(usual) and stop - start >= _FEWEST_TRIALS:
            low, own, high = np.percentile(intervals[start : stop - 1], [25, 50, 75])
            ratio = max(own / np.median(usual), np.median(usual) / own)
            block[start:stop] = high - low <= _STEADY * own and ratio >= _OTHER_RATE
    return block


def describe_repetitive(table: pd.DataFrame, groups: list[np.ndarray], found: np.ndarray) -> str:
    """Warn of what `repetitive_trials` found, and return a sentence for the methods."""
    n_pulses, spans = sum(len(groups[row]) for row in np.flatnonzero(found)), runs(found)
    summary = (
        f"Repetitive stimulation ({counted(n_pulses, 'pulse')} in "
        f"{counted(len(spans), 'block')}) was left out."
    )
    onset = table["onset_s"].to_numpy()[spans[0][0]]
    where = f" It begins at {onset:.1f} s." if np.isfinite(onset) else ""
    if any(start > 0 and stop < len(found) for start, stop in spans):
        where += " The trials before and after it are pooled, unless conditions tell them apart."
    warn("repetitive-stimulation", summary + where)
    return summary


def split_bursts_advice(groups: list[np.ndarray], sfreq: float) -> str:
    """What to set if the trials seem to be pieces of bursts, or else ""."""
    gaps = np.array([b[0] - a[-1] for a, b in pairwise(groups)]) / sfreq
    within, between = gaps[gaps <= _LONGEST_IN_BURST], gaps[gaps > _LONGEST_IN_BURST]
    if len(between) < 2 or len(within) < max(3, len(between) / 4):
        return ""
    if between.min() < 1.5 * within.max():  # one spread of intervals
        return ""
    return (
        f"The pulses come in bursts, with up to {1e3 * within.max():.0f} ms between two of them, "
        "and these were split into several trials. To make each burst one trial, set "
        f"clean.pulses.group_ms = {10 * np.ceil(100 * within.max() + 0.5):.0f}."
    )
