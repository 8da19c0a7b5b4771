"""Links that are, or may be, leaked copies of a stronger one.

A true link from A to B also passes the test from A to any ROI that picks up B, and likewise at the
sender's end. Such a copy repeats the original's delay and timing, more weakly. Clear cases are
withheld. Others could as well be a second link, so they are marked and kept.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tmsnet._core.resampling import runs
from tmsnet.connectivity._models.evoked import zero_lag_covariance
from tmsnet.connectivity._models.series import Series
from tmsnet.connectivity._tables import overlapping
from tmsnet.errors import InputError

# Two ROIs may stand in for each other if they are this close, or this correlated at zero lag.
_NEAR_MM = 40.0
_SHARED_SIGNAL = 0.3
# A clear copy's profile over delay and time is this like the original's, and no larger a share.
_LIKENESS = 0.7
_LARGEST_SHARE = 0.75

Link = tuple[int, int]


@dataclass(frozen=True)
class Copy:
    link: Link
    original: Link
    windows: slice
    """The tested times at which it passed the test."""


def near_rois(centres: ArrayLike | None, n: int) -> np.ndarray:
    """(roi, roi): whether they are neighbours. Without `centres`, none are known to be."""
    if centres is None:
        return np.eye(n, dtype=bool)
    points = np.asarray(centres, dtype=float)
    if points.shape != (n, 3):
        raise InputError(f"centres must be shaped ({n}, 3), not {points.shape}.")
    return np.linalg.norm(points[:, None] - points, axis=2) <= _NEAR_MM


def correlated_rois(series: Series) -> np.ndarray:
    """(roi, roi): whether they share much of their signal at zero lag."""
    trials = series.trials
    ongoing = trials - trials.mean(axis=0) if len(trials) > 1 else trials
    covariance = zero_lag_covariance(ongoing, series.measured)
    power = np.diag(covariance)
    return covariance**2 >= _SHARED_SIGNAL**2 * np.outer(power, power)


def clear_copies(passed: np.ndarray, profiles: np.ndarray, near: np.ndarray) -> list[Copy]:
    """The stretches of links that a stronger link between neighbours explains.

    `passed` is (condition, time, source, target), and `profiles` has a lag before the source. A
    stretch is judged in all conditions together, so that they never differ in a link's name.
    """
    n, kept = len(near), np.asarray(passed.any(axis=0))
    stretches = []
    for cell, windows in runs(kept.reshape(len(kept), -1)):
        link = divmod(cell, n)
        where = passed[:, windows, *link]
        stretches.append((np.mean(profiles[:, windows, :, *link][where] ** 2), link, windows))
    copies = []
    for _, link, windows in sorted(stretches, key=lambda stretch: -stretch[0]):
        during = profiles[:, windows][passed[:, windows, *link]]
        neighbours = product(*(np.flatnonzero(near[end]).tolist() for end in link))
        originals = [
            (source, target)
            for source, target in neighbours
            if kept[windows, source, target].any()
            and _repeats(during[..., *link].ravel(), during[..., source, target].ravel())
        ]
        if originals:
            strongest = max(originals, key=lambda other: np.sum(during[..., *other] ** 2))
            copies.append(Copy(link, strongest, windows))
            kept[windows, *link] = False
    return copies


def _repeats(profile: np.ndarray, original: np.ndarray) -> bool:
    size, original_size = np.linalg.norm(profile), np.linalg.norm(original)
    alike = abs(profile @ original) >= _LIKENESS * size * original_size
    return bool(alike and size <= _LARGEST_SHARE * original_size)


def name_withheld(
    edges: pd.DataFrame, copies: list[Copy], names: list[str], tested_ms: np.ndarray
) -> pd.DataFrame:
    """Add `withheld_copies` to the rows of their originals."""
    named: list[set[str]] = [set() for _ in range(len(edges))]
    for copy in copies:
        source, target = (names[end] for end in copy.original)
        start, stop = tested_ms[copy.windows][[0, -1]]
        rows = (edges["source"] == source) & (edges["target"] == target)
        for row in np.flatnonzero(rows & overlapping(edges, start, stop)):
            named[row].add(" -> ".join(names[end] for end in copy.link))
    return edges.assign(withheld_copies=pd.Series(["; ".join(sorted(n)) for n in named], dtype=str))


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
    return edges.assign(possible_copy_of=pd.Series(originals, dtype=str))
