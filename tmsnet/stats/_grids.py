"""The coarse grids of time and cortex on which maps are tested, and their neighbours."""

from dataclasses import dataclass

import mne
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from tmsnet.errors import WindowError
from tmsnet.head import Head

SENSOR_BIN_S = 0.004
SOURCE_BIN_S = 0.008
_GRID_VERTICES = 642  # a hemisphere's first vertices are an even grid, about 12 mm apart


@dataclass(frozen=True)
class TimeBins:
    """Consecutive bins of equally many samples."""

    samples: np.ndarray
    """(bin, sample in the bin): indices into the time axis."""
    times: np.ndarray
    """The same, in seconds."""

    @property
    def centres(self) -> np.ndarray:
        return self.times.mean(axis=1)

    def average(self, data: np.ndarray) -> np.ndarray:
        """Replace the last axis of `data` by the mean of each bin."""
        return data[..., self.samples].mean(axis=-1)


def time_bins(
    times: np.ndarray, window: tuple[float, float], width: float, setting: str
) -> TimeBins:
    """Cut `window` into bins of about `width` seconds. `setting` is named if it does not fit."""
    step = times[1] - times[0]
    inside = np.flatnonzero((times > window[0] - step / 100) & (times < window[1] + step / 100))
    if not len(inside) or window[0] < times[0] - step or window[1] > times[-1] + step:
        raise WindowError(
            f"The window {1e3 * window[0]:g} to {1e3 * window[1]:g} ms is not within the data, "
            f"which run from {1e3 * times[0]:g} to {1e3 * times[-1]:g} ms. Change {setting}."
        )
    size = int(np.clip(round(width / step), 1, len(inside)))
    samples = inside[: len(inside) // size * size].reshape(-1, size)
    return TimeBins(samples, times[samples])


def channel_adjacency(info: mne.Info) -> sparse.csr_array:
    """Which EEG channels are neighbours on the scalp."""
    if info["nchan"] < 4:  # too few to triangulate
        return sparse.csr_array(np.ones((info["nchan"],) * 2, bool))
    with mne.use_log_level("warning"):
        return sparse.csr_array(mne.channels.find_ch_adjacency(info, "eeg")[0])


def cortex_grid(head: Head) -> tuple[np.ndarray, sparse.csr_array]:
    """About 1,200 evenly spread cortical vertices, and which of them are neighbours."""
    mesh, nearest = _mesh(head).tocoo(), nearest_grid_vertex(head)
    touching = sparse.csr_array((mesh.data > 0, (nearest[mesh.row], nearest[mesh.col])), mesh.shape)
    grid = np.unique(nearest)
    grid = grid[head.cortex_mask[grid]]
    return grid, (touching + touching.T)[grid][:, grid]


def nearest_grid_vertex(head: Head) -> np.ndarray:
    """For every vertex, the vertex of the grid that is fewest edges away."""
    left = np.arange(_GRID_VERTICES)
    grid = np.concatenate([left, left + len(head.cortex_mask) // 2])
    return dijkstra(_mesh(head), indices=grid, min_only=True, return_predecessors=True)[2]


def _mesh(head: Head) -> sparse.csr_matrix:
    points, left = head.surface("white", "lh")
    triangles = np.vstack([left, head.surface("white", "rh")[1] + len(points)])
    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    return sparse.csr_matrix((np.ones(triangles.size), ends), shape=(2 * len(points),) * 2)
