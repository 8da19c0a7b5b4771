"""Estimates the fiducials of a head from the template's. Millimetres."""

import numpy as np
from scipy import ndimage

from tmsnet.head._head import template_head
from tmsnet.head._mesh import Mesh, Projector, transform
from tmsnet.head._mri.volume import Volume

_DEFACED_MM = 10.0  # a scalp this far below a landmark's expected place has been cut away
_SKIN_LEVEL = 0.25
_MIN_DIP_MM = 1.0


def estimate_fiducials(from_template: np.ndarray, scalp: Mesh, t1: Volume) -> np.ndarray:
    """Left preauricular point, nasion and right preauricular point. White matter is 1 in `t1`."""
    usual = 1000 * template_head().fiducials
    expected = transform(from_template, usual)
    on_scalp = Projector(scalp)(expected)
    fiducials = np.where(on_scalp.distance[:, None] > _DEFACED_MM, expected, on_scalp.points)
    dip = _root_of_nose(t1.moved(np.linalg.inv(from_template)), usual[1])
    if dip is not None:
        fiducials[1] = transform(from_template, dip)
    return fiducials


def _root_of_nose(t1: Volume, usual: np.ndarray) -> np.ndarray | None:
    """The deepest point between brow and nose, in the template's space, if the image shows one."""
    heights, depths = usual[2] + np.arange(-20.0, 21), usual[1] + np.arange(-15, 25, 0.5)
    grid = np.meshgrid(heights, depths, np.arange(-2.0, 3), indexing="ij")
    tissue = t1.at(np.stack(grid[::-1], axis=-1), outside=0).mean(axis=2) > _SKIN_LEVEL
    if not tissue.any(axis=1).all():
        return None
    front = ndimage.gaussian_filter1d(depths[::-1][tissue[:, ::-1].argmax(axis=1)], 2)
    deepest = front.argmin()
    rim = min(front[: deepest + 1].max(), front[deepest:].max())
    if rim - front[deepest] < _MIN_DIP_MM or np.abs(np.diff(front)).max() > 2:
        return None
    return np.array([0.0, front[deepest], heights[deepest]])
