"""How well one dipole at each place explains the scalp maps that are found in single trials."""

import mne
import numpy as np

from tmsnet.head import template_head
from tmsnet.source._sensors import N_PER_HEMISPHERE, lead_field

_GRID = 2562  # each hemisphere's first vertices, 5 mm apart
# White noise, as a share of the EEG's mean variance, that stands for errors of the head model.
_LOADING = 0.3


class MapScan:
    """`basis` (channel, dimension) spans the maps, whose noise has the shape of `covariance`."""

    def __init__(
        self, forward: mne.Forward, ch_names: list[str], basis: np.ndarray, covariance: np.ndarray
    ) -> None:
        grid = np.r_[:_GRID, N_PER_HEMISPHERE : N_PER_HEMISPHERE + _GRID]
        self.vertices = grid[template_head().cortex_mask[grid]]
        floor = _LOADING * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
        self._whitener = np.linalg.inv(np.linalg.cholesky(covariance + floor))
        gain = lead_field(forward, ch_names, self.vertices)
        fields = np.tensordot(self._whitener @ basis.T, gain, axes=1).swapaxes(0, 1)
        self._spans = np.linalg.qr(fields)[0].mT.copy()

    def misfits(self, scalp_map: np.ndarray) -> np.ndarray:
        """For each of `vertices`, the share of the map's power that a dipole there leaves."""
        white = self._whitener @ scalp_map
        return 1 - np.square(self._spans @ white).sum(axis=1) / (white @ white)
