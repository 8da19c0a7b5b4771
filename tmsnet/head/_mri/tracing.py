"""Traces a smooth surface through an image, along the rays of `shells`. Millimetres."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from tmsnet.head._mesh import edges
from tmsnet.head._mri.shells import RAYS, slant, smooth
from tmsnet.head._mri.volume import Volume

STEP = 0.5
_ROUNDS = 15


@dataclass(frozen=True)
class Profiles:
    """The image along each ray, at equal heights above a guiding surface."""

    heights: np.ndarray
    """(sample,), at right angles to the guide."""
    radii: np.ndarray
    """(ray, sample)."""
    values: np.ndarray
    """(ray, sample); NaN outside the image."""

    def height_of(self, radii: np.ndarray) -> np.ndarray:
        """The height of another surface on each ray, as a column."""
        first, second = self.radii[:, :1], self.radii[:, 1:2]
        return self.heights[0] + STEP * (radii[:, None] - first) / (second - first)

    def peak_height(self, slope: np.ndarray, faint: float) -> np.ndarray:
        """The height of an edge between the samples. One whose energy is `faint` counts by half."""
        energy = np.square(np.maximum(slope[:, 1:-1], 0))
        return energy @ self.heights[1:-1] / (energy.sum(axis=1) + faint)

    def trace(self, cost: np.ndarray, stiffness: float, reach: float = np.inf) -> np.ndarray:
        """The radii of least total cost, no further than `reach` from the guide.

        A step between neighbours costs `stiffness` a millimetre.
        """
        allowed = np.flatnonzero(np.abs(self.heights) <= reach)
        samples = smooth(allowed[_least_cost(cost[:, allowed], stiffness * STEP)].astype(float), 2)
        return self.radii[:, 0] + samples * (self.radii[:, 1] - self.radii[:, 0])


def sample_profiles(
    image: Volume, centre: np.ndarray, guide: np.ndarray, lowest: float, highest: float
) -> Profiles:
    """Each profile is averaged with those halfway to its neighbours, against noise."""
    heights = np.arange(lowest, highest + STEP / 2, STEP)
    radii = guide[:, None] + slant(guide)[:, None] * heights
    points = centre + radii[..., None] * RAYS.points[:, None]
    pairs, touching = _mesh_graph()
    total = image.at(points) + touching @ image.at((points[pairs[:, 0]] + points[pairs[:, 1]]) / 2)
    return Profiles(heights, radii, total / (1 + touching.sum(axis=1))[:, None])


def rise(values: np.ndarray, span: float) -> np.ndarray:
    """The value half a `span` further out minus the value half a `span` further in."""
    reach = round(span / 2 / STEP)
    padded = np.pad(values, ((0, 0), (reach, reach)), mode="edge")
    return np.nan_to_num(padded[:, 2 * reach :] - padded[:, : -2 * reach])


def sum_below(values: np.ndarray) -> np.ndarray:
    """The integral along each ray up to each sample."""
    values = np.nan_to_num(values)
    return STEP * (np.cumsum(values, axis=1) - values / 2)


def sum_above(values: np.ndarray) -> np.ndarray:
    return sum_below(values[:, ::-1])[:, ::-1]


def _least_cost(cost: np.ndarray, step_cost: float) -> np.ndarray:
    """A sample for each ray, by min-sum belief propagation over the mesh's edges."""
    pairs, _ = _mesh_graph()
    sender, receiver = np.concatenate([pairs, pairs[:, ::-1]]).T
    ones = np.ones(len(sender), np.float32)
    gather = sparse.csr_array((ones, (receiver, np.arange(len(sender)))))
    step = np.float32(step_cost)
    messages = np.zeros((cost.shape[1], len(sender)), np.float32)
    belief = own = np.ascontiguousarray(cost.T, np.float32)
    for _ in range(_ROUNDS):
        # Discounting keeps evidence from being counted again around the mesh's loops.
        offer = belief.take(sender, axis=1) - np.roll(messages, len(pairs), axis=1)
        for samples in (offer, offer[::-1]):
            for last, sample in pairwise(samples):
                np.minimum(sample, last + step, out=sample)
        messages = (messages + offer - offer.min(axis=0)) / 2
        belief = own + 0.5 * np.array([gather @ sample for sample in messages])
    return belief.argmin(axis=0)


@cache
def _mesh_graph() -> tuple[np.ndarray, sparse.csr_array]:
    """The edges, and which of them touch each ray."""
    pairs = edges(RAYS.triangles)
    columns = np.repeat(np.arange(len(pairs)), 2)
    return pairs, sparse.csr_array((np.ones(pairs.size), (pairs.ravel(), columns)))
