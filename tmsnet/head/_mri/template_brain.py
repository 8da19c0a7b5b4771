"""The template's brain as images at 2 mm, in millimetres of its surface RAS."""

from functools import cache

import nibabel as nib
import numpy as np
from scipy import ndimage

from tmsnet.head._head import template_head
from tmsnet.head._mri.volume import Volume, box

BRAIN_CENTRE = np.array([0.0, -20.0, 5.0])

_VENTRICLE_GROWTH = 14.0  # how far a person's may reach past the template's
_IN_VENTRICLES = np.array([[-7.0, 6, 16], [7.0, 6, 16]])


@cache
def template_brain() -> Volume:
    """The template's skull-stripped T1 at 2 mm, with white matter near 1."""
    image = nib.load(template_head().mri_path)
    full = Volume(np.asarray(image.dataobj, np.float32) / 110, image.affine)
    brain = full.cropped(full.data > 0, margin=4)
    return brain.blurred_to(2).on(box(brain.corners(), 2.0, margin=18))


@cache
def brain_depth() -> Volume:
    """Distance from the template brain's outline: positive inside, negative outside."""
    brain = template_brain()
    inside = ndimage.binary_fill_holes(ndimage.binary_closing(brain.data > 0.3, iterations=2))
    voxels = ndimage.distance_transform_edt(inside) - ndimage.distance_transform_edt(~inside)
    return brain.holding(2 * voxels - np.sign(voxels))


@cache
def ventricle_distance() -> Volume:
    """Distance from the lateral ventricles."""
    brain = template_brain()
    spaces = brain.holding(ndimage.label((brain.data < 0.5) & (brain_depth().data > 12))[0])
    ventricles = np.isin(spaces.data, spaces.at(_IN_VENTRICLES).round())
    return brain.holding(2 * ndimage.distance_transform_edt(~ventricles))


def away_from_ventricles(points: np.ndarray) -> np.ndarray:
    """True for the points (..., 3) that even very wide ventricles do not reach."""
    return ventricle_distance().at(points, outside=np.inf) > _VENTRICLE_GROWTH
