"""Lempel–Ziv words, counted in linear time with a suffix automaton.

Following the automaton's edges from state 0 spells every substring of the text so far. No edge
leads back to state 0, so 0 also stands for "no such edge".
"""

import numpy as np

from tmsnet._core.compiling import kernel

_COLUMN_END = 2  # a third symbol, beside 0 and 1
_SUFFIX, _LONGEST = 3, 4  # a state's row has its edge for each symbol, and then these


@kernel()
def count_words(columns: np.ndarray) -> int:
    """The words in (column, bit) data, as `lempel_ziv` defines them."""
    states = np.zeros((2 * (columns.size + len(columns)) + 1, 5), np.int32)
    states[0, _SUFFIX] = -1
    whole = last = count = 0
    for column in columns:
        state = length = 0
        for bit in column:
            state = states[state, bit]
            length += 1
            whole, last = last + 1, _append(states, np.int64(bit), whole, last + 1)
            if state == 0:
                count += 1
                length = 0
            elif length <= states[states[state, _SUFFIX], _LONGEST]:
                state = states[state, _SUFFIX]  # appending has split the word's state in two
        count += length > 0
        whole, last = last + 1, _append(states, np.int64(_COLUMN_END), whole, last + 1)
    return count


@kernel()
def _append(states: np.ndarray, symbol: int, state: int, whole: int) -> int:
    """Extend the text of `state` to that of the new state `whole`. Returns the last state used."""
    states[whole, _LONGEST] = states[state, _LONGEST] + 1
    while state >= 0 and not states[state, symbol]:
        states[state, symbol] = whole
        state = states[state, _SUFFIX]
    if state < 0:
        return whole
    reached = states[state, symbol]
    if states[reached, _LONGEST] == states[state, _LONGEST] + 1:
        states[whole, _SUFFIX] = reached
        return whole
    split = whole + 1
    for field in range(_LONGEST):
        states[split, field] = states[reached, field]
    states[split, _LONGEST] = states[state, _LONGEST] + 1
    states[whole, _SUFFIX] = states[reached, _SUFFIX] = split
    while state >= 0 and states[state, symbol] == reached:
        states[state, symbol] = split
        state = states[state, _SUFFIX]
    return split
