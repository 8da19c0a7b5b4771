"""The perturbational complexity index of a binary matrix of significant activity."""

import numpy as np
from numpy.typing import ArrayLike

from tmsnet.errors import InputError

# The entropy of a matrix with 1% ones. Below it the normalisation makes a few specks look complex.
MIN_ENTROPY = 0.08
_COLUMN_END = 2


def pci(significant: ArrayLike) -> float:
    """Compute the perturbational complexity index of a matrix of significant activity.

    Parameters
    ----------
    significant
        Booleans, or 0 and 1, shaped (source, time).

    Returns
    -------
    float
        About 1 if the matrix is random, and near 0 if it is stereotyped. As published, it is 0 if
        the matrix's entropy is below 0.08, that is under 1% of ones.

    Raises
    ------
    InputError
        If the matrix is empty, not two-dimensional or not binary.
    """
    matrix = _binary(significant)
    if (entropy := binary_entropy(matrix)) < MIN_ENTROPY:
        return 0.0
    by_activity = matrix[np.argsort(-matrix.sum(axis=1), kind="stable")]
    return float(lempel_ziv(by_activity) * np.log2(matrix.size) / (matrix.size * entropy))


def lempel_ziv(matrix: ArrayLike) -> int:
    """Count the Lempel–Ziv (1976) words in a binary matrix.

    Each column is read from the top. A word grows until it is found neither in an earlier column,
    at any height, nor starting higher up in this one. The end of a column ends its last word.

    Parameters
    ----------
    matrix
        Booleans, or 0 and 1, shaped (source, time).

    Returns
    -------
    int
        The number of words.

    Raises
    ------
    InputError
        If the matrix is empty, not two-dimensional or not binary.
    """
    columns = _binary(matrix).T
    seen = _Substrings(columns.size + len(columns))
    edges, suffix, longest = seen.edges, seen.suffix, seen.longest
    count = 0
    for column in columns.tolist():
        state = length = 0
        for bit in column:
            state = edges[bit][state]
            length += 1
            seen.append(bit)
            if state == 0:
                count += 1
                length = 0
            elif length <= longest[suffix[state]]:
                state = suffix[state]  # appending has split the word's state in two
        count += length > 0
        seen.append(_COLUMN_END)
    return count


def binary_entropy(matrix: np.ndarray) -> float:
    """In bits, of the share of ones."""
    share = float(matrix.mean())
    return -sum(p * float(np.log2(p)) for p in (share, 1 - share) if p > 0)


def _binary(matrix: ArrayLike) -> np.ndarray:
    values = np.asarray(matrix)
    if values.ndim != 2 or values.size == 0 or not np.isin(values, (0, 1)).all():
        raise InputError("Complexity needs a (source, time) matrix that holds only 0 and 1.")
    return values.astype(int)


class _Substrings:
    """A suffix automaton: following `edges` from state 0 spells every substring of the text.

    No edge leads back to state 0, so 0 also stands for "no such edge".
    """

    def __init__(self, length: int) -> None:
        most = 2 * length + 1  # states
        self.edges = [[0] * most for _ in range(3)]
        """By symbol, then by state."""
        self.suffix = [-1] * most
        self.longest = [0] * most
        self._whole = self._last = 0

    def append(self, symbol: int) -> None:
        edges, suffix, longest = self.edges[symbol], self.suffix, self.longest
        state = self._whole
        self._whole = self._last = whole = self._last + 1
        suffix[whole], longest[whole] = 0, longest[state] + 1
        while state >= 0 and not edges[state]:
            edges[state] = whole
            state = suffix[state]
        if state < 0:
            return
        reached = edges[state]
        if longest[reached] == longest[state] + 1:
            suffix[whole] = reached
            return
        self._last = split = whole + 1
        for others in self.edges:
            others[split] = others[reached]
        suffix[split], longest[split] = suffix[reached], longest[state] + 1
        suffix[whole] = suffix[reached] = split
        while state >= 0 and edges[state] == reached:
            edges[state] = split
            state = suffix[state]
