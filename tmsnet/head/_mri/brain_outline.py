"""The smooth envelope of the brain in a bias-corrected T1. Millimetres."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tmsnet.head._mesh import icosphere, unit
from tmsnet.head._mri.shells import RAYS, smooth
from tmsnet.head._mri.template_brain import brain_depth, template_brain
from tmsnet.head._mri.volume import Volume

_DEPTHS = 10, 20  # under the template's outline; the second is for a shrunken brain
_DARKEST_GREY = 0.55
_NEIGHBOURS = 37  # of the fine rays: a patch about 18 mm wide, which spans a sulcus
_CROWN_QUANTILE = 0.75


@dataclass(frozen=True)
class Outline:
    centre: np.ndarray
    radii: np.ndarray
    """Along each of `RAYS`."""

    def height(self, points: np.ndarray) -> np.ndarray:
        """How far points (n, 3) lie outside the envelope, along their rays."""
        offsets = points - self.centre
        apart, nearest = KDTree(RAYS.points).query(unit(offsets), 3)
        radii = np.average(self.radii[nearest], weights=1 / (apart + 1e-6), axis=1)
        return np.linalg.norm(offsets, axis=1) - radii


def tissue_levels(t1: Volume, to_image: np.ndarray) -> tuple[float, float]:
    """The intensities of fluid and of grey matter, where white matter is 1."""
    depth = brain_depth()
    cortex = (depth.data > 2) & (depth.data < 10) & (template_brain().data < 0.8)
    fluid, grey = np.nanpercentile(t1.at(depth.moved(to_image).points(cortex)), [3, 45])
    grey = max(float(grey), _DARKEST_GREY)  # in atrophy, most of that band can be fluid
    return min(float(fluid), 0.55 * grey), grey  # coarse voxels hold no pure fluid


def find_outline(t1: Volume, to_image: np.ndarray, centre: np.ndarray) -> Outline:
    """Follow the crowns of the gyri: on each ray, the brain ends where the image first turns dark.

    Marrow can be as bright as brain, but dark bone always lies between them.
    """
    fine = icosphere(5).points
    steps = np.arange(10.0, 130.0)
    depth = brain_depth().moved(to_image).at(centre + fine[:, None] * steps[:, None], outside=-50)
    last = len(steps) - 1 - (depth > 0)[:, ::-1].argmax(axis=1)
    inside, outside = np.take_along_axis(depth, np.c_[last, last + 1], axis=1).T
    expected = steps[last] + inside / (inside - outside)

    level = np.mean(tissue_levels(t1, to_image))
    for deepest in _DEPTHS:
        search = np.arange(-deepest, 8.1, 0.5)
        values = t1.at(centre + fine[:, None] * (expected[:, None] + search)[..., None])
        if np.mean(values[:, 0] <= level) < 1 / 3:  # else the first bright layer is often marrow
            break
    ending = (values[:, :-1] > level) & (values[:, 1:] <= level)
    # In a sulcus this is too deep, which the upper quantile over a patch makes up for.
    found = np.where(ending.any(axis=1), search[ending.argmax(axis=1)] + 0.25, 0.0)

    patches = KDTree(fine).query(RAYS.points, _NEIGHBOURS)[1]
    shift = smooth(np.quantile(found[patches], _CROWN_QUANTILE, axis=1), 2)
    return Outline(centre, expected[patches[:, :7]].mean(axis=1) + shift)
