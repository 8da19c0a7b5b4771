"""The perturbational complexity index of a binary matrix of significant activity."""

import numpy as np
from numpy.typing import ArrayLike

from tmsnet.errors import InputError

# The entropy of a matrix with 1% ones. Below it the normalisation makes a few specks look complex.
MIN_ENTROPY = 0.08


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
    from tmsnet.source._lempel_ziv import count_words  # numba is slow to load

    return count_words(np.ascontiguousarray(_binary(matrix).T))


def binary_entropy(matrix: np.ndarray) -> float:
    """In bits, of the share of ones."""
    share = float(matrix.mean())
    return -sum(p * float(np.log2(p)) for p in (share, 1 - share) if p > 0)


def _binary(matrix: ArrayLike) -> np.ndarray:
    values = np.asarray(matrix)
    if values.ndim != 2 or values.size == 0 or not np.isin(values, (0, 1)).all():
        raise InputError("Complexity needs a (source, time) matrix that holds only 0 and 1.")
    return values.astype(np.int8)
