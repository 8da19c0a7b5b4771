"""The rank of EEG data, which MNE does not track."""

import numpy as np

from tmsnet.clean._data.arrays import covariance

_EMPTY = 1e-11  # of the largest variance: above what single precision leaves, below any noise


def measured_rank(data: np.ndarray) -> int:
    """The number of independent signals in (trial, channel, time) data."""
    variances = np.linalg.eigvalsh(covariance(data))
    return int(np.sum(variances > _EMPTY * variances[-1]))
