"""Electrodes that gel has joined, so that they record one signal."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from tmsnet.clean._data.arrays import covariance

# The variance of two channels' difference, over what is usual at their distance. In real resting
# EEG it is 0.004 to 0.035 for a few pairs, the same in each of a person's runs, and seldom under
# 0.1 for others.
_BRIDGED = 0.03
_BRIDGED_LOCALLY = 0.15  # the same, over that of the two against their other neighbours
_N_NEIGHBOURS = 8
_FEW_SAMPLES, _STRICTER = 500, 10  # in so few, two channels can be alike by chance
_FEWEST_SIGNALS = 8  # with fewer independent ones, neighbours can lie on one contour of them all


def bridged_groups(quiet: np.ndarray, sites: np.ndarray, model: np.ndarray) -> list[np.ndarray]:
    """From ongoing EEG (trial, channel, time), and the covariance that a brain gives at `sites`."""
    variances = np.linalg.eigvalsh(covariance(quiet))
    if np.sum(variances > 1e-6 * variances[-1]) < _FEWEST_SIGNALS:
        return []
    own = np.arange(len(sites))[:, None]
    beside = np.argsort(2 * np.eye(len(sites)) - sites @ sites.T)[:, :_N_NEIGHBOURS]
    beside = beside[:, : len(sites) // 2]
    measured = [np.median((quiet[:, near] - quiet).var(axis=2), axis=0) for near in beside.T]
    expected = model[own, own] + model[beside, beside] - 2 * model[own, beside]
    ratios = np.transpose(measured) / np.maximum(expected, 1e-6)
    limit = _BRIDGED / _STRICTER if quiet[:, 0].size < _FEW_SAMPLES else _BRIDGED
    close = ratios < limit * np.median(ratios)
    around = np.ma.median(np.ma.array(ratios, mask=close), axis=1).filled(np.inf)
    joined = np.zeros((len(sites), len(sites)), bool)
    joined[own, beside] = close & (ratios < _BRIDGED_LOCALLY * around[:, None])
    labels = connected_components(joined, directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
