"""Dipoles for the independent waveforms of a response, fitted to their scalp maps together.

The maps span the sources' patterns, in an unknown mixture. As many dipoles as maps are moved in
turn until they span them best (weighted subspace fitting). Errors of the head model grow with the
signal, so they are counted beside the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import mne
import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from tmsnet.head import Head
from tmsnet.source._rois import Roi
from tmsnet.source._sensors import N_PER_HEMISPHERE, lead_field
from tmsnet.source._uncertainty import Grid, head_shift_mm

_SEARCH_GRID = 642  # each hemisphere's first vertices, 10 mm apart
# The share of a map's size by which the head model errs: channel by channel, and smoothly.
_ROUGH_ERROR, _SMOOTH_ERROR = 0.07, 0.2
_PRIOR = 9.0  # a moment's variance over that which fills a map. It bars pairs that cancel.
_MOST_SWEEPS = 5
# Two places can share a waveform. A further dipole must remove this share of the misfit, and
# this many times what the errors leave in one map. It must also be a place of its own.
_FURTHER_SHARE, _FURTHER_MISFIT, _FURTHER_MM = 0.5, 1.0, 35.0
_MOST_FURTHER = 2
# A map stands alone if the dipoles leave this share of it, and this many times its errors.
_UNEXPLAINED, _ALONE_MISFIT = 0.4, 3.0
_LEAST_MISFIT, _LARGEST_MISFIT = 0.7, 6.0  # of one pattern, over what the errors would give
_MIXING = 0.5  # the SD of the share of another pattern that a fitted one may hold
_WIDEST_MM = 45.0


@dataclass(frozen=True)
class Place:
    """Where a scalp map arose."""

    vertex: int
    radius_mm: float
    likelihoods: np.ndarray
    """(roi + 1): of a source in each ROI, and of one outside them all."""


class DipoleModel:
    """The lead field in the data's `basis` (channel, dimension), and the ROIs on it."""

    def __init__(
        self,
        info: mne.Info,
        forward: mne.Forward,
        ch_names: list[str],
        basis: np.ndarray,
        head: Head,
        rois: Sequence[Roi],
    ) -> None:
        self.head, self.basis, self.rois = head, basis, rois
        self.shift_mm = head_shift_mm(head, info)
        self._grid = grid = Grid(head, forward, ch_names, basis)
        rank = basis.shape[1]
        self._errors = _ROUGH_ERROR**2 * np.eye(rank) / rank + _SMOOTH_ERROR**2 * grid.even_activity
        nearest = KDTree(grid.mni)
        outside = ~np.isin(grid.vertices, np.concatenate([roi.vertices for roi in rois]))
        self._members = [nearest.query(head.mni[roi.vertices])[1] for roi in rois]
        self._members.append(np.flatnonzero(outside))
        sizes = [len(roi.vertices) / head.cortex_mask.sum() for roi in rois]
        self.areas = np.array([*sizes, outside.mean()])
        """Of each ROI and of the rest, as shares of the cortex."""
        gains = (basis.T @ lead_field(forward, ch_names, roi.vertices).mean(1) for roi in rois)
        self.roi_patterns = np.column_stack([np.linalg.svd(gain)[0][:, 0] for gain in gains])
        """(dimension, roi): the scalp map that each ROI makes most readily."""

    def fit(self, maps: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Patterns (dimension, dipole) that span the maps, and their dipoles in MNI millimetres.

        `maps` are (dimension, waveform), each with independent noise of covariance `noise`. A
        pattern is the mixture of them that is most like its dipole's, so it holds what the head
        model gets wrong. One that no dipole makes has NaN for its place.
        """
        if not maps.size:
            return maps, np.zeros((0, 3))
        coarse = self._grid.vertices % N_PER_HEMISPHERE < _SEARCH_GRID
        # What one electrode alone records competes with the dipoles, and has no place.
        electrodes = np.pad(self.basis[None], ((0, 2), (0, 0), (0, 0)))
        mni = np.vstack([self._grid.mni[coarse], np.full((len(self.basis), 3), np.nan)])
        scan, whitener = self._scan(
            maps, noise, np.hstack([self._grid.fields[:, coarse], electrodes])
        )
        found, places = _search(scan, mni)
        rest = scan.maps - found @ np.linalg.lstsq(found, scan.maps)[0]
        misfits, mixtures = np.linalg.eigh(rest.T @ rest)
        sizes = np.sum((scan.maps @ mixtures) ** 2, axis=0)
        alone = mixtures[:, misfits > np.maximum(_UNEXPLAINED * sizes, _ALONE_MISFIT * len(maps))]
        patterns = np.linalg.solve(whitener, np.hstack([found, rest @ alone]))
        patterns /= np.linalg.norm(patterns, axis=0)
        # Each pattern takes up its share of what is left, as far as that is not noise.
        moments = np.linalg.lstsq(whitener @ patterns, whitener @ maps)[0]
        of_errors, of_noise = self._variances(whitener, noise)
        gram = moments @ moments.T + of_noise / of_errors * np.eye(len(moments))
        patterns += (maps - patterns @ moments) @ np.linalg.solve(gram, moments).T
        unplaced = np.full((alone.shape[1], 3), np.nan)
        return patterns, np.vstack([mni[places], unplaced])

    def place(self, scalp_map: np.ndarray, noise: np.ndarray, others: np.ndarray) -> Place | None:
        """Where a map arose that may hold some of the `others` (dimension, pattern).

        None if no dipole makes it, or if it is too weak to say which.
        """
        grid, (scan, whitener) = (
            self._grid,
            self._scan(scalp_map[:, None], noise, self._grid.fields),
        )
        others = _MIXING * whitener @ (others / np.linalg.norm(others, axis=0))
        scores, field = scan.beside(others)
        misfit = scan.misfit(np.column_stack([others, field])) / len(scalp_map)
        true = grid.shifted(softmax(scores / 2 / max(misfit, _LEAST_MISFIT)), self.shift_mm)
        radius = grid.radius(true, grid.mni[scores.argmax()])
        if misfit > _LARGEST_MISFIT or radius > _WIDEST_MM:
            return None
        likelihoods = np.array([true[each].sum() / max(len(each), 1) for each in self._members])
        return Place(int(grid.vertices[scores.argmax()]), radius, likelihoods)

    def _scan(
        self, maps: np.ndarray, noise: np.ndarray, fields: np.ndarray
    ) -> tuple["_Scan", np.ndarray]:
        """Whitened so that every mixture of the maps has errors of about unit variance."""
        count, power = maps.shape[1], maps.T @ maps
        usual_power = np.exp(np.linalg.slogdet(power)[1] / count)
        whitener = _inverse_root(self._errors + noise / usual_power)
        of_errors, of_noise = self._variances(whitener, noise)
        white = whitener @ maps @ _inverse_root(of_errors * power + of_noise * np.eye(count))
        fields = np.sqrt(_PRIOR) * fields.swapaxes(0, 1)
        return _Scan(np.tensordot(fields, whitener, axes=1), white), whitener

    def _variances(self, whitener: np.ndarray, noise: np.ndarray) -> list[float]:
        """Of a unit pattern's errors and of the noise, in each whitened dimension."""
        return [np.sum(whitener @ part * whitener) / len(noise) for part in (self._errors, noise)]


class _Scan:
    """Whitened maps (dimension, map) against fields (place, xyz, dimension)."""

    def __init__(self, fields: np.ndarray, maps: np.ndarray) -> None:
        self.maps = maps
        self._fields = fields
        self._grams = self._fields @ self._fields.mT

    def misfit(self, dipoles: np.ndarray) -> float:
        return float(np.sum(self.maps**2) - np.sum((self._taken(dipoles).T @ self.maps) ** 2))

    def beside(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Twice the log-likelihood of a further dipole at each place, and the best one's field."""
        taken = self._taken(others)
        shared = np.tensordot(self._fields, taken, axes=1)
        grams = self._grams - shared @ shared.mT
        matches = np.tensordot(self._fields, self.maps - taken @ (taken.T @ self.maps), axes=1)
        roots = np.linalg.inv(np.linalg.cholesky(grams + np.eye(3)))
        matches = roots @ matches
        explained, directions = np.linalg.eigh(matches @ matches.mT)
        moments = (roots.mT @ directions[:, :, -1:])[:, :, 0]
        moments /= np.linalg.norm(moments, axis=1, keepdims=True)
        freedom = np.log1p(np.einsum("pi,pij,pj->p", moments, grams, moments))
        scores = explained[:, -1] - self.maps.shape[1] * freedom
        best = scores.argmax()
        return scores, moments[best] @ self._fields[best]

    @staticmethod
    def _taken(dipoles: np.ndarray) -> np.ndarray:
        """T, where I − TT' is the precision of the maps once these dipoles may be active."""
        return dipoles @ _inverse_root(np.eye(dipoles.shape[1]) + dipoles.T @ dipoles)


def _search(scan: _Scan, mni: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The dipoles' fields (dimension, dipole) and places, added one at a time."""
    rank, count = scan.maps.shape
    dipoles, places = np.zeros((rank, 0)), np.zeros(0, int)
    for number in range(min(count + _MOST_FURTHER, max(count, rank // 3))):
        more, at = _settled(scan, np.pad(dipoles, ((0, 0), (0, 1))), np.append(places, -1))
        if number >= count:
            before, after = scan.misfit(dipoles), scan.misfit(more)
            if before - after < max(_FURTHER_SHARE * before, _FURTHER_MISFIT * rank):
                break
            if _n_apart(mni[at]) <= _n_apart(mni[places]):
                break
        dipoles, places = more, at
    return dipoles, places


def _settled(scan: _Scan, dipoles: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move each dipole in turn, the newest first, until none moves."""
    for _ in range(_MOST_SWEEPS):
        earlier = places.copy()
        for dipole in np.roll(np.arange(len(places)), 1):
            scores, dipoles[:, dipole] = scan.beside(np.delete(dipoles, dipole, axis=1))
            places[dipole] = scores.argmax()
        if np.array_equal(places, earlier):
            break
    return dipoles, places


def _n_apart(mni: np.ndarray) -> int:
    """How many of the points are far from all earlier ones."""
    close = np.linalg.norm(mni[:, None] - mni, axis=2) < _FURTHER_MM
    return int(np.sum(~np.tril(close, k=-1).any(axis=1)))


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T
