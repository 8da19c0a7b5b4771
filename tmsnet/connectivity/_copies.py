"""Links that may be copies of a stronger one.

A true link from A to B also passes the test from A to any ROI that picks up B, and likewise at the
sender's end. The data cannot tell such a copy from a second link, so it is marked and kept.
"""

import logging

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tmsnet.errors import InputError

from ._evoked import zero_lag_covariance
from ._series import Series

logger = logging.getLogger(__name__)

# Two ROIs may stand in for each other if they are this close, or this correlated at zero lag.
_NEAR_MM = 40.0
_SHARED_SIGNAL = 0.3


def similar_rois(series: Series, centres: ArrayLike | None) -> np.ndarray:
    """(roi, roi): whether one may pick up the other's source."""
    trials = series.trials
    ongoing = trials - trials.mean(axis=0) if len(trials) > 1 else trials
    covariance = zero_lag_covariance(ongoing, series.measured)
    power = np.diag(covariance)
    similar = covariance**2 >= _SHARED_SIGNAL**2 * np.outer(power, power)
    if centres is None:
        return similar
    points = np.asarray(centres, dtype=float)
    if points.shape != (len(power), 3):
        raise InputError(f"centres must be shaped ({len(power)}, 3), not {points.shape}.")
    return similar | (np.linalg.norm(points[:, None] - points, axis=2) <= _NEAR_MM)


def mark_copies(edges: pd.DataFrame, names: list[str], similar: np.ndarray) -> pd.DataFrame:
    """Add `possible_copy_of`: the strongest simultaneous link between the same or similar ROIs."""
    sources, targets = (pd.Index(names).get_indexer(edges[end]) for end in ("source", "target"))
    condition, start, stop, strength = (
        edges[column].to_numpy() for column in ("condition", "start_ms", "stop_ms", "strength")
    )
    links = (edges["source"] + " -> " + edges["target"]).to_numpy()
    originals = []
    for row, middle in enumerate((start + stop) / 2):
        candidates = (condition == condition[row]) & (start <= middle) & (stop >= middle)
        candidates &= similar[sources[row], sources] & similar[targets[row], targets]
        strongest = np.argmax(np.where(candidates, strength, -1))
        originals.append("" if strongest == row else links[strongest])
    if any(originals):
        logger.warning(
            "Some significant links coincide with a stronger one between nearly the same places, "
            "and may be copies of it. The edges' column possible_copy_of names it."
        )
    return edges.assign(possible_copy_of=pd.Series(originals, dtype=str))
