"""Match the peaks that a TEP has to the conventional sequence N15, P30, N45 and so on.

Fixed search windows misname the peaks of a response that is early or late as a whole. So the
sequence is matched at once, in order, under a common stretch of its latencies.
"""

import numpy as np
import pandas as pd

# Distances are logarithms of latency ratios, since later peaks vary more.
_REACH = np.log(1.45)  # from the stretched latency
_MAX_DISTANCE = np.log(1.6)  # from the nominal latency
_LOG_STRETCHES = np.linspace(-0.3, 0.3, 13)
_STRETCH_COST = 3.0  # the share of the score lost per squared log stretch
_HINT_WEIGHT = 0.25


def polarity(name: str) -> int:
    return 1 if name.startswith("P") else -1


def nominal_latency_ms(name: str) -> float:
    return float(name[1:])


def name_peaks(found: pd.DataFrame, names: tuple[str, ...]) -> dict[str, int]:
    """The row of `found` for each name that has one.

    `found` is in order of `latency_ms`, with each peak's `prominence`, its `sign` (0 if it has
    none) and a `hint` at its sign between -1 and 1.
    """
    if found.empty:
        return {}
    signs = np.array([[polarity(name)] for name in names])
    nominal = np.array([[nominal_latency_ms(name)] for name in names])
    distance = np.log(found["latency_ms"].to_numpy() / nominal)
    worth = np.sqrt(found["prominence"].to_numpy() / found["prominence"].max())
    worth = worth * (1 + _HINT_WEIGHT * signs * found["hint"].to_numpy())
    worth[(found["sign"].to_numpy() == -signs) | (np.abs(distance) > _MAX_DISTANCE)] = 0

    matchings = []
    for stretch in _LOG_STRETCHES:
        score, pairs = _best_ordered_pairs(worth * (1 - ((distance - stretch) / _REACH) ** 2))
        matchings.append((score * (1 - _STRETCH_COST * stretch**2), pairs))
    return {names[name]: row for name, row in max(matchings)[1]}


def _best_ordered_pairs(gain: np.ndarray) -> tuple[float, list[tuple[int, int]]]:
    """The (row, column) pairs, rising in both, with the largest total gain."""
    total = np.zeros((gain.shape[0] + 1, gain.shape[1] + 1))
    for row, gains in enumerate(gain):
        best_here = np.maximum(total[row, 1:], total[row, :-1] + gains)
        total[row + 1, 1:] = np.maximum.accumulate(best_here)
    pairs = []
    row, column = gain.shape
    while row and column:
        if total[row, column] == total[row - 1, column]:
            row -= 1
        elif total[row, column] == total[row, column - 1]:
            column -= 1
        else:
            row, column = row - 1, column - 1
            pairs.append((row, column))
    return float(total[-1, -1]), pairs[::-1]
